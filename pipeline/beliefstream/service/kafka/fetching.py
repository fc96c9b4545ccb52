"""Reads a session's partitions of the cases topic with aiokafka."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.service.kafka.connection.failures import METADATA_AGE
from beliefstream.service.kafka.context import WorkerContext
from beliefstream.service.kafka.records import end_offset, first_offset

log = StructuredLogger("beliefstream.runtime.kafka.session")

_RECORDS_PER_FETCH = 8000

#: Records by their partition, and then by their key.
Fetched = dict[int, dict[bytes | None, list[Any]]]


class Fetcher:
    """Fetches records, and notices when some are gone or a partition has stopped advancing."""

    def __init__(self, context: WorkerContext, consumer: Any) -> None:
        self._context = context
        self._consumer = consumer
        #: For each partition, the offset below which every record is processed or in the backlog.
        self.offsets: dict[TopicPartition, int] = {}
        #: Partitions that were seen to have lag, and have not advanced since.
        self.awaited: set[TopicPartition] = set()
        self._was_full = False

    def seek(self, topic_partition: TopicPartition, offset: int, earliest: int) -> None:
        """Go on reading from `offset`. `earliest` is the oldest offset that the partition holds.

        If retention has removed the records between them, this raises unless the user allowed it.
        """
        if offset < earliest:
            lost = (
                f"offsets {offset} to {earliest - 1} of {topic_partition.topic} partition "
                f"{topic_partition.partition}"
            )
            if not self._context.skip_lost_cases:
                raise BeliefstreamError(
                    f"retention has removed {lost} before they were learned. What was learned is "
                    "kept. Raise the topic's retention, then start with --skip-lost-cases to go "
                    "on from the oldest case that is left"
                )
            # It is safe in a format string, as a topic's name has no `%`.
            message = f"going on without {lost}, which retention has removed"
            log.warning(
                "cases_lost",
                message,
                partition=topic_partition.partition,
                start=offset,
                stop=earliest,
            )
        self.offsets[topic_partition] = max(offset, earliest)
        self._consumer.seek(topic_partition, self.offsets[topic_partition])

    async def fetch(self, topic_partitions: Sequence[TopicPartition], seconds: float) -> Fetched:
        """Return the next records of these partitions, waiting up to `seconds` for any.

        `offsets` do not pass them until the caller has queued them and called `advance`.
        """
        batches = {}
        try:
            if topic_partitions:
                batches = await self._consumer.getmany(
                    *topic_partitions, timeout_ms=1000 * seconds, max_records=_RECORDS_PER_FETCH
                )
        except OffsetOutOfRangeError as error:
            await self._handle_out_of_range(error.args[0])
        self._was_full = sum(map(len, batches.values())) >= _RECORDS_PER_FETCH
        return {
            topic_partition.partition: _by_key(records)
            for topic_partition, records in batches.items()
        }

    async def advance(self) -> None:
        """Move `offsets` past the fetched records, and report progress to the stall watch."""
        advanced = False
        for topic_partition in self.offsets:
            # The consumer's position also passes transaction markers and aborted records.
            position = await self._consumer.position(topic_partition)
            if position > self.offsets[topic_partition]:
                self.offsets[topic_partition] = position
                advanced = True
                self.awaited.discard(topic_partition)
        # Unless the fetch was full, the awaited partitions had their chance. Another partition's
        # progress must then not hide that they have stopped.
        if advanced and (self._was_full or not self.awaited):
            self._context.made_progress()

    async def _handle_out_of_range(self, wanted: Mapping[TopicPartition, int]) -> None:
        """Find out why the broker lacks these offsets, and go on if that is safe."""
        for topic_partition, offset in wanted.items():
            earliest = await first_offset(self._consumer, topic_partition)
            if offset >= earliest and not await self._reaches(topic_partition, offset):
                raise BeliefstreamError(
                    f"{topic_partition.topic} partition {topic_partition.partition} ends before "
                    f"offset {offset}, which was already learned, so the topic was recreated or "
                    "truncated. `export` each model and serve those files under a new --app"
                )
            self.seek(topic_partition, offset, earliest)

    async def _reaches(self, topic_partition: TopicPartition, offset: int) -> bool:
        """Whether the partition extends to `offset`, once the client has looked up its leader anew.

        A leader that wakes from a hang answers from its old log, until it learns of its successor.
        """
        await asyncio.sleep(METADATA_AGE)
        return await end_offset(self._consumer, topic_partition) >= offset


def _by_key(records: Sequence[Any]) -> dict[bytes | None, list[Any]]:
    groups: defaultdict[bytes | None, list[Any]] = defaultdict(list)
    for key, run in groupby(records, attrgetter("key")):
        groups[key] += run
    return groups
