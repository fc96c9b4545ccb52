"""Case logs in JSON: a value on each line, or an array.

A value is an event, or a flat record as in a table.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TextIO

import orjson

from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.options import MAX_EVENT_BYTES, format_size
from beliefstream.io.logs.header import TOP_ROWS
from beliefstream.io.logs.json_tables import parsed, table_in
from beliefstream.io.logs.log_entry import (
    MEMBER,
    Layout,
    LogEntry,
    LogOptions,
    Table,
    Vocabulary,
    as_bytes,
    look_ahead,
)
from beliefstream.io.logs.records import Records, is_event
from beliefstream.network.spelling import Names

_VALUES_SAMPLED = 5
_SPACE = re.compile(r"\s*")


def read_jsonl(lines: Iterable[str]) -> Iterator[tuple[int, bytes]]:
    """Each line that is not blank, with its number."""
    for number, line in enumerate(lines, start=1):
        if not line.isspace():
            yield number, line.rstrip("\r\n").encode("utf-8", "surrogateescape")


def read_json_values(text: TextIO, source: str, limit: int) -> Iterator[tuple[int, bytes]]:
    """The members of an array, or values that follow one another, each on one line."""
    scanner = _Scanner(text, source, limit)
    in_array = scanner.skip("[")
    number = 0
    while not (scanner.skip("]") if in_array else scanner.at_end()):
        if in_array and number and not scanner.skip(","):
            raise scanner.error("Expecting ',' or ']'")
        yield (number := number + 1), b" ".join(as_bytes(scanner.value()).splitlines())
    if not scanner.at_end():
        raise scanner.error("Text follows the array")


class _Scanner:
    """Holds no more of the text than twice the limit on a value."""

    def __init__(self, text: TextIO, source: str, limit: int) -> None:
        self._text = text
        self._source = source
        self._limit = limit
        self._decoder = json.JSONDecoder(parse_int=str, parse_float=str)
        self._buffer = ""
        self._at = 0
        self._line = 1
        self._exhausted = False

    def at_end(self) -> bool:
        while True:
            match = _SPACE.match(self._buffer, self._at)
            self._at = match.end() if match else self._at
            if self._exhausted or len(self._buffer) - self._at > self._limit:
                return self._at == len(self._buffer)
            more = self._text.read(self._limit)
            self._line += self._buffer.count("\n", 0, self._at)
            self._buffer = self._buffer[self._at :] + more
            self._at = 0
            self._exhausted = not more

    def skip(self, sign: str) -> bool:
        found = not self.at_end() and self._buffer[self._at] == sign
        self._at += found
        return found

    def value(self) -> str:
        self.at_end()
        start = self._at
        try:
            _, self._at = self._decoder.raw_decode(self._buffer, start)
        except json.JSONDecodeError as error:
            if error.pos - start >= self._limit:
                raise self.error(
                    f"A case is larger than the limit of {format_size(self._limit)}"
                ) from None
            self._at = error.pos
            raise self.error(error.msg) from None
        except RecursionError:
            raise self.error("It is nested too deeply") from None
        return self._buffer[start : self._at]

    def error(self, cause: str) -> BeliefstreamError:
        line = self._line + self._buffer.count("\n", 0, self._at)
        return BeliefstreamError(
            f"{self._source}: line {line}: not a valid JSON array of cases: {cause}. Correct the syntax there"
        )


def content_of_json(
    values: Iterator[tuple[int, bytes]],
    vocabulary: Vocabulary | None,
    source: str,
    layout: Layout,
    options: LogOptions,
) -> Table | Iterator[LogEntry]:
    """The events among the values, or the table that they make. The first few values tell which."""
    top, values = look_ahead(values, _VALUES_SAMPLED)
    table = table_in(top, values, vocabulary, source, options.columns)
    if table:
        layout.unit = "row"
        return table._replace(decimal=options.decimal)
    sample = [_record(value) or {} for _, value in top]
    names = Names(vocabulary or ())
    is_flat = any(vocabulary is None or names.matching(key) for record in sample for key in record)
    entries: Iterator[LogEntry] = values
    if is_flat and not any(map(is_event, sample)):
        entries = _events_of_flat_records(values, vocabulary, source, layout, options)
    if options.by and options.by != MEMBER:
        entries = _with_members(entries, options.by)
    return entries


def _events_of_flat_records(
    values: Iterator[tuple[int, bytes]],
    vocabulary: Vocabulary | None,
    source: str,
    layout: Layout,
    options: LogOptions,
) -> Iterator[LogEntry]:
    """A value among them that is an event, or no record at all, passes as it is."""
    top, values = look_ahead(values, TOP_ROWS)
    parsed_top = (_record(value) for _, value in top)
    flat = [record for record in parsed_top if record and not is_event(record)]
    records = Records(vocabulary, source, layout, flat, wanted=options.roles)
    for line, value in values:
        record = _record(value)
        if record is None or is_event(record):
            yield line, value
        else:
            yield from ((line, event) for event in records.events(record, value))
    records.warn_of_ignored()


def _record(value: bytes) -> dict[str, Any] | None:
    record = parsed(value) if len(value) <= MAX_EVENT_BYTES else None
    return record if isinstance(record, dict) else None


def _with_members(entries: Iterable[LogEntry], by: str) -> Iterator[LogEntry]:
    """For events that name their member in another field."""
    for line, payload in entries:
        if isinstance(payload, bytes) and (event := _record(payload)) and by in event:
            yield line, event | {MEMBER: event[by]}
        else:
            yield line, payload


def write_jsonl(cases: Iterable[Mapping[str, str]], file: TextIO) -> None:
    for evidence in cases:
        file.write(orjson.dumps({"evidence": evidence}).decode() + "\n")
