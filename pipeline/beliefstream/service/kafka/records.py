"""Reads and writes the records of one partition with aiokafka."""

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
    """A record to send. In a compacted topic, a `value` of None deletes the key."""

    key: bytes | None
    value: bytes | None
    headers: Headers = ()


async def send_in_order(
    producer: Any, topic: str, partition: int, records: Iterable[Record]
) -> int:
    """Send records to a partition, and wait until all are acknowledged.

    Return the offset of the last batch, or -1 if there were no records. A batch is sent only when
    the one before it is stored, so a failure leaves a prefix and no hole.
    """

    async def send(batch: Any) -> int:
        with writing(topic):
            # Only the wait for room in the queue is repeated here. The producer retries the rest.
            stored = await patiently(lambda: producer.send_batch(batch, topic, partition=partition))
            async with asyncio.timeout(TIMEOUTS.patience):
                return int((await stored).offset)

    batch = producer.create_batch()
    for key, value, headers in records:
        # `append` gives None when the batch is full.
        while batch.append(key=key, value=value, timestamp=None, headers=list(headers)) is None:
            await send(batch)
            batch = producer.create_batch()
    return await send(batch) if batch.record_count() else -1


async def first_offset(consumer: Any, topic_partition: TopicPartition) -> int:
    """The offset of the oldest record that a partition still holds."""
    offsets = await patiently(lambda: consumer.beginning_offsets([topic_partition]))
    return int(offsets[topic_partition])


async def end_offset(consumer: Any, topic_partition: TopicPartition) -> int:
    """The offset after a partition's last committed record."""
    offsets = await patiently(lambda: consumer.end_offsets([topic_partition]))
    return int(offsets[topic_partition])


async def read_range(
    consumer: Any,
    topic_partition: TopicPartition,
    start: int | None = None,
    stop: int | None = None,
) -> AsyncIterator[list[Any]]:
    """Yield batches of a partition's records, from offset `start` up to but not including `stop`.

    By default, that is from the oldest record to the newest at the time of the call.
    """
    consumer.assign([topic_partition])
    position = await first_offset(consumer, topic_partition) if start is None else start
    consumer.seek(topic_partition, position)
    end = await end_offset(consumer, topic_partition)
    end = end if stop is None else min(end, stop)
    deadline = asyncio.get_running_loop().time() + TIMEOUTS.patience
    while position < end:
        fetched = await consumer.getmany(timeout_ms=200)
        records = fetched.get(topic_partition, [])
        # Some brokers understate the end, so a batch is cut only where the caller asked.
        yield [record for record in records if stop is None or record.offset < stop]
        reached = await consumer.position(topic_partition)
        if reached > position:
            position = reached
            deadline = asyncio.get_running_loop().time() + TIMEOUTS.patience
        elif asyncio.get_running_loop().time() > deadline:
            raise TimeoutError


async def read_compacted(
    consumer: Any, topic_partition: TopicPartition
) -> AsyncIterator[list[Any]]:
    """Yield all of a compacted partition, and then what was written while it was being read.

    The log cleaner may have removed older records for the sake of those newer ones.
    """
    async for records in read_range(consumer, topic_partition):
        yield records
    async for records in read_range(
        consumer, topic_partition, await consumer.position(topic_partition)
    ):
        yield records
