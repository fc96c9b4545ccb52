"""Reads whole tables in JSON, as pandas' `to_json` writes them in each orient but `records`."""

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
    """The largest JSON value to accept in a log that starts with this text."""
    return MAX_TABLE_SIZE if _TABLE_START.match(start) else MAX_EVENT_BYTES


def table_in(
    top: Sequence[tuple[int, bytes]],
    values: Iterator[tuple[int, bytes]],
    vocabulary: Vocabulary | None,
    source: str,
    names: Sequence[str] | None,
) -> Table | None:
    """Read a JSON log as a table, or give None if it holds events or records.

    `values` are all the log's JSON values with their numbers, and `top` are the first few of them.
    `names` are the columns that the user gave, if any.
    """
    if top and all(isinstance(parsed(value), list) for _, value in top):  # orient="values"
        if not names:
            raise BeliefstreamError(
                f"{source}: no header: its rows are lists of values. "
                "Give a name for each column with --columns A,B,C"
            )
        lists = (parsed(value) or value for _, value in values)
        return Table(names, _rows(lists, len(names)))
    if len(top) != 1:
        return None
    _, data = top[0]
    if not _TABLE_START.match(data[:4096].decode(errors="replace")):
        return None
    if len(data) > MAX_TABLE_SIZE:
        raise BeliefstreamError(
            f"{source}: the table is one JSON value of over {format_size(MAX_TABLE_SIZE)}. "
            'Write it as CSV, or with orient="records"'
        )
    document = parsed(data)
    if not isinstance(document, dict) or is_event(document):
        return None
    found = _header_and_rows(document, vocabulary)
    if found is None:
        return None
    header, rows = found

    def all_rows() -> Iterator[TableRow]:
        yield from _rows(rows, len(header))
        list(values)  # raises if something broken follows

    return Table(list(map(cell_of, header)), all_rows())


def _header_and_rows(
    document: dict[str, Any], vocabulary: Vocabulary | None
) -> tuple[list[Any], Iterable[Any]] | None:
    """Tell which orient a document has, and take it apart. Give None if it has none."""
    match document:
        case {"columns": list(header), "data": list(rows)}:  # orient="split"
            return header, rows
        case {"schema": {"fields": list()}, "data": list(records)}:  # orient="table"
            if not records:
                return list(vocabulary or ["index"]), []
            if all(isinstance(record, dict) for record in records):
                return _from_records(records)

    # The other two orients are maps of maps. Either the outer or the inner keys name the columns.
    inner = list(document.values())
    if not all(isinstance(part, dict) and part.keys() == inner[0].keys() for part in inner):
        return None
    if vocabulary is None:
        outer_are_rows = all(map(str.isdigit, document)) and not all(map(str.isdigit, inner[0]))
    else:
        nodes = Names(vocabulary)
        outer_are_rows = not any(map(nodes.matching, document))
        if outer_are_rows and not any(map(nodes.matching, inner[0])):
            return None
    if outer_are_rows:  # orient="index"
        return _from_records(inner)
    if _holds_likelihoods(document, vocabulary):
        return None
    # orient="columns"
    return list(document), ([column[label] for column in inner] for label in inner[0])


def _from_records(records: list[dict[str, Any]]) -> tuple[list[str], Iterable[Any]]:
    header = list(dict.fromkeys(key for record in records for key in record))
    return header, (list(map(record.get, header)) for record in records)


def _holds_likelihoods(document: dict[str, dict[str, Any]], vocabulary: Vocabulary | None) -> bool:
    """Whether a map of maps is one case of soft findings, whose inner keys are states, not rows."""
    labels = next(iter(document.values()))
    inner_values = (value for part in document.values() for value in part.values())
    if not labels or not all(type(value) in (int, float) for value in inner_values):
        return False
    if vocabulary is None:
        return not all(map(str.isdigit, labels))
    nodes = Names(vocabulary)
    for key in document:
        states = Names(state for node in nodes.matching(key) for state in vocabulary[node])
        if not all(states.matching(label) for label in labels):
            return False
    return True


def _rows(rows: Iterable[Any], width: int) -> Iterator[TableRow]:
    for number, row in enumerate(rows, start=1):
        if isinstance(row, list) and len(row) == width:
            yield number, list(map(cell_of, row))
        else:
            cause = f"the row does not fit the columns. Give a list of {width} values"
            yield number, malformed(cell_of(row), cause)


def parsed(value: bytes) -> Any:
    """Parse a JSON value, in which NaN counts as null. Give None if it is not valid."""
    try:
        try:
            found = orjson.loads(value)
        except orjson.JSONDecodeError:  # Python writes a missing number as NaN
            found = json.loads(value, parse_constant=lambda word: None if word == "NaN" else word)
        orjson.dumps(found)  # refuses what could not be passed on
    except (ValueError, TypeError, RecursionError):
        return None
    return found
