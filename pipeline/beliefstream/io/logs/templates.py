"""Writes a text many times, with other values in its slots. Doing so line by line takes longer than learning."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import orjson

from beliefstream.jit import at, entry_kernel, kernel
from beliefstream.jit.scanning import WINDOW, Text, bytes_before, copy_window, padded
from beliefstream.network.model import Integers

#: In a template, the place of a value. JSON holds no bare NUL.
SLOT = b"\0"
_COMMA, _CLOSE, _QUOTE, _BACKSLASH = b',]"\\'


class Pieces(NamedTuple):
    text: Text
    starts: Integers

    @staticmethod
    def of(pieces: Sequence[bytes]) -> "Pieces":
        return Pieces(padded(*pieces), np.cumsum([0, *map(len, pieces)], dtype=np.int64))


class Choices(NamedTuple):
    """For one slot: which of these texts each line has."""

    texts: Sequence[bytes]
    indices: Integers


class _Fillings(NamedTuple):
    """A slot's source is a cursor into `arrays`, which are JSON, or if it is negative, a line of `picks`."""

    sources: Integers
    arrays: Text
    cursors: Integers
    choices: Pieces
    picks: Integers


class Template:
    def __init__(self, text: bytes) -> None:
        self._pieces = Pieces.of(text.split(SLOT))

    def filled(self, lines: int, columns: Sequence[Any]) -> tuple[Text, Integers]:
        """The text, and where each line starts and the last one ends.

        A column is `Choices`, or values to write as JSON, for as many slots as it takes and line after line.
        """
        sources = list[int]()
        arrays = list[bytes]()
        texts = list[bytes]()
        picks = list[Integers]()
        for column in columns:
            if isinstance(column, Choices):
                picks.append(column.indices + len(texts))
                sources.append(-len(picks))
                texts += column.texts
            else:
                values = column.ravel() if isinstance(column, np.ndarray) else column
                sources += [len(arrays)] * (len(values) // lines)
                arrays.append(orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY))
        assert len(sources) == len(self._pieces.starts) - 2, "the kernel checks no index"
        (text, starts) = Pieces.of(arrays)
        choices = Pieces.of(texts)
        chosen = np.array(picks, dtype=np.int64).reshape(-1, lines)
        size = (
            lines * self._pieces.starts[-1]
            + starts[-1]
            + np.diff(choices.starts).take(chosen).sum()
        )
        out = np.empty(size + WINDOW, dtype=np.uint8)
        ends = np.zeros(lines + 1, dtype=np.int64)
        _fill(
            self._pieces,
            _Fillings(np.array(sources, dtype=np.int64), text, starts + 1, choices, chosen),
            out,
            ends,
        )
        return out[: ends[-1]], ends


def cut(text: Text, ends: Integers) -> list[bytes]:
    whole = text[: ends[-1]].tobytes()
    return [whole[start:end] for start, end in pairwise(ends.tolist())]


@entry_kernel
def _fill(pieces: Pieces, fillings: _Fillings, out: Text, ends: Integers) -> None:
    written = 0
    slots = len(fillings.sources)
    for line in range(len(ends) - 1):
        for slot in range(slots):
            written = copy_piece(pieces, slot, out, written)
            source = fillings.sources[slot]
            if source < 0:
                written = copy_piece(
                    fillings.choices, fillings.picks[at(-1 - source), line], out, written
                )
            else:
                size = _copy_value(fillings.arrays, fillings.cursors[at(source)], out, written)
                fillings.cursors[at(source)] += size + 1
                written += size
        written = ends[line + 1] = copy_piece(pieces, slots, out, written)


@kernel
def copy_piece(pieces: Pieces, piece: int, out: Text, written: int) -> int:
    """What it writes past the piece's end is overwritten by the next."""
    start = pieces.starts[at(piece)]
    size = pieces.starts[at(piece + 1)] - pieces.starts[at(piece)]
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
