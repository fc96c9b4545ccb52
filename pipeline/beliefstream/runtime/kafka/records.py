"""Reads and writes the records of one partition."""

import asyncio
import re
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import Any, NamedTuple

from aiokafka import TopicPartition

from beliefstream.runtime.kafka.cluster import REQUEST_TIMEOUT
from beliefstream.stream.events import Event, Rollback

ROLLBACK_HEADER = "beliefstream-rollback"
ORIGIN_HEADER = "beliefstream-origin"


class Outgoing(NamedTuple):
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes]] = ()


def event_of(record: Any) -> Event:
    value = record.value or b""
    if not record.headers:
        return Event(record.offset, value)
    headers = dict(record.headers)
    if ROLLBACK_HEADER in headers:
        return Event(record.offset, Rollback(value))
    origin = re.fullmatch(rb"(\d{1,9}):(\d{1,18})", headers.get(ORIGIN_HEADER) or b"")
    return Event(record.offset, value, (int(origin[1]), int(origin[2])) if origin else None)


async def send_in_order(producer: Any, topic: str, partition: int, records: Iterable[Outgoing]) -> int:
    """Return once all are acknowledged, with the offset of the last batch.

    A batch is sent only when the one before it is stored, so a failure leaves a prefix and no hole.
    """

    async def send(batch: Any) -> int:
        async with asyncio.timeout(REQUEST_TIMEOUT):
            return int((await (await producer.send_batch(batch, topic, partition=partition))).offset)

    batch = producer.create_batch()
    for key, value, headers in records:
        while batch.append(key=key, value=value, timestamp=None, headers=list(headers)) is None:
            await send(batch)
            batch = producer.create_batch()
    return await send(batch) if batch.record_count() else -1


async def read_range(
    consumer: Any, place: TopicPartition, start: int | None = None, stop: int | None = None
) -> AsyncIterator[list[Any]]:
    """Yield batches of records, by default from the oldest to the newest at the time of the call."""
    consumer.assign([place])
    position = (await consumer.beginning_offsets([place]))[place] if start is None else start
    consumer.seek(place, position)
    end = (await consumer.end_offsets([place]))[place]
    end = end if stop is None else min(end, stop)
    deadline = asyncio.get_running_loop().time() + REQUEST_TIMEOUT
    while position < end:
        records = (await consumer.getmany(timeout_ms=200)).get(place, [])
        # Some brokers understate the end, so a batch is cut only where the caller asked.
        yield [record for record in records if stop is None or record.offset < stop]
        if (reached := await consumer.position(place)) > position:
            position, deadline = reached, asyncio.get_running_loop().time() + REQUEST_TIMEOUT
        elif asyncio.get_running_loop().time() > deadline:
            raise TimeoutError
