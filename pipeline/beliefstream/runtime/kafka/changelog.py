"""A session's view of the changelog.

A split snapshot is written under fresh keys, and only then are the parts that were there before it deleted. No
worker deletes a write that began after its own, nor the one record of a small snapshot. So a whole snapshot is
left through any crash or compaction, and whatever a frozen worker does on waking.
"""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

from aiokafka import TopicPartition

from beliefstream.runtime.kafka.parts import Table, records_of
from beliefstream.runtime.kafka.records import Outgoing, read_compacted

# Stores records on a partition of the changelog, in any order.
Write = Callable[[int, Sequence[Outgoing]], Awaitable[object]]


async def read_table(consumer: Any, places: Sequence[TopicPartition], made_progress: Callable[[], None]) -> Table:
    table = Table()
    for place in places:
        async for records in read_compacted(consumer, place):
            for record in records:
                table.add(record.key, record.value)
            if records:
                made_progress()
    return table


class Changelog:
    def __init__(self, found: Table, write: Write) -> None:
        self._part_keys, self._write = found.part_keys, write

    async def store(self, partition: int, values: Mapping[bytes, bytes]) -> None:
        written = {key: records_of(key, value, in_place=False) for key, value in values.items()}
        await self._write(partition, [record for records in written.values() for record in records])
        if outdated := [Outgoing(part, None) for key in written for part in self._part_keys[key]]:
            await self._write(partition, outdated)
        for key, records in written.items():
            self._part_keys[key] = {record.key for record in records if record.key and record.key != key}
