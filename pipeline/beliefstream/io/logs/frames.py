"""A pandas, polars, Arrow or NumPy frame as a table, so that it is read as a file is."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np

from beliefstream.io.logs.arrow import arrow_table, text_column
from beliefstream.io.logs.cells import ROWS_PER_BATCH, cell_of, cells_of, rows_of
from beliefstream.io.logs.coded_columns import (
    FEWEST_GROUPED,
    column_of,
    grouped_column,
    rows_per_chunk,
    table_of,
)
from beliefstream.io.logs.header import Cells
from beliefstream.io.logs.log_entry import Column, Table, Vocabulary
from beliefstream.network.spelling import Names

# Equal values of these types make equal cells. Among objects, 1 equals True.
_SIMPLE_TYPE = re.compile(
    r"(?:str|string|category|categorical|enum|bool|boolean|u?int\d+|float32|float64)\b", re.I
)
# The types of text that pandas can keep in Arrow's arrays.
_ARROW_TEXT = ("str", "string", "string[pyarrow]", "large_string[pyarrow]")


def table_of_case(case: Any, vocabulary: Vocabulary) -> Table | None:
    """The table that a Series, a named tuple or a frame is, where one case is expected."""
    if isinstance(case, tuple) and hasattr(case, "_fields"):
        # `Index` is what pandas' `itertuples` calls the row's label.
        names = [
            "" if name == "Index" and name not in vocabulary else name for name in case._fields
        ]
        return Table(names, rows_of([[[cell_of(value)] for value in case]]))
    if _is_series(case) and hasattr(case, "iloc"):
        return _one_row(case)
    return table_of_frame(case, vocabulary)


def matching_nodes(names: Iterable[Any], vocabulary: Vocabulary) -> int:
    """How many of the names are those of nodes."""
    nodes = Names(vocabulary)
    return sum(bool(nodes.matching(cell_of(name))) for name in names)


def _is_series(value: Any) -> bool:
    return hasattr(value, "to_frame") and hasattr(value, "dtype")


def table_of_frame(frame: Any, vocabulary: Vocabulary) -> Table | None:
    """The frame as a table, or None for what is no frame."""
    if hasattr(type(frame), "collect_schema") and hasattr(
        type(frame), "collect"
    ):  # a lazy frame of polars
        frame = frame.collect()
    if hasattr(type(frame), "iter_slices"):
        parts = frame.iter_slices(rows_per_chunk(frame.width))
        return table_of(
            frame.columns, (list(map(_polars_column, part.get_columns())) for part in parts)
        )
    if hasattr(type(frame), "itertuples"):
        return _pandas_table(frame, vocabulary)
    if _is_series(frame):
        return _series_table(frame, vocabulary)
    if isinstance(frame, np.ndarray) and (names := frame.dtype.names):
        parts = (
            frame[start : start + ROWS_PER_BATCH] for start in range(0, len(frame), ROWS_PER_BATCH)
        )
        return Table(
            names, rows_of([list(map(cell_of, part[name])) for name in names] for part in parts)
        )
    if hasattr(frame, "to_batches"):
        return arrow_table(frame.schema, frame.to_batches())
    if hasattr(frame, "__arrow_c_stream__"):
        reader = import_module("pyarrow").RecordBatchReader.from_stream(frame)
        return arrow_table(reader.schema, reader)
    return None


def _series_table(series: Any, vocabulary: Vocabulary) -> Table | None:
    """A node's column, or a row whose labels are nodes, or else cases that a Series merely
    holds.
    """
    is_column = series.name is not None and matching_nodes([series.name], vocabulary)
    if (
        not is_column
        and hasattr(series, "iloc")
        and matching_nodes(series.index[:ROWS_PER_BATCH], vocabulary)
    ):
        return _one_row(series)
    if not is_column and all(isinstance(value, Mapping) for value in series.head(1)):
        return None
    return table_of_frame(series.to_frame(), vocabulary)


def _one_row(series: Any) -> Table:
    return Table(list(map(cell_of, series.index)), rows_of([[[cell] for cell in _cells(series)]]))


def _pandas_table(frame: Any, vocabulary: Vocabulary) -> Table:
    """As `to_csv` would write it: the index, and then the columns."""
    headers = [
        list(map(cell_of, frame.columns.get_level_values(it).tolist()))
        for it in range(frame.columns.nlevels)
    ]
    header = (
        max(headers, key=lambda names: matching_nodes(names, vocabulary))
        if headers[1:]
        else headers[0]
    )
    levels = {
        level: cell_of(name)
        for level, name in enumerate(frame.index.names)
        if cell_of(name) not in header
    }
    if (
        frame.index.dtype.kind in "iuM"
    ):  # unnamed, it could only matter as the label of a row of totals
        levels = {level: name for level, name in levels.items() if name}

    size = rows_per_chunk(len(header))
    parts = [slice(start, start + size) for start in range(0, len(frame), size)]

    def labels(level: int) -> Iterator[Column]:
        return (column_of(_cells(frame.index[part].get_level_values(level))) for part in parts)

    columns = [*map(labels, levels), *(_pandas_parts(it, parts) for _, it in frame.items())]
    return table_of([*levels.values(), *header], zip(*columns, strict=True))


def _pandas_parts(column: Any, parts: Sequence[slice]) -> Iterator[Column]:
    kind = column.dtype
    if (
        len(column) >= FEWEST_GROUPED
        and getattr(kind, "storage", None) == "pyarrow"
        and str(kind) in _ARROW_TEXT
    ):
        texts = column.array.__arrow_array__()  # through pandas, each part would take as long again
        return (text_column(texts[part]) for part in parts)
    return (_pandas_column(column.iloc[part]) for part in parts)


def _pandas_column(column: Any) -> Column:
    if len(column) < FEWEST_GROUPED or not _SIMPLE_TYPE.match(str(column.dtype)):
        return column_of(_cells(column))
    return grouped_column(
        column.array.factorize()[0] + 1, lambda rows: _cells(column.array.take(rows))
    )


def _polars_column(column: Any) -> Column:
    if len(column) < FEWEST_GROUPED or not _SIMPLE_TYPE.match(str(column.dtype)):
        return column_of(_cells(column))
    return grouped_column(
        column.rank("dense").fill_null(0).to_numpy(), lambda rows: _cells(column.gather(rows))
    )


def _cells(column: Any) -> Cells:
    """Of pandas or polars."""
    categories = getattr(column.dtype, "categories", None)
    return cells_of(
        column.to_list() if hasattr(column, "to_list") else column.tolist(),
        str(getattr(categories, "dtype", column.dtype)),
    )
