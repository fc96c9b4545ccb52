"""The records of the cases topic: events, events that were moved, and orders to roll back.

An order carries its snapshot. One that is too large for a record follows the snapshot's parts, and says where they
start. Only the order is an event, so parts that a failed command left behind do nothing.
"""

import re
import uuid
from contextlib import suppress
from typing import Any

from aiokafka import TopicPartition

from beliefstream.options import MAX_EVENT_BYTES
from beliefstream.runtime.kafka.parts import PART_BYTES, Joiner, cut
from beliefstream.runtime.kafka.records import Outgoing, end_offset, first_offset, read_range, send_in_order
from beliefstream.stream.events import Event, Rollback
from beliefstream.stream.snapshot import SnapshotError

ROLLBACK_HEADER = "beliefstream-rollback"
ORIGIN_HEADER = "beliefstream-origin"
# On a part, the write that it belongs to. On the order, that write and the offset from which to look for it.
_PART_HEADER = "beliefstream-rollback-part"
_PARTS_HEADER = "beliefstream-rollback-parts"


def event_of(record: Any) -> Event | None:
    """None for a part. The snapshot of an order that came in parts is empty: see `with_snapshot`."""
    value = record.value or b""
    if not record.headers:
        return Event(record.offset, value)
    headers = dict(record.headers)
    if _PART_HEADER in headers:
        return None
    if ROLLBACK_HEADER in headers:
        return Event(record.offset, Rollback(value))
    origin = re.fullmatch(rb"(\d{1,9}):(\d{1,18})", headers.get(ORIGIN_HEADER) or b"")
    return Event(record.offset, value, (int(origin[1]), int(origin[2])) if origin else None)


def moved(record: Any) -> Outgoing:
    """A copy for the model's own partition. The origin lets the model drop one that was moved twice."""
    origin = [(ORIGIN_HEADER, b"%d:%d" % (record.partition, record.offset))]
    return Outgoing(record.key, record.value and record.value[: MAX_EVENT_BYTES + 1], origin)


async def order_rollback(producer: Any, consumer: Any, place: TopicPartition, key: bytes, snapshot: bytes) -> int:
    """Return the order's offset."""
    order = Outgoing(key, snapshot, [(ROLLBACK_HEADER, b"1")])
    if len(snapshot) > PART_BYTES:
        write, start = uuid.uuid4().hex, await end_offset(consumer, place)
        parts = (Outgoing(key, part, [(_PART_HEADER, write.encode())]) for part in cut(snapshot, write))
        await send_in_order(producer, place.topic, place.partition, parts)
        order = Outgoing(key, b"", [*order.headers, (_PARTS_HEADER, f"{write}:{start}".encode())])
    return await send_in_order(producer, place.topic, place.partition, [order])


async def with_snapshot(consumer: Any, order: Any) -> Event:
    """An order that came in parts. Its snapshot stays empty if retention has taken any, and it is then rejected."""
    snapshot, joiner, place = None, Joiner(), TopicPartition(order.topic, order.partition)
    if where := re.fullmatch(rb"(\w+):(\d{1,18})", dict(order.headers).get(_PARTS_HEADER) or b""):
        start = max(int(where[2]), await first_offset(consumer, place))
        with suppress(SnapshotError):  # like any bad event, a damaged order must not stop its partition
            async for records in read_range(consumer, place, start, order.offset):
                for record in records:
                    if (_PART_HEADER, where[1]) in record.headers:
                        snapshot = joiner.add(record.value or b"") or snapshot
    return Event(order.offset, Rollback(snapshot or b""))
