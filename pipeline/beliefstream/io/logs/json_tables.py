"""Whole tables in JSON, as pandas' `to_json` writes them in each orient but `records`."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import orjson

from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.options import MAX_EVENT_BYTES, format_size
from beliefstream.io.logs.cells import cell_of
from beliefstream.io.logs.log_entry import Table, TableRow, Vocabulary, malformed
from beliefstream.io.logs.records import is_event
from beliefstream.network.spelling import Names

# Such a table is one value, so it cannot be streamed.
MAX_TABLE_SIZE = 64 * 2**20

_TABLE_START = re.compile(
    r'\s*\{\s*(?:"columns"\s*:\s*\[|"(?!evidence")(?:[^"\\]|\\.)*+"\s*:\s*\{)'
)


def size_limit(start: str) -> int:
    """The limit on one value of a log that starts so."""
    return MAX_TABLE_SIZE if _TABLE_START.match(start) else MAX_EVENT_BYTES


def table_in(
    top: Sequence[tuple[int, bytes]],
    values: Iterator[tuple[int, bytes]],
    vocabulary: Vocabulary | None,
    source: str,
    names: Sequence[str] | None,
) -> Table | None:
    """The table that a log's `values` make, if the `top` ones show that they are no events or records."""
    if top and all(isinstance(parsed(value), list) for _, value in top):
        if names:
            return Table(names, _rows((parsed(value) or value for _, value in values), len(names)))
        raise BeliefstreamError(
            f"{source}: no header: its rows are lists of values. Give a name for each column with --columns A,B,C"
        )
    if len(top) != 1 or not _TABLE_START.match(top[0][1][:4096].decode(errors="replace")):
        return None
    if len(top[0][1]) > MAX_TABLE_SIZE:
        raise BeliefstreamError(
            f"{source}: the table is one JSON value of over {format_size(MAX_TABLE_SIZE)}. "
            'Write it as CSV, or with orient="records"'
        )
    document = parsed(top[0][1])
    if (
        not isinstance(document, dict)
        or is_event(document)
        or not (found := _header_and_rows(document, vocabulary))
    ):
        return None
    header, rows = found

    def all_rows() -> Iterator[TableRow]:
        yield from _rows(rows, len(header))
        list(values)  # raises if something broken follows

    return Table(list(map(cell_of, header)), all_rows())


def _header_and_rows(
    document: dict[str, Any], vocabulary: Vocabulary | None
) -> tuple[list[Any], Iterable[Any]] | None:
    match document:
        case {"columns": list(header), "data": list(rows)}:  # split
            return header, rows
        case {"schema": {"fields": list()}, "data": list(records)} if all(
            isinstance(it, dict) for it in records
        ):
            return _of_records(records) if records else (list(vocabulary or ["index"]), [])  # table
    parts = list(document.values())
    if not all(isinstance(part, dict) and part.keys() == parts[0].keys() for part in parts):
        return None
    if vocabulary is None:
        by_rows = all(map(str.isdigit, document)) and not all(map(str.isdigit, parts[0]))
    else:
        nodes = Names(vocabulary)
        by_rows = not any(map(nodes.matching, document))
        if by_rows and not any(map(nodes.matching, parts[0])):
            return None
    if by_rows:  # index
        return _of_records(parts)
    if _holds_likelihoods(document, vocabulary):
        return None
    return list(document), ([part[label] for part in parts] for label in parts[0])  # columns


def _of_records(records: list[dict[str, Any]]) -> tuple[list[str], Iterable[Any]]:
    header = list(dict.fromkeys(key for record in records for key in record))
    return header, (list(map(record.get, header)) for record in records)


def _holds_likelihoods(document: dict[str, dict[str, Any]], vocabulary: Vocabulary | None) -> bool:
    """Whether it is one flat record, and its inner keys are states and not the labels of rows."""
    labels = next(iter(document.values()))
    if not labels or not all(
        type(value) in (int, float) for part in document.values() for value in part.values()
    ):
        return False
    if vocabulary is None:
        return not all(map(str.isdigit, labels))
    nodes = Names(vocabulary)
    states = (
        Names(state for node in nodes.matching(key) for state in vocabulary[node])
        for key in document
    )
    return all(known.matching(label) for known in states for label in labels)


def _rows(rows: Iterable[Any], width: int) -> Iterator[TableRow]:
    for number, row in enumerate(rows, start=1):
        if isinstance(row, list) and len(row) == width:
            yield number, list(map(cell_of, row))
        else:
            yield (
                number,
                malformed(
                    cell_of(row), f"the row does not fit the columns. Give a list of {width} values"
                ),
            )


def parsed(value: bytes) -> Any:
    """None for what is no JSON."""
    try:
        try:
            found = orjson.loads(value)
        except orjson.JSONDecodeError:  # Python writes a missing number as NaN
            found = json.loads(value, parse_constant=lambda word: None if word == "NaN" else word)
        orjson.dumps(found)  # refuses what could not be passed on
    except (ValueError, TypeError, RecursionError):
        return None
    return found
