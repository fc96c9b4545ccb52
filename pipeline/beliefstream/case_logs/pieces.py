"""Cuts lines of text at a separator, and numbers the distinct pieces. It knows no syntax: readers judge each piece."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from beliefstream.case_logs.blocks import Codes, rows_with, stretches
from beliefstream.case_logs.log_entry import as_bytes
from beliefstream.case_logs.numbering import empty_table, number_of
from beliefstream.errors import BeliefstreamError
from beliefstream.jit import at, entry_kernel
from beliefstream.jit.scanning import WINDOW, Text, bytes_before

Meaning = TypeVar("Meaning")

_LINES_AT_ONCE, _LINES_PER_LOOK, _MOST_TEXT = 4000, 25, 2**20
# Less text is not worth loading a kernel for.
_LEAST_TEXT = 2**14
# In characters. A longer line or piece may be past a limit, which the reader of single rows reports.
LONGEST_LINE, _LONGEST_PIECE = 2**17, 1000
# Judging a piece takes as long as reading several cells, so text in which few come again is left alone.
_CELLS_PER_PIECE, _SPARE_PIECES = 5, 200
# Most lines are filled within so many columns.
_FIRST_COLUMNS = 4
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
            for start in range(0, _LINES_AT_ONCE, _LINES_PER_LOOK):
                lines += islice(self._lines, _LINES_PER_LOOK)
                if (size := size + sum(map(len, lines[start:]))) > _MOST_TEXT or len(lines) < start + _LINES_PER_LOOK:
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
    slots, pieces = empty_table(min(codes.size, len(text)) // _CELLS_PER_PIECE + _SPARE_PIECES)
    padded = np.frombuffer(text + b"\n" * WINDOW, dtype=np.uint8)
    rest = ord(syntax.separator), syntax.last_column, slots, pieces, codes, is_regular
    if not (count := _number_pieces(padded, *rest)):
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
        is_filled = list(map(syntax.is_filled, meanings))
        doubtful = np.flatnonzero(~rows_with(is_filled, codes[:, :_FIRST_COLUMNS]))
        is_regular[doubtful] &= rows_with(is_filled, codes[doubtful])
    return meanings, codes, is_regular


@entry_kernel
def _number_pieces(
    text: Text,
    separator: int,
    last_column: int,
    slots: Codes,
    pieces: NDArray[np.int64],
    codes: Codes,
    fits: NDArray[np.bool_],
) -> int:
    """List each distinct piece's column, start and size from 1 on, and return the end.

    Return 0 if there are too many, or if the line feeds before the padding are not as many as the lines of `codes`.
    """
    count, start = 1, 0
    for line in range(len(codes)):
        column = 0
        while column == 0 or text[at(start - 1)] != _NEWLINE:
            if start >= len(text) - WINDOW:
                return 0
            size = more = bytes_before(text, start, separator, _NEWLINE)
            while more == WINDOW:
                more = bytes_before(text, start + size, separator, _NEWLINE)
                size += more
            code = number_of(text, start, size + 1, min(column, last_column), slots, pieces, count)
            if not code:
                return 0
            count += code == count
            if column < codes.shape[1]:
                codes[line, at(column)] = code
            column, start = column + 1, start + size + 1
        fits[line] = column <= codes.shape[1]
    return count if start == len(text) - WINDOW else 0
