"""The rows of a pandas, polars, Arrow or NumPy table as cases, read as a file's are."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import import_module
from os import PathLike
from typing import Any

import numpy as np

from beliefstream.cases.blocks import Block
from beliefstream.common.errors import BeliefstreamError, CaseError, listing
from beliefstream.io.logs.arrow import arrow_table, text_column
from beliefstream.io.logs.cells import ROWS_PER_BATCH, cell_of, cells_of, rows_of
from beliefstream.io.logs.coded_columns import (
    FEWEST_GROUPED,
    Column,
    column_of,
    grouped_column,
    rows_per_batch,
    table_of,
)
from beliefstream.io.logs.columns import entries_of_table
from beliefstream.io.logs.header import Cells
from beliefstream.io.logs.log_entry import Layout, LogEntry, Table, Unreadable, Vocabulary
from beliefstream.network.marks import marked
from beliefstream.network.spelling import Names

_SOURCE = "the frame"
# Equal values of these types make equal cells. Among objects, 1 equals True.
_SIMPLE_TYPE = re.compile(
    r"(?:str|string|category|categorical|enum|bool|boolean|u?int\d+|float32|float64)\b", re.I
)
# The types of text that pandas can keep in Arrow's arrays.
_ARROW_TEXT = ("str", "string", "string[pyarrow]", "large_string[pyarrow]")


def as_cases(
    cases: Any, vocabulary: Vocabulary, *, repeated: bool = True, in_blocks: bool = False
) -> Iterable[Any]:
    """A frame's rows, with a CaseError in the place of one that cannot be read. Anything else comes back as it is.

    With `repeated`, a row comes as often as it is to be learned: `NumCases` times, or never if `learn` is false.
    A fraction makes it come once, with that weight. Without it, each row comes once.
    With `in_blocks`, rows that hold only findings may come as a `Block`.
    """
    require_many(cases)
    table = None if isinstance(cases, list | tuple) else _table(cases, vocabulary)
    if table is None:
        others: Iterable[Any] = cases
        return others
    return _cases(table, vocabulary, repeated, in_blocks)


def require_many(cases: Any) -> None:
    """A file's name, or one dict, would else be taken apart into cases."""
    is_name = isinstance(cases, str | bytes | PathLike)
    if is_name or (isinstance(cases, Mapping) and cases):
        remedy = (
            "Read a file first, as with pandas.read_csv"
            if is_name
            else "Put a single case in a list"
        )
        message = f"the cases are a {type(cases).__name__}. Give a frame, or an iterable of dicts. {remedy}"
        raise CaseError(message, "malformed")


def as_case(case: Any, vocabulary: Vocabulary) -> Any:
    """The one case that a Series, a named tuple or a frame of one row holds. Anything else comes back as it is."""
    if isinstance(case, tuple) and hasattr(case, "_fields"):
        # `Index` is what pandas' `itertuples` calls the row's label.
        names = [
            "" if name == "Index" and name not in vocabulary else name for name in case._fields
        ]
        table: Table | None = Table(names, rows_of([[[cell_of(value)] for value in case]]))
    elif _is_series(case) and hasattr(case, "iloc"):
        table = _one_row(case)
    else:
        table = _table(case, vocabulary)
    if table is None:
        return case
    rows = list(_cases(table, vocabulary, repeated=False))
    if len(rows) != 1:
        raise BeliefstreamError(
            f"{_SOURCE} has {len(rows):,} rows, and one case was expected. Give a single row"
        )
    return rows[0]


def _cases(
    table: Table, vocabulary: Vocabulary, repeated: bool, in_blocks: bool = False
) -> Iterator[Any]:
    if vocabulary.keys().isdisjoint(table.header) and not _matches(table.header, vocabulary):
        if not any(table.header) and next(table.rows, None) is None:
            return iter(())
        raise BeliefstreamError(
            f"no column of {_SOURCE} matches a node. Name them like {listing(vocabulary)}"
        )
    roles = ("partial", "repeats", "learn") if repeated else ("partial",)
    return _findings(
        entries_of_table(table, vocabulary, _SOURCE, Layout(takes_blocks=in_blocks), roles)
    )


def _findings(entries: Iterable[LogEntry]) -> Iterator[Any]:
    for _, event in entries:
        if isinstance(event, Unreadable):
            yield event.error
        elif isinstance(event, Block):
            yield event
        elif isinstance(event, dict) and event.get("learn", True):
            yield marked(event["evidence"], event.get("partial", False), event.get("weight", 1))


def _matches(names: Iterable[Any], vocabulary: Vocabulary) -> int:
    nodes = Names(vocabulary)
    return sum(bool(nodes.matching(cell_of(name))) for name in names)


def _is_series(value: Any) -> bool:
    return hasattr(value, "to_frame") and hasattr(value, "dtype")


def _table(frame: Any, vocabulary: Vocabulary) -> Table | None:
    if hasattr(type(frame), "collect_schema") and hasattr(
        type(frame), "collect"
    ):  # a lazy frame of polars
        frame = frame.collect()
    if hasattr(type(frame), "iter_slices"):
        parts = frame.iter_slices(rows_per_batch(frame.width))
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
    """A node's column, or a row whose labels are nodes, or else cases that a Series merely holds."""
    is_column = series.name is not None and _matches([series.name], vocabulary)
    if (
        not is_column
        and hasattr(series, "iloc")
        and _matches(series.index[:ROWS_PER_BATCH], vocabulary)
    ):
        return _one_row(series)
    if not is_column and all(isinstance(value, Mapping) for value in series.head(1)):
        return None
    return _table(series.to_frame(), vocabulary)


def _one_row(series: Any) -> Table:
    return Table(list(map(cell_of, series.index)), rows_of([[[cell] for cell in _cells(series)]]))


def _pandas_table(frame: Any, vocabulary: Vocabulary) -> Table:
    """As `to_csv` would write it: the index, and then the columns."""
    headers = [
        list(map(cell_of, frame.columns.get_level_values(it).tolist()))
        for it in range(frame.columns.nlevels)
    ]
    header = (
        max(headers, key=lambda names: _matches(names, vocabulary)) if headers[1:] else headers[0]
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

    size = rows_per_batch(len(header))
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
