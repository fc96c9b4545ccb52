"""A session's view of the changelog.

A split snapshot is written under fresh keys, and only then are the parts that were there before it deleted. No
worker deletes a write that began after its own, nor the one record of a small snapshot. So a whole snapshot is
left through any crash or compaction, and whatever a frozen worker does on waking.
"""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

from aiokafka import TopicPartition

from beliefstream.service.kafka.chunks import CompactedTopic, records_of
from beliefstream.service.kafka.records import Outgoing, read_compacted

# Stores records on a partition of the changelog, in any order.
Write = Callable[[int, Sequence[Outgoing]], Awaitable[object]]
# In bytes. The producer holds several copies of what it is writing.
_WRITTEN_AT_ONCE = 8 * 2**20


async def read_table(
    consumer: Any, places: Sequence[TopicPartition], made_progress: Callable[[], None]
) -> CompactedTopic:
    table = CompactedTopic()
    for place in places:
        async for records in read_compacted(consumer, place):
            for record in records:
                table.add(record.key, record.value)
            if records:
                made_progress()
    return table


class Changelog:
    def __init__(self, found: CompactedTopic, write: Write) -> None:
        self._part_keys = found.part_keys
        self._write = write

    async def store(self, partition: int, values: Mapping[bytes, bytes | bytearray]) -> None:
        new_parts: dict[bytes, set[bytes]] = {key: set() for key in values}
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
                    new_parts[key].add(record.key)
        await self._write(partition, waiting)
        outdated = [Outgoing(part, None) for key in values for part in self._part_keys[key]]
        if outdated:
            await self._write(partition, outdated)
        self._part_keys.update(new_parts)
