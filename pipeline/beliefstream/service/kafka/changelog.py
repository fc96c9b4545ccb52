"""Reads the changelog, and writes values of any size to it.

A large snapshot's chunks are written under fresh keys, and only then are the older chunks deleted.
No worker deletes a write that began after its own, nor the one record of a small snapshot. So a
whole snapshot is left through any crash or compaction, and whatever a frozen worker does on waking.
"""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

from aiokafka import TopicPartition

from beliefstream.service.kafka.chunks import CompactedTopic, records_of
from beliefstream.service.kafka.records import Outgoing, read_compacted

#: Stores records on a partition of the changelog, in any order.
Write = Callable[[int, Sequence[Outgoing]], Awaitable[object]]
# In bytes. The producer holds several copies of what it is writing.
_WRITTEN_AT_ONCE = 8 * 2**20


async def read_compacted_topic(
    consumer: Any, topic_partitions: Sequence[TopicPartition], made_progress: Callable[[], None]
) -> CompactedTopic:
    """Read these partitions of a compacted topic to their ends, and return what they hold."""
    contents = CompactedTopic()
    for topic_partition in topic_partitions:
        async for records in read_compacted(consumer, topic_partition):
            for record in records:
                contents.add(record.key, record.value)
            if records:
                made_progress()
    return contents


class Changelog:
    """Writes values to a compacted topic, and deletes the chunks of those that they replace.

    `found` is what the topic held when it was read.
    """

    def __init__(self, found: CompactedTopic, write: Write) -> None:
        self._chunk_keys = found.chunk_keys
        self._write = write

    async def store(self, partition: int, values: Mapping[bytes, bytes | bytearray]) -> None:
        """Store each value under its key, and return once the broker has confirmed all."""
        new_chunk_keys: dict[bytes, set[bytes]] = {key: set() for key in values}
        waiting = list[Outgoing]()
        size = 0
        for key, value in values.items():
            for record in records_of(key, value, in_place=False):
                if size >= _WRITTEN_AT_ONCE:
                    await self._write(partition, waiting)
                    waiting = []
                    size = 0
                waiting.append(record)
                size += len(record.value or b"")
                if record.key and record.key != key:
                    new_chunk_keys[key].add(record.key)
        await self._write(partition, waiting)
        outdated = [
            Outgoing(chunk_key, None) for key in values for chunk_key in self._chunk_keys[key]
        ]
        if outdated:
            await self._write(partition, outdated)
        self._chunk_keys.update(new_chunk_keys)
