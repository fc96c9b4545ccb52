"""A log that is read through a mapping.

Every format gives records as JSON, which the mapper takes as from a topic.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import orjson

from beliefstream.cases.payloads import Unreadable
from beliefstream.common.files import as_windows_text
from beliefstream.io.logs.log_entry import Layout, LogEntry, Table, malformed
from beliefstream.io.mappings.mapper import Mapper
from beliefstream.io.mappings.outcomes import Mapped, Skipped
from beliefstream.network.spelling import bare, number_with

Record = tuple[int, bytes | Unreadable]


def mapped_entries(records: Iterable[Record], mapper: Mapper, layout: Layout) -> Iterator[LogEntry]:
    for line, value in records:
        if isinstance(value, Unreadable) or mapper.is_native(value):
            yield line, value
            continue
        outcome = mapper.map(None, value)
        if mapper.survey:
            mapper.survey.note_outcome(line, outcome)
        if isinstance(outcome, Mapped):
            yield line, outcome.event
        elif isinstance(outcome, Skipped):
            layout.skipped[outcome.reason] += 1
        else:
            yield line, Unreadable(value, outcome.error())


def records_of_table(table: Table) -> Iterator[Record]:
    """A cell is text, or null if it is empty.

    A column named `a.b` is also the field `b` within `a`.
    """
    names = [bare(as_windows_text(cell)) for cell in table.header]
    named = max((position + 1 for position, name in enumerate(names) if name), default=0)
    for line, cells in table.rows:
        if isinstance(cells, Unreadable):
            yield line, cells
        elif len(cells) < named or "".join(cells[len(names) :]).strip():
            cause = f"the row has {len(cells)} cells and the header {len(names)}. Give each column a cell"
            yield line, malformed(",".join(cells), cause)
        else:
            record = {
                name: _value(cell, table.decimal)
                for name, cell in zip(names, cells, strict=False)
                if name
            }
            yield line, orjson.dumps(_nested(record))


def _value(cell: str, decimal: str | None) -> str | None:
    text = as_windows_text(cell).strip()
    if decimal and "," in text and (number := number_with(decimal, text)) is not None:
        return str(number)
    return text or None


def _nested(record: dict[str, Any]) -> dict[str, Any]:
    for name in [name for name in record if 0 < name.count(".") < 16]:
        *parents, last = name.split(".")
        with suppress(AttributeError, TypeError):  # a parent is a column of its own
            inner = record
            for key in parents:
                inner = inner.setdefault(key, {})
            inner[last] = record[name]
    return record
