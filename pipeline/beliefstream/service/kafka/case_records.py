"""Reads and writes the records of the cases topic.

A record holds a case's event or a command. Its headers tell which, and whether it was moved from
another partition or relayed from a mapped topic.

A command that is too large for one record is sent as chunks, and then as a record with no body that
says where the chunks start. Only that last record is an event, so the chunks that a failed write
leaves behind do nothing.
"""

import re
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import repeat
from operator import attrgetter
from typing import Any

import orjson
from aiokafka import TopicPartition

from beliefstream.cases.payloads import Unreadable
from beliefstream.common.options import MAX_EVENT_BYTES
from beliefstream.io.mappings.mapper import Mapper
from beliefstream.io.mappings.outcomes import Unmappable
from beliefstream.service.kafka.chunks import PART_BYTES, Joiner, cut
from beliefstream.service.kafka.records import (
    Outgoing,
    Record,
    end_offset,
    first_offset,
    read_range,
)
from beliefstream.stream.events import Command, Event
from beliefstream.stream.outcomes import DeadLetter, from_topic
from beliefstream.stream.snapshot import SnapshotError

# Despite its text, this header marks a command of any kind.
COMMAND_HEADER = "beliefstream-rollback"
# On a moved or relayed record: where the original is.
ORIGIN_HEADER = "beliefstream-origin"
# On a chunk: the id of the write that it belongs to.
_CHUNK_HEADER = "beliefstream-rollback-part"
# On a command that came in chunks: that id, and the offset from which to look for the chunks.
_CHUNKS_START_HEADER = "beliefstream-rollback-parts"
# On a relayed record that could not be mapped: the reason. The record keeps its original value.
_FAULT_HEADER = "beliefstream-unmappable"
TRACE_HEADER = "traceparent"
# An origin is `PARTITION:OFFSET` in the cases topic, or `TOPIC/PARTITION:OFFSET` in a mapped one.
_ORIGIN = re.compile(rb"((?:[\w.-]{1,249}/)?\d{1,9}):(\d{1,18})")
_LONGEST_TRACE = 512
_WRITES_KEPT = 8
_as_event = partial(tuple.__new__, Event)  # twice as quick as its own constructor
_FAULT_CODES = ("malformed", "too_large", "unknown_schema")


def event_of(record: Any) -> Event | None:
    """Make an event of a record, or return None if the record is a chunk.

    A command that came in chunks has an empty body here. `CommandChunks.with_body` supplies it.
    """
    value = record.value or b""
    if not record.headers:
        return Event(record.offset, value)
    headers = dict(record.headers)
    if _CHUNK_HEADER in headers:
        return None
    if COMMAND_HEADER in headers:
        return Event(record.offset, Command(value))
    fault = _fault(headers)
    payload = Unreadable(value, fault.error()) if fault else value
    return Event(record.offset, payload, _origin(headers))


def is_command(record: Any) -> bool:
    """Whether the record is a command, or a chunk of one."""
    return any(name in (COMMAND_HEADER, _CHUNK_HEADER) for name, _ in record.headers)


def plain_events(records: Sequence[Any]) -> list[Event] | None:
    """Do what `event_of` does for many records, but faster.

    Return None if any of them is a chunk, a command, or a record that could not be mapped.
    """
    offsets = map(attrgetter("offset"), records)
    values = (record.value or b"" for record in records)
    headers = [record.headers for record in records]
    if not any(headers):
        return list(map(_as_event, zip(offsets, values, repeat(None))))
    header_dicts = list(map(dict, headers))
    header_names = set().union(*header_dicts)
    if not header_names.isdisjoint((_CHUNK_HEADER, COMMAND_HEADER, _FAULT_HEADER)):
        return None
    return list(map(_as_event, zip(offsets, values, map(_origin, header_dicts), strict=True)))


def _origin(headers: Mapping[str, bytes | None]) -> tuple[str, int] | None:
    found = _ORIGIN.fullmatch(headers.get(ORIGIN_HEADER) or b"")
    return (found[1].decode(), int(found[2])) if found else None


def relayed(
    key: bytes, value: bytes, source: Any, trace: str | None = None, fault: Unmappable | None = None
) -> Record:
    """Make the record that stands in a model's log for `source`, a record of a mapped topic."""
    headers = [(ORIGIN_HEADER, f"{source.topic}/{source.partition}:{source.offset}".encode())]
    if trace:
        headers.append((TRACE_HEADER, trace.encode()))
    if fault:
        headers.append((_FAULT_HEADER, orjson.dumps(tuple(fault))))
    return key, value[: MAX_EVENT_BYTES + 1], headers


