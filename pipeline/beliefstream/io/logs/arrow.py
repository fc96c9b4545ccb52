"""Arrow's record batches as a table, whether they come from memory or from Parquet.

Arrow is not imported.
"""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beliefstream.io.logs.arrow_values import python_values
from beliefstream.io.logs.cells import cells_of
from beliefstream.io.logs.coded_columns import FEWEST_GROUPED, column_of, rows_per_chunk, table_of
from beliefstream.io.logs.header import Cells
from beliefstream.io.logs.log_entry import Column, Table

_SIMPLE_TYPE = re.compile(r"(?:large_)?string|bool|u?int\d+|float|double")
_SMALL_DICTIONARY = 500


def arrow_table(schema: Any, batches: Iterable[Any]) -> Table:
    return table_of(*arrow_columns(schema, batches))


def arrow_columns(schema: Any, batches: Iterable[Any]) -> tuple[list[str], Iterator[list[Column]]]:
    """The header, and the batches."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", ())
    # pandas stores an index of evenly spaced whole numbers as a note, and not as a column.
    ranges = [
        it for it in indexes if isinstance(it, dict) and it["name"] not in (None, *schema.names)
    ]
    # An index comes first, as in pandas' CSV.
    order = sorted(range(len(schema.names)), key=lambda at: schema.names[at] not in indexes)
    names = [
        "" if schema.names[at].startswith("__index_level_") else schema.names[at] for at in order
    ]

    def columns() -> Iterator[list[Column]]:
        done = 0
        size = rows_per_chunk(len(names))
        for batch in batches:
            for start in range(0, len(batch), size):
                part = batch.slice(start, size)
                rows = range(done, done := done + len(part))
                labels = [
                    column_of([str(it["start"] + it["step"] * row) for row in rows])
                    for it in ranges
                ]
                yield labels + [_column(schema.field(at), part.column(at)) for at in order]

    return [str(it["name"]) for it in ranges] + names, columns()


def text_column(column: Any) -> Column:
    """Of a chunked array of text."""
    texts = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    coded = texts.dictionary_encode("encode")
    indices = np.asarray(np.from_dlpack(coded.indices), np.int32)
    return Column(cells_of(coded.dictionary.to_pylist(), "string"), indices)


def _is_set(column: Any) -> NDArray[np.uint8]:
    """1 for each value, and 0 for each null."""
    validity = column.buffers()[0]
    if validity is None:
        return np.ones(len(column), dtype=np.uint8)
    skipped = column.offset % 8
    bits = np.frombuffer(validity, np.uint8)[column.offset // 8 :]
    return np.unpackbits(bits, count=skipped + len(column), bitorder="little")[skipped:]


def _column(field: Any, column: Any) -> Column:
    is_dictionary = hasattr(field.type, "index_type")
    if len(column) < FEWEST_GROUPED or not (
        is_dictionary or _SIMPLE_TYPE.fullmatch(str(field.type))
    ):
        return column_of(_cells(field, column))
    if (
        is_dictionary
        and str(field.type.index_type) == "int32"
        and len(column.dictionary) < _SMALL_DICTIONARY
    ):
        # As Parquet gives text. What stands in the place of a null is arbitrary.
        codes = (
            np.frombuffer(column.buffers()[1], np.uint32, len(column), 4 * column.offset) + 1
        ) * _is_set(column)
        if codes.max() <= len(
            column.dictionary
        ):  # else the file is damaged, which Arrow reports below
            return Column(["", *_cells(field, column.dictionary)], codes.view(np.int32))
    coded = (column.indices if is_dictionary else column).dictionary_encode("encode")
    distinct = column.dictionary.take(coded.dictionary) if is_dictionary else coded.dictionary
    return Column(_cells(field, distinct), np.asarray(np.from_dlpack(coded.indices), np.int32))


def _cells(field: Any, column: Any) -> Cells:
    values = python_values(column, field.name)
    closed = _closed_end(field)
    if closed:
        values = [value and value | {"closed": closed} for value in values]
    return cells_of(values, str(field.type))


def _closed_end(field: Any) -> str | None:
    """Of a column of pandas' intervals.

    Its type is known to Arrow only if pandas has registered it.
    """
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.interval":
        return str(json.loads(notes[b"ARROW:extension:metadata"])["closed"])
    return getattr(getattr(field.type, "value_type", field.type), "closed", None)
