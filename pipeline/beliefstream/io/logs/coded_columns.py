"""A table that comes in chunks of columns, as frames and Parquet files do."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beliefstream.io.logs.header import Cells
from beliefstream.io.logs.log_entry import Chunk, Column, Table, TableRow

#: A library takes a while to start on a column, so with fewer rows each cell is made by itself.
FEWEST_GROUPED = 200
_CELLS_PER_CHUNK = 2**20
_FEWEST_ROWS = 1000
_MOST_ROWS = 2**15


def rows_per_chunk(width: int) -> int:
    """How many rows of a table with so many columns are worth reading at once."""
    return min(max(_CELLS_PER_CHUNK // max(width, 1), _FEWEST_ROWS), _MOST_ROWS)


def column_of(cells: Cells) -> Column:
    """A column from the cell of each row."""
    index = {cell: at for at, cell in enumerate(dict.fromkeys(cells))}
    return Column(list(index), np.fromiter(map(index.__getitem__, cells), np.int32, len(cells)))


def grouped_column(
    groups: NDArray[np.integer[Any]], cells_at: Callable[[NDArray[np.int64]], Cells]
) -> Column:
    """A column whose rows with equal values have the same small number in `groups`.

    `cells_at` is asked for the cells of one row of each group.
    """
    rows = np.zeros(int(groups.max()) + 1, dtype=np.int64)
    rows[groups] = np.arange(len(groups))
    return Column(cells_at(rows), groups)


def table_of(header: Sequence[str], columns: Iterable[Sequence[Column]]) -> Table:
    """A table from the columns of one chunk after another."""
    chunks = _numbered(columns)
    rows = (row for chunk in chunks for row in rows_in(chunk))
    return Table(header, rows, chunks=chunks)


def cells_in(column: Column, start: int = 0, stop: int | None = None) -> Cells:
    """The cell of each row, or of those from `start` up to `stop`."""
    return list(map(column.cells.__getitem__, column.indices[start:stop].tolist()))


def rows_in(chunk: Chunk, start: int = 0, stop: int | None = None) -> Iterator[TableRow]:
    """The chunk's rows with their numbers, or those from `start` up to `stop`."""
    rows = zip(*(cells_in(column, start, stop) for column in chunk.columns), strict=True)
    return zip(chunk.lines[start:stop], map(list, rows), strict=True)


def _numbered(chunks: Iterable[Sequence[Column]]) -> Iterator[Chunk]:
    line = 1
    for columns in chunks:
        count = len(columns[0].indices) if columns else 0
        if count:
            yield Chunk(range(line, line + count), columns)
            line += count
