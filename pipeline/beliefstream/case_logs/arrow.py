"""Arrow's record batches as a table, whether they come from memory or from Parquet. Arrow is not imported."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from beliefstream.case_logs.cells import ROWS_PER_BATCH, cells_of, rows_of
from beliefstream.case_logs.header import Cells
from beliefstream.case_logs.log_entry import Table


def arrow_table(schema: Any, batches: Iterable[Any]) -> Table:
    indexes = (schema.pandas_metadata or {}).get("index_columns", ())
    # pandas stores an index of evenly spaced whole numbers as a note, and not as a column.
    ranges = [it for it in indexes if isinstance(it, dict) and it["name"] not in (None, *schema.names)]
    # An index comes first, as in pandas' CSV.
    order = sorted(range(len(schema.names)), key=lambda at: schema.names[at] not in indexes)
    names = ["" if schema.names[at].startswith("__index_level_") else schema.names[at] for at in order]

    def columns() -> Iterator[list[Cells]]:
        done = 0
        for batch in batches:
            for start in range(0, len(batch), ROWS_PER_BATCH):
                part = batch.slice(start, ROWS_PER_BATCH)
                rows = range(done, done := done + len(part))
                labels = [[str(it["start"] + it["step"] * row) for row in rows] for it in ranges]
                yield labels + [_cells(schema.field(at), part.column(at)) for at in order]

    return Table([str(it["name"]) for it in ranges] + names, rows_of(columns()))


def _cells(field: Any, column: Any) -> Cells:
    if str(field.type) == "timestamp[ns]":  # without pandas, Arrow refuses to hand out nanoseconds
        column = column.cast("timestamp[us]", safe=False)
    values = column.to_pylist()
    if closed := _closed_end(field):
        values = [value and value | {"closed": closed} for value in values]
    return cells_of(values, str(field.type))


def _closed_end(field: Any) -> str | None:
    """Of a column of pandas' intervals. Its type is known to Arrow only if pandas has registered it."""
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.interval":
        return str(json.loads(notes[b"ARROW:extension:metadata"])["closed"])
    return getattr(getattr(field.type, "value_type", field.type), "closed", None)
