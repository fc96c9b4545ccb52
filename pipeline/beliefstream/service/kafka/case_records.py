"""The records of the cases topic: events, events that were moved or relayed, and orders to a model.

An order that is too large for a record follows its parts, and says where they start.
Only the order is an event, so parts that a failed command left behind do nothing.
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

COMMAND_HEADER = "beliefstream-rollback"
ORIGIN_HEADER = "beliefstream-origin"
# On a part, the write that it belongs to. On the order, that write and the offset from which to look for it.
_PART_HEADER = "beliefstream-rollback-part"
_PARTS_HEADER = "beliefstream-rollback-parts"
# On a record of a mapped topic that could not be mapped: why not. Its value is then the record's own.
_FAULT_HEADER = "beliefstream-unmappable"
TRACE_HEADER = "traceparent"
# A partition of the cases topic, or a mapped topic and its partition. Then the offset.
_ORIGIN = re.compile(rb"((?:[\w.-]{1,249}/)?\d{1,9}):(\d{1,18})")
_LONGEST_TRACE = 512
_WRITES_KEPT = 8
_as_event = partial(tuple.__new__, Event)  # twice as quick as its own constructor
_FAULT_CODES = ("malformed", "too_large", "unknown_schema")


def event_of(record: Any) -> Event | None:
    """None for a part. The body of an order that came in parts is empty: see `CommandChunks`."""
    value = record.value or b""
    if not record.headers:
        return Event(record.offset, value)
    headers = dict(record.headers)
    if _PART_HEADER in headers:
        return None
    if COMMAND_HEADER in headers:
        return Event(record.offset, Command(value))
    fault = _fault(headers)
    return Event(
        record.offset, Unreadable(value, fault.error()) if fault else value, _origin(headers)
    )


def is_command(record: Any) -> bool:
    """Or a part of one."""
    return any(name in (COMMAND_HEADER, _PART_HEADER) for name, _ in record.headers)


def plain_events(records: Sequence[Any]) -> list[Event] | None:
    """As `event_of` for each, and quicker. None if any is a part, an order or a fault."""
    offsets = map(attrgetter("offset"), records)
    values = (it.value or b"" for it in records)
    headers = [it.headers for it in records]
    if not any(headers):
        return list(map(_as_event, zip(offsets, values, repeat(None))))
    named = list(map(dict, headers))
    if not set().union(*named).isdisjoint((_PART_HEADER, COMMAND_HEADER, _FAULT_HEADER)):
        return None
    return list(map(_as_event, zip(offsets, values, map(_origin, named), strict=True)))


def _origin(headers: Mapping[str, bytes | None]) -> tuple[str, int] | None:
    found = _ORIGIN.fullmatch(headers.get(ORIGIN_HEADER) or b"")
    return (found[1].decode(), int(found[2])) if found else None


def relayed(
    key: bytes, value: bytes, source: Any, trace: str | None = None, fault: Unmappable | None = None
) -> Record:
    """What stands in a model's log for the record `source` of a mapped topic."""
    headers = [(ORIGIN_HEADER, f"{source.topic}/{source.partition}:{source.offset}".encode())]
    if trace:
        headers.append((TRACE_HEADER, trace.encode()))
    if fault:
        headers.append((_FAULT_HEADER, orjson.dumps(tuple(fault))))
    return key, value[: MAX_EVENT_BYTES + 1], headers


def with_source(letter: DeadLetter, record: Any, mapper: Mapper | None) -> DeadLetter:
    """The dead letter of a relayed record also says where the original is, and which path is to blame."""
    headers = dict(record.headers)
    place, offset = _origin(headers) or ("", 0)
    topic, _, partition = place.rpartition("/")
    if not topic:
        return letter
    fault = _fault(headers)
    path = fault.path if fault else mapper and mapper.path_behind(letter.reason, topic)
    return from_topic(letter, topic, int(partition), offset, path or None)


def trace_of(record: Any) -> list[tuple[str, bytes]]:
    """The header that the record's result or dead letter carries on."""
    for name, value in record.headers:
        if name == TRACE_HEADER and value and len(value) <= _LONGEST_TRACE:
            return [(name, value)]
    return []


def _fault(headers: Mapping[str, bytes | None]) -> Unmappable | None:
    text = headers.get(_FAULT_HEADER)
    if text:
        with suppress(ValueError, TypeError):
            code, reason, path = orjson.loads(text)
            return Unmappable(
                code if code in _FAULT_CODES else "unmappable", str(reason), path and str(path)
            )
    return None


def moved(record: Any) -> Outgoing:
    """A copy for the model's own partition. The origin lets the model drop one that was moved twice."""
    origin = dict(record.headers).get(ORIGIN_HEADER) or b""
    if b"/" not in origin:  # a mapped topic's stays, as the relay may have copied its record twice
        origin = b"%d:%d" % (record.partition, record.offset)
    value = record.value and record.value[: MAX_EVENT_BYTES + 1]
    return Outgoing(record.key, value, [(ORIGIN_HEADER, origin), *trace_of(record)])


async def command_records(
    consumer: Any, place: TopicPartition, key: bytes, body: bytes
) -> list[Outgoing]:
    """They are to be sent in order, and the last is the order itself."""
    order = Outgoing(key, body, [(COMMAND_HEADER, b"1")])
    if len(body) <= PART_BYTES:
        return [order]
    write = uuid.uuid4().hex
    start = await end_offset(consumer, place)
    parts = [Outgoing(key, part, [(_PART_HEADER, write.encode())]) for part in cut(body, write)]
    return [
        *parts,
        Outgoing(key, b"", [*order.headers, (_PARTS_HEADER, f"{write}:{start}".encode())]),
    ]


class CommandChunks:
    """Keeps the parts of the latest orders as they go by, so that few have to be read again."""

    def __init__(self) -> None:
        self._by_write: dict[bytes | None, list[bytes]] = {}

    def add(self, part: Any) -> None:
        self._by_write.setdefault(dict(part.headers)[_PART_HEADER], []).append(part.value or b"")
        if len(self._by_write) > _WRITES_KEPT:
            del self._by_write[next(iter(self._by_write))]

    async def with_body(self, order: Any, open_consumer: Callable[[], Any]) -> Event:
        """An order that came in parts. Its body stays empty if retention has taken any, and it is then rejected."""
        body = None
        place = TopicPartition(order.topic, order.partition)
        where = re.fullmatch(rb"(\w+):(\d{1,18})", dict(order.headers).get(_PARTS_HEADER) or b"")
        if where and not (body := _joined(self._by_write.pop(where[1], []))):
            async with open_consumer() as consumer:
                start = max(int(where[2]), await first_offset(consumer, place))
                parts = [
                    record.value or b""
                    async for records in read_range(consumer, place, start, order.offset)
                    for record in records
                    if (_PART_HEADER, where[1]) in record.headers
                ]
            body = _joined(parts)
        return Event(order.offset, Command(body or b""))


def _joined(parts: Sequence[bytes]) -> bytes | None:
    body = None
    joiner = Joiner()
    with suppress(SnapshotError):  # like any bad event, a damaged order must not stop its partition
        for part in parts:
            body = joiner.add(part) or body
    return body
