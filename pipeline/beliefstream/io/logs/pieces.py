"""Cuts lines of text at a separator, and numbers the distinct pieces. It knows no syntax: readers judge each piece."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from beliefstream.cases.blocks import Codes, rows_with
from beliefstream.io.logs.numbering import empty_table, number_of
from beliefstream.jit import at, entry_kernel
from beliefstream.jit.scanning import WINDOW, Text, bytes_before, padded

Meaning = TypeVar("Meaning")

# In bytes. A longer line or piece may be past a limit, which the reader of single rows reports.
LONGEST_LINE = 2**17
_LONGEST_PIECE = 1000
# Judging a piece takes as long as reading several cells, so text in which few come again is left alone.
_CELLS_PER_PIECE = 5
_SPARE_PIECES = 200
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


def coded(
    text: bytes, lines: int, syntax: Syntax[Meaning]
) -> tuple[list[Meaning], Codes, NDArray[np.bool_]] | None:
    """The meanings, the codes of each line, and which lines are regular. None if the text does not lend itself."""
    codes = np.zeros((lines, syntax.width), dtype=np.int32)
    is_regular = np.ones(lines, dtype=np.bool_)
    slots, pieces = empty_table(min(codes.size, len(text)) // _CELLS_PER_PIECE + _SPARE_PIECES)
    rest = ord(syntax.separator), syntax.last_column, slots, pieces, codes, is_regular
    count = _number_pieces(padded(text), *rest)
    if not count:
        return None
    meanings = [syntax.nothing] * count
    is_odd = [False] * count
    for code, (column, start, size) in enumerate(pieces[1:count].tolist(), start=1):
        try:
            if size > _LONGEST_PIECE:
                raise ValueError("it may be past a limit")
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
    count = 1
    start = 0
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
            column = column + 1
            start = start + size + 1
        fits[line] = column <= codes.shape[1]
    return count if start == len(text) - WINDOW else 0
