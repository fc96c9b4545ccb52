"""Writes the JSON of a whole batch at once. Building it from dicts took longer than learning did."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import orjson

from beliefstream.case_logs.blocks import Codes
from beliefstream.jit import at, entry_kernel, kernel
from beliefstream.jit.scanning import WINDOW, Text, bytes_before, copy_window, padded
from beliefstream.network.model import Floats, Integers

#: In a template, the place of a value. JSON holds no bare NUL.
SLOT = b"\0"
_COMMA, _CLOSE, _QUOTE, _BACKSLASH = b',]"\\'


class Pieces(NamedTuple):
    text: Text
    starts: Integers

    @staticmethod
    def of(pieces: Sequence[bytes]) -> "Pieces":
        return Pieces(padded(b"".join(pieces)), np.cumsum([0, *map(len, pieces)], dtype=np.int64))


class Template:
    def __init__(self, text: bytes) -> None:
        self._pieces = Pieces.of(text.split(SLOT))

    def filled(self, numbers: Floats, labels: Sequence[str | int | None] = ()) -> list[bytes]:
        """Once for each line of `numbers`. The first slots take `labels`, which come line after line."""
        first, rest = (padded(orjson.dumps(it, option=orjson.OPT_SERIALIZE_NUMPY)) for it in (labels, numbers.ravel()))
        out = np.empty(len(numbers) * int(self._pieces.starts[-1]) + len(first) + len(rest), dtype=np.uint8)
        ends = np.zeros(len(numbers) + 1, dtype=np.int64)
        _fill(self._pieces, len(labels) // len(numbers), first, rest, out, ends)
        return _cut(out, ends)


def posteriors_template(targets: Mapping[str, Sequence[str]]) -> bytes:
    nodes = (
        b"%b:{%b}" % (orjson.dumps(name), b",".join(orjson.dumps(it) + b":" + SLOT for it in states))
        for name, states in targets.items()
    )
    return b"{%b}" % b",".join(nodes)


def sorted_members(members: Sequence[bytes], ranks: Integers, codes: Codes) -> list[bytes]:
    """For each line of `codes`, those `members` by rank, with commas between.

    A member of rank 0 is left out. Of several that have one rank, the last stays.
    """
    pieces, slots = Pieces.of(members), np.zeros(ranks.max() + 1, dtype=np.int64)
    out = np.empty(int(np.diff(pieces.starts).take(codes).sum()) + codes.size + WINDOW, dtype=np.uint8)
    ends = np.zeros(len(codes) + 1, dtype=np.int64)
    _sort_members(pieces, ranks, codes, slots, out, ends)
    return _cut(out, ends)


def _cut(out: Text, ends: Integers) -> list[bytes]:
    text = out[: ends[-1]].tobytes()
    return [text[start:end] for start, end in pairwise(ends.tolist())]


@entry_kernel
def _fill(pieces: Pieces, labels: int, first: Text, rest: Text, out: Text, ends: Integers) -> None:
    """`first` and `rest` are JSON arrays."""
    written, in_first, in_rest, slots = 0, 1, 1, len(pieces.starts) - 2
    for line in range(1, len(ends)):
        for slot in range(slots):
            written = _copy_piece(pieces, slot, out, written)
            if slot < labels:
                size = _copy_value(first, in_first, out, written)
                in_first += size + 1
            else:
                size = _copy_value(rest, in_rest, out, written)
                in_rest += size + 1
            written += size
        written = ends[line] = _copy_piece(pieces, slots, out, written)


@entry_kernel
def _sort_members(pieces: Pieces, ranks: Integers, codes: Codes, slots: Integers, out: Text, ends: Integers) -> None:
    written = 0
    for line in range(len(codes)):
        for column in range(codes.shape[1]):
            slots[at(ranks[at(codes[line, column])])] = codes[line, column] + 1
        for rank in range(1, len(slots)):
            if slots[rank]:
                written = _copy_piece(pieces, slots[rank] - 1, out, written)
                out[at(written)], slots[rank] = _COMMA, 0
                written += 1
        written = ends[line + 1] = max(written - 1, ends[line])


@kernel
def _copy_piece(pieces: Pieces, piece: int, out: Text, written: int) -> int:
    """What it writes past the piece's end is overwritten by the next."""
    start, size = pieces.starts[at(piece)], pieces.starts[at(piece + 1)] - pieces.starts[at(piece)]
    copy_window(pieces.text, start, out, written)
    for done in range(WINDOW, size, WINDOW):
        copy_window(pieces.text, start + done, out, written + done)
    return int(written + size)


@kernel
def _copy_value(array: Text, read: int, out: Text, written: int) -> int:
    """Return its size. Only text can be longer than a window."""
    if array[at(read)] != _QUOTE:
        copy_window(array, read, out, written)
        return bytes_before(array, read, _COMMA, _CLOSE)
    size = 0
    while size == 0 or array[at(read + size)] != _QUOTE:
        for _ in range(2 if array[at(read + size)] == _BACKSLASH else 1):
            out[at(written + size)] = array[at(read + size)]
            size += 1
    out[at(written + size)] = _QUOTE
    return size + 1
