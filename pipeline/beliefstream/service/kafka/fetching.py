"""Reads a session's partitions of the cases topic, and notices when records are gone or a partition has stopped."""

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
from beliefstream.service.kafka.records import end_offset, first_offset
from beliefstream.service.kafka.wiring import WorkerContext

log = StructuredLogger("beliefstream.runtime.kafka.session")

_RECORDS_PER_FETCH = 8000

#: Records by their partition, and then by their key.
Fetched = dict[int, dict[bytes | None, list[Any]]]


class Fetcher:
    def __init__(self, wiring: WorkerContext, consumer: Any) -> None:
        self._wiring = wiring
        self._consumer = consumer
        #: For each partition, the offset below which every record is processed, or else is in the backlog.
        self.offsets: dict[TopicPartition, int] = {}
        #: Partitions that were seen to have lag, and have not advanced since.
        self.awaited: set[TopicPartition] = set()
        self._was_full = False

    def seek(self, place: TopicPartition, offset: int, earliest: int) -> None:
        if offset < earliest:
            lost = (
                f"offsets {offset} to {earliest - 1} of {place.topic} partition {place.partition}"
            )
            if not self._wiring.skip_lost_cases:
                raise BeliefstreamError(
                    f"retention has removed {lost} before they were learned. What was learned is kept. Raise the "
                    "topic's retention, then start with --skip-lost-cases to go on from the oldest case that is left"
                )
            message = (
                f"going on without {lost}, which retention has removed"  # a topic's name has no `%`
            )
            log.warning(
                "cases_lost", message, partition=place.partition, start=offset, stop=earliest
            )
        self.offsets[place] = max(offset, earliest)
        self._consumer.seek(place, self.offsets[place])

    async def fetch(self, places: Sequence[TopicPartition], seconds: float) -> Fetched:
        """The next records of these partitions. `offsets` stay before them until `advance` is called."""
        batches = {}
        try:
            if places:
                wait = 1000 * seconds
                batches = await self._consumer.getmany(
                    *places, timeout_ms=wait, max_records=_RECORDS_PER_FETCH
                )
        except OffsetOutOfRangeError as error:
            await self._handle_missing(error.args[0])
        self._was_full = sum(map(len, batches.values())) >= _RECORDS_PER_FETCH
        return {place.partition: _by_key(records) for place, records in batches.items()}

    async def advance(self) -> None:
        """While there is room in a fetch, one partition's progress must not hide that another has stopped."""
        advanced = False
        for place in self.offsets:
            # The consumer's position also passes transaction markers and aborted records.
            position = await self._consumer.position(place)
            if position > self.offsets[place]:
                self.offsets[place] = position
                advanced = True
                self.awaited.discard(place)
        if advanced and (self._was_full or not self.awaited):
            self._wiring.made_progress()

    async def _handle_missing(self, wanted: Mapping[TopicPartition, int]) -> None:
        for place, offset in wanted.items():
            earliest = await first_offset(self._consumer, place)
            if offset >= earliest and not await self._reaches(place, offset):
                raise BeliefstreamError(
                    f"{place.topic} partition {place.partition} ends before offset {offset}, which was already "
                    "learned, so the topic was recreated or truncated. `export` each model and serve those files "
                    "under a new --app"
                )
            self.seek(place, offset, earliest)

    async def _reaches(self, place: TopicPartition, offset: int) -> bool:
        """A leader that wakes from a hang answers from its old log, until it learns that it was replaced."""
        await asyncio.sleep(METADATA_AGE)
        return await end_offset(self._consumer, place) >= offset


def _by_key(records: Sequence[Any]) -> dict[bytes | None, list[Any]]:
    groups: defaultdict[bytes | None, list[Any]] = defaultdict(list)
    for key, run in groupby(records, attrgetter("key")):
        groups[key] += run
    return groups