def with_source(letter: DeadLetter, record: Any, mapper: Mapper | None) -> DeadLetter:
    """Add to a relayed record's dead letter where the original is, and which path is to blame."""
    headers = dict(record.headers)
    place, offset = _origin(headers) or ("", 0)
    topic, _, partition = place.rpartition("/")
    if not topic:
        return letter
    fault = _fault(headers)
    path = fault.path if fault else mapper and mapper.path_behind(letter.reason, topic)
    return from_topic(letter, topic, int(partition), offset, path or None)


def trace_of(record: Any) -> list[tuple[str, bytes]]:
    """The record's `traceparent` header, if it has one, for its result or dead letter to carry."""
    for name, value in record.headers:
        if name == TRACE_HEADER and value and len(value) <= _LONGEST_TRACE:
            return [(name, value)]
    return []


def _fault(headers: Mapping[str, bytes | None]) -> Unmappable | None:
    """Why a relayed record could not be mapped, if its headers say so."""
    text = headers.get(_FAULT_HEADER)
    if text:
        with suppress(ValueError, TypeError):
            code, reason, path = orjson.loads(text)
            return Unmappable(
                code if code in _FAULT_CODES else "unmappable", str(reason), path and str(path)
            )
    return None


def moved(record: Any) -> Outgoing:
    """Copy a record for the partition that it belongs on.

    The copy names its origin, so that the model can drop it if it was moved twice.
    """
    origin = dict(record.headers).get(ORIGIN_HEADER) or b""
    # An origin in a mapped topic is kept, because the relay too may have copied the record twice.
    if b"/" not in origin:
        origin = b"%d:%d" % (record.partition, record.offset)
    value = record.value and record.value[: MAX_EVENT_BYTES + 1]
    return Outgoing(record.key, value, [(ORIGIN_HEADER, origin), *trace_of(record)])


async def command_records(
    consumer: Any, place: TopicPartition, key: bytes, body: bytes
) -> list[Outgoing]:
    """Make the records of a command, to be sent in order: any chunks, then the command itself."""
    command_header = (COMMAND_HEADER, b"1")
    if len(body) <= PART_BYTES:
        return [Outgoing(key, body, [command_header])]
    write_id = uuid.uuid4().hex
    start = await end_offset(consumer, place)
    chunks = [
        Outgoing(key, chunk, [(_CHUNK_HEADER, write_id.encode())]) for chunk in cut(body, write_id)
    ]
    chunks_header = (_CHUNKS_START_HEADER, f"{write_id}:{start}".encode())
    return [*chunks, Outgoing(key, b"", [command_header, chunks_header])]


class CommandChunks:
    """Keeps the chunks of the latest commands as they go by, so that few must be read again."""

    def __init__(self) -> None:
        self._by_write: dict[bytes | None, list[bytes]] = {}

    def add(self, chunk: Any) -> None:
        """Keep a chunk's record. If too many writes are kept, the oldest is forgotten."""
        write_id = dict(chunk.headers)[_CHUNK_HEADER]
        self._by_write.setdefault(write_id, []).append(chunk.value or b"")
        if len(self._by_write) > _WRITES_KEPT:
            del self._by_write[next(iter(self._by_write))]

    async def with_body(self, command: Any, open_consumer: Callable[[], Any]) -> Event:
        """Make the event of a command's record, with a body that is joined from its chunks.

        Chunks that were not kept are read from the topic again. If retention has removed any, the
        body stays empty, and the processor rejects the command.
        """
        header = dict(command.headers).get(_CHUNKS_START_HEADER) or b""
        found = re.fullmatch(rb"(\w+):(\d{1,18})", header)
        if not found:
            return Event(command.offset, Command(b""))
        write_id, written_from = found.groups()
        body = _joined(self._by_write.pop(write_id, []))
        if not body:
            place = TopicPartition(command.topic, command.partition)
            async with open_consumer() as consumer:
                start = max(int(written_from), await first_offset(consumer, place))
                chunks = [
                    record.value or b""
                    async for records in read_range(consumer, place, start, command.offset)
                    for record in records
                    if (_CHUNK_HEADER, write_id) in record.headers
                ]
            body = _joined(chunks)
        return Event(command.offset, Command(body or b""))


def _joined(chunks: Sequence[bytes]) -> bytes | None:
    """The body that the chunks make up, or None if they are incomplete or damaged."""
    body = None
    joiner = Joiner()
    # Like any bad event, a damaged command must not stop its partition.
    with suppress(SnapshotError):
        for chunk in chunks:
            body = joiner.add(chunk) or body
    return body
