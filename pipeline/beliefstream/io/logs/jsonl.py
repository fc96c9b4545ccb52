"""Case logs in JSON: a value on each line, or an array. A value is an event, or a flat record as in a table."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any, TextIO

import orjson

from beliefstream.cases.blocks import Block, Item
from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.options import MAX_EVENT_BYTES, format_size
from beliefstream.io.logs.columns import entries_of_table
from beliefstream.io.logs.header import TOP_ROWS
from beliefstream.io.logs.json_tables import parsed, table_in
from beliefstream.io.logs.log_entry import (
    MEMBER,
    Layout,
    LogEntry,
    LogOptions,
    Vocabulary,
    as_bytes,
    look_ahead,
)
from beliefstream.io.logs.pieces import Syntax
from beliefstream.io.logs.read_ahead import Lines
from beliefstream.io.logs.records import Records, is_event
from beliefstream.network.spelling import Names

_VALUES_SAMPLED = 5
_SPACE = re.compile(r"\s*")
# Between the commas of an event that has nothing but findings.
_PIECE = re.compile(rb'(\{ ?"evidence": ?\{)?(.*?)(,|\}\}\r?\n)')


def read_jsonl(lines: Lines) -> Iterator[tuple[int, bytes]]:
    for line in lines:
        if not line.isspace():
            yield lines.count, line.rstrip("\r\n").encode("utf-8", "surrogateescape")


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


def entries_of_json(
    content: Lines | Iterator[tuple[int, bytes]],
    vocabulary: Vocabulary | None,
    source: str,
    layout: Layout,
    options: LogOptions,
) -> Iterator[LogEntry]:
    """Events pass as they are. The first few values tell whether the log holds flat records or a table instead."""
    top, values = look_ahead(
        read_jsonl(content) if isinstance(content, Lines) else content, _VALUES_SAMPLED
    )
    table = table_in(top, values, vocabulary, source, options.columns)
    if table:
        layout.unit = "row"
        yield from entries_of_table(
            table._replace(decimal=options.decimal), vocabulary, source, layout, options.roles
        )
        return
    sample = [_record(value) or {} for _, value in top]
    names = Names(vocabulary or ())
    is_flat = any(vocabulary is None or names.matching(key) for record in sample for key in record)
    if not is_flat or any(map(is_event, sample)):
        yield from (
            _with_blocks(values, content, len(vocabulary), layout)
            if vocabulary and isinstance(content, Lines)
            else values
        )
        return
    top, values = look_ahead(values, TOP_ROWS)
    flat = [record for _, value in top if (record := _record(value)) and not is_event(record)]
    records = Records(vocabulary, source, layout, flat, wanted=options.roles)
    for line, value in values:
        record = _record(value)
        if record is None or is_event(record):
            yield line, value
        else:
            yield from ((line, event) for event in records.events(record, value))
    records.warn_of_ignored()


def _with_blocks(
    values: Iterator[tuple[int, bytes]], lines: Lines, nodes: int, layout: Layout
) -> Iterator[LogEntry]:
    syntax = syntax_of_events(nodes)
    for number, value in values:
        yield number, value
        while layout.takes_blocks and number == lines.count and (stretch := lines.stretch(syntax)):
            yield (
                number + 1,
                Block(
                    range(number + 1, lines.count + 1),
                    stretch.meanings,
                    stretch.codes,
                    stretch.lines,
                ),
            )
            number = lines.count


def syntax_of_events(nodes: int) -> Syntax[Item]:
    return Syntax[Item](",", nodes, 1, _item_in, None)


@lru_cache(2**12)
def _item_in(column: int, piece: bytes) -> Item:
    match = _PIECE.fullmatch(piece)
    if not match or bool(match[1]) != (column == 0):
        raise ValueError("the event has more than findings")
    item: Item = next(iter(orjson.loads(b"{%b}" % match[2]).items()), None)
    if isinstance(item[1], list | dict) if item else not match[1] or match[3] == b",":
        raise ValueError("it is no single value")
    return item


def _record(value: bytes) -> dict[str, Any] | None:
    record = parsed(value) if len(value) <= MAX_EVENT_BYTES else None
    return record if isinstance(record, dict) else None


def with_members(entries: Iterable[LogEntry], by: str) -> Iterator[LogEntry]:
    """For events that name their member in another field."""
    for line, payload in entries:
        if isinstance(payload, bytes) and (event := _record(payload)) and by in event:
            yield line, event | {MEMBER: event[by]}
        else:
            yield line, payload


def write_jsonl(cases: Iterable[Mapping[str, str]], file: TextIO) -> None:
    for evidence in cases:
        file.write(orjson.dumps({"evidence": evidence}).decode() + "\n")
