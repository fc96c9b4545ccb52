"""Reads and writes the records of one partition."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import Any, NamedTuple

from aiokafka import TopicPartition

from beliefstream.service.kafka.connection.failures import patiently, writing
from beliefstream.service.kafka.connection.timeouts import TIMEOUTS

Headers = Sequence[tuple[str, bytes]]
#: An `Outgoing`, or a plain tuple like it, which is quicker to make.
Record = tuple[bytes | None, bytes | None, Headers]


class Outgoing(NamedTuple):
    key: bytes | None
    value: bytes | None
    headers: Headers = ()


async def send_in_order(
    producer: Any, topic: str, partition: int, records: Iterable[Record]
) -> int:
    """Return once all are acknowledged, with the offset of the last batch.

    A batch is sent only when the one before it is stored, so a failure leaves a prefix and no hole.
    """

    async def send(batch: Any) -> int:
        with writing(topic):
            # Only the wait for a place in the queue is repeated here. Once queued, the producer retries by itself.
            stored = await patiently(lambda: producer.send_batch(batch, topic, partition=partition))
            async with asyncio.timeout(TIMEOUTS.patience):
                return int((await stored).offset)

    batch = producer.create_batch()
    for key, value, headers in records:
        while batch.append(key=key, value=value, timestamp=None, headers=list(headers)) is None:
            await send(batch)
            batch = producer.create_batch()
    return await send(batch) if batch.record_count() else -1


async def first_offset(consumer: Any, place: TopicPartition) -> int:
    return int((await patiently(lambda: consumer.beginning_offsets([place])))[place])


async def end_offset(consumer: Any, place: TopicPartition) -> int:
    return int((await patiently(lambda: consumer.end_offsets([place])))[place])


async def read_range(
    consumer: Any, place: TopicPartition, start: int | None = None, stop: int | None = None
) -> AsyncIterator[list[Any]]:
    """Yield batches of records, by default from the oldest to the newest at the time of the call."""
    consumer.assign([place])
    position = await first_offset(consumer, place) if start is None else start
    consumer.seek(place, position)
    end = await end_offset(consumer, place)
    end = end if stop is None else min(end, stop)
    deadline = asyncio.get_running_loop().time() + TIMEOUTS.patience
    while position < end:
        records = (await consumer.getmany(timeout_ms=200)).get(place, [])
        # Some brokers understate the end, so a batch is cut only where the caller asked.
        yield [record for record in records if stop is None or record.offset < stop]
        reached = await consumer.position(place)
        if reached > position:
            position = reached
            deadline = asyncio.get_running_loop().time() + TIMEOUTS.patience
        elif asyncio.get_running_loop().time() > deadline:
            raise TimeoutError


async def read_compacted(consumer: Any, place: TopicPartition) -> AsyncIterator[list[Any]]:
    """As `read_range`, and then what was written meanwhile, for which the cleaner may have removed older records."""
    async for records in read_range(consumer, place):
        yield records
    async for records in read_range(consumer, place, await consumer.position(place)):
        yield records
