"""A table that comes in batches of columns, each as its distinct cells and an index for each row."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.cases.blocks import CodedRows
from beliefstream.io.logs.header import Cells
from beliefstream.io.logs.log_entry import Table, TableRow

#: A library takes a while to start on a column, so with fewer rows each cell is made by itself.
FEWEST_GROUPED = 200
_CELLS_PER_BATCH = 2**20
_FEWEST_ROWS = 1000
_MOST_ROWS = 2**15


class Column(NamedTuple):
    cells: Cells
    indices: NDArray[np.integer[Any]]


def rows_per_batch(width: int) -> int:
    return min(max(_CELLS_PER_BATCH // max(width, 1), _FEWEST_ROWS), _MOST_ROWS)


def column_of(cells: Cells) -> Column:
    index = {cell: at for at, cell in enumerate(dict.fromkeys(cells))}
    return Column(list(index), np.fromiter(map(index.__getitem__, cells), np.int32, len(cells)))


def grouped_column(
    groups: NDArray[np.integer[Any]], cells_at: Callable[[NDArray[np.int64]], Cells]
) -> Column:
    """Rows with equal values have the same small number in `groups`, and one row of each group gives its cell."""
    rows = np.zeros(int(groups.max()) + 1, dtype=np.int64)
    rows[groups] = np.arange(len(groups))
    return Column(cells_at(rows), groups)


def table_of(header: Sequence[str], batches: Iterable[Sequence[Column]]) -> Table:
    reader = _Reader(batches)
    return Table(header, reader.rows(), coded_after=reader.coded_after)


class _Reader:
    def __init__(self, batches: Iterable[Sequence[Column]]) -> None:
        self._batches = (columns for columns in batches if columns and len(columns[0].indices))
        self._batch = CodedRows(1, [], np.zeros((0, 0), dtype=np.int32))
        self._at = 0

    def rows(self) -> Iterator[TableRow]:
        while self._has_more():
            self._at += 1
            yield self._batch.line + self._at - 1, self._batch.row(self._at - 1)

    def coded_after(self, line: int) -> CodedRows | None:
        if line != self._batch.line + self._at - 1 or not self._has_more():
            return None
        start = self._at
        self._at = len(self._batch.codes)
        return CodedRows(line + 1, self._batch.cells, self._batch.codes[start:])

    def _has_more(self) -> bool:
        if self._at == len(self._batch.codes) and (columns := next(self._batches, None)):
            cells: list[tuple[int, str]] = []
            codes = np.empty((len(columns), len(columns[0].indices)), dtype=np.int32)
            for at, column in enumerate(columns):
                np.add(column.indices, np.int32(len(cells)), out=codes[at], casting="unsafe")
                cells += [(at, cell) for cell in column.cells]
            self._batch = CodedRows(
                self._batch.line + self._at, cells, np.ascontiguousarray(codes.T)
            )
            self._at = 0
        return self._at < len(self._batch.codes)
