"""Cuts lines of text at a separator, and numbers the distinct pieces. It knows no syntax: readers judge each piece."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from beliefstream.case_logs.blocks import Codes, rows_with, stretches
from beliefstream.case_logs.log_entry import as_bytes
from beliefstream.errors import BeliefstreamError
from beliefstream.jit import at, entry_kernel

Meaning = TypeVar("Meaning")

_LINES_AT_ONCE, _MOST_TEXT = 2000, 2**21
# Less text is not worth loading a kernel for.
_LEAST_TEXT = 2**14
# In characters. A longer line or piece may be past a limit, which the reader of single rows reports.
LONGEST_LINE, _LONGEST_PIECE = 2**17, 1000
# Judging a piece takes as long as reading several cells, so text in which few come again is left alone.
_CELLS_PER_PIECE, _SPARE_PIECES = 5, 200
_NEWLINE = ord("\n")


class Syntax(NamedTuple, Generic[Meaning]):
    """A regular line has at most `width` pieces. From `last_column` on, a piece means the same wherever it stands.

    `meaning` takes a piece's column and its bytes, separator or line end included, and raises a ValueError if it is
    odd. Short lines are padded with `nothing`. A line in which no meaning `is_filled` is odd too.
    """

    separator: str
    width: int
    last_column: int
    meaning: Callable[[int, bytes], Meaning]
    nothing: Meaning
    is_filled: Callable[[Meaning], bool] | None = None


class Stretch(NamedTuple, Generic[Meaning]):
    """Regular lines. A code is an index into `meanings`."""

    lines: list[str]
    meanings: list[Meaning]
    codes: Codes


class Lines:
    """Hands out lines one at a time, and on request a whole stretch of regular ones."""

    def __init__(self, lines: Iterable[str]) -> None:
        #: How many lines have been handed out, and how many of them in stretches.
        self.count = self.in_stretches = 0
        self._lines, self._failure = iter(lines), list[BeliefstreamError]()
        self._ahead: Stretch[Any] = Stretch([], [], np.zeros((0, 0), dtype=np.int32))
        self._at, self._stops = 0, dict[int, int]()

    def __iter__(self) -> Iterator[str]:
        while True:
            if self._at < len(self._ahead.lines):
                line = self._ahead.lines[self._at]
                if stop := self._stops.pop(self._at, 0):
                    self._stops[self._at + 1] = stop
                self._at += 1
            elif self._failure:
                raise self._failure[0]
            elif not (line := next(self._lines, "")):
                return
            self.count += 1
            yield line

    def stretch(self, syntax: Syntax[Meaning]) -> Stretch[Meaning] | None:
        """None if the next line is to be read by itself."""
        if self._at == len(self._ahead.lines) and not self._failure:
            self._read_ahead(syntax)
        if (stop := self._stops.pop(start := self._at, 0)) <= start:
            return None
        self._at = stop
        self.count += stop - start
        self.in_stretches += stop - start
        return Stretch(self._ahead.lines[start:stop], self._ahead.meanings, self._ahead.codes[start:stop])

    def _read_ahead(self, syntax: Syntax[Any]) -> None:
        lines, size = list[str](), 0
        self._ahead, self._at, self._stops = self._ahead._replace(lines=lines), 0, {}
        try:
            for line in islice(self._lines, _LINES_AT_ONCE):
                lines.append(line)
                if (size := size + len(line)) > _MOST_TEXT:
                    break
        except BeliefstreamError as error:  # it waits for its turn
            self._failure.append(error)
        if size >= _LEAST_TEXT and max(map(len, lines)) <= LONGEST_LINE:
            text = as_bytes("".join(lines) + "\n" * (not lines[-1].endswith("\n")))
            if found := coded(text, len(lines), syntax):
                self._ahead, self._stops = Stretch(lines, *found[:2]), stretches(found[2], syntax.width)


def coded(text: bytes, lines: int, syntax: Syntax[Meaning]) -> tuple[list[Meaning], Codes, NDArray[np.bool_]] | None:
    """The meanings, the codes of each line, and which lines are regular. None if the text does not lend itself."""
    codes, is_regular = np.zeros((lines, syntax.width), dtype=np.int32), np.ones(lines, dtype=np.bool_)
    pieces = np.empty((min(codes.size, len(text)) // _CELLS_PER_PIECE + _SPARE_PIECES, 3), dtype=np.int64)
    slots = np.zeros(2 ** (len(pieces).bit_length() + 1), dtype=np.int32)
    rest = ord(syntax.separator), syntax.last_column, slots, pieces, codes, is_regular
    if not (count := _number_pieces(np.frombuffer(text, dtype=np.uint8), *rest)):
        return None
    meanings, is_odd = [syntax.nothing] * count, [False] * count
    for code, (column, start, size) in enumerate(pieces[1:count].tolist(), start=1):
        try:
            is_odd[code] = size > _LONGEST_PIECE
            meanings[code] = syntax.meaning(column, text[start : start + size])
        except ValueError:
            is_odd[code] = True
    is_regular &= ~rows_with(is_odd, codes)
    if syntax.is_filled:
        is_regular &= rows_with(list(map(syntax.is_filled, meanings)), codes)
    return meanings, codes, is_regular


@entry_kernel
def _number_pieces(
    text: NDArray[np.uint8],
    separator: int,
    last_column: int,
    slots: Codes,
    pieces: NDArray[np.int64],
    codes: Codes,
    fits: NDArray[np.bool_],
) -> int:
    """List each distinct piece's column, start and size from 1 on, with `slots` as a hash table, and return the end.

    Return 0 if there are too many, or if the line feeds are not as many as the lines of `codes`.
    """
    count, mask = 1, len(slots) - 1
    line = column = start = digest = 0
    for position in range(len(text)):
        byte: Any = np.int64(text[position])
        digest = digest * 33 + byte & 0xFFFFFFFF
        if byte != separator and byte != _NEWLINE:
            continue
        if line == len(codes):
            return 0
        kind, size = min(column, last_column), position + 1 - start
        slot = (digest + kind * 40503) * 1640531527 >> 16 & mask
        while slots[at(slot)]:
            code = slots[at(slot)]
            if pieces[at(code), 0] == kind and pieces[at(code), 2] == size:
                first, same = pieces[at(code), 1], 0
                while same < size and text[at(first + same)] == text[at(start + same)]:
                    same += 1
                if same == size:
                    break
            slot = slot + 1 & mask
        if not slots[at(slot)]:
            if count == len(pieces):
                return 0
            pieces[count, 0], pieces[count, 1], pieces[count, 2] = kind, start, size
            slots[slot] = count
            count += 1
        if column < codes.shape[1]:
            codes[at(line), at(column)] = slots[at(slot)]
        else:
            fits[line] = False
        line += byte == _NEWLINE
        column, start, digest = 0 if byte == _NEWLINE else column + 1, position + 1, 0
    return count if line == len(codes) else 0
