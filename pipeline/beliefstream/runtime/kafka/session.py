"""A worker's time with one set of partitions, from recovery to the next rebalance.

The order of writes is what makes each case count once. Each step waits for the broker's acknowledgement
of the step before, and any failure ends the worker:

1. results, dead letters, and events moved to their model's partition;
2. the snapshot of each model that changed, which names its offset;
3. each partition's checkpoint;
4. consumer offsets, which only serve to show the lag.

Later batches are processed meanwhile. Results may repeat after a crash, and what is learned never does. The shares of
a model in parts need no place in that order, as each is a true prefix of its sender's log.
"""

import asyncio
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from beliefstream.errors import BeliefstreamError
from beliefstream.runtime.catalogue import partition_in
from beliefstream.runtime.host import Host
from beliefstream.runtime.kafka.case_records import OrderParts, event_of, moved, order_records, plain_events
from beliefstream.runtime.kafka.changelog import Changelog, Write, read_table
from beliefstream.runtime.kafka.checkpoint import plan_resumption
from beliefstream.runtime.kafka.cluster import Cluster
from beliefstream.runtime.kafka.failures import METADATA_AGE
from beliefstream.runtime.kafka.outbox import Outbox
from beliefstream.runtime.kafka.pace import Pace
from beliefstream.runtime.kafka.placement import Placement
from beliefstream.runtime.kafka.records import end_offset, first_offset
from beliefstream.runtime.kafka.recovery import Recovery, Stored
from beliefstream.runtime.kafka.relay import Relay
from beliefstream.runtime.kafka.saving import Saver
from beliefstream.runtime.kafka.sources import READING_PARTITION, Sources
from beliefstream.runtime.kafka.topics import Topics
from beliefstream.stream.events import Event, Order, payload_bytes
from beliefstream.stream.orders import is_put
from beliefstream.stream.processor import Processor
from beliefstream.structured_logging import StructuredLogger

log = StructuredLogger(__name__)

# A young model changes quickly, so its parts share before their time.
_GROWTH_PER_SHARE = 1.25
# Behind a backlog. More would gain little, and their results take memory.
_BATCHES_AT_ONCE = 2


@dataclass(frozen=True)
class Wiring:
    """What a session needs of its worker."""

    host: Host
    cluster: Cluster
    topics: Topics
    partition_counts: Mapping[str, int]
    message_limits: Mapping[str, int]
    producer: Any
    write_changelog: Write
    made_progress: Callable[[], None]
    snapshot_interval: float
    skip_lost_cases: bool
    recover_lost_models: bool
    sources: Sources | None
    catch_up: Callable[[], Awaitable[None]]


class Session:
    def __init__(self, wiring: Wiring, consumer: Any, partitions: Sequence[int]) -> None:
        self._wiring, self._host, self._topics = wiring, wiring.host, wiring.topics
        self._consumer = consumer
        self._places = [TopicPartition(self._topics.cases, partition) for partition in partitions]
        self._catalogue, self._seen_changes = wiring.host.catalogue, -1
        self._placement = Placement(self._catalogue, wiring.partition_counts[self._topics.cases], partitions)
        self._homes, self._parts = self._placement.homes, self._placement.parts
        self._ordered: dict[str, int] = {}
        self._has_shared = False
        self._processing = asyncio.Lock()
        #: For each partition, the offset below which every event is processed.
        self.offsets: dict[TopicPartition, int] = {}
        #: Partitions that were seen to have lag, and have not advanced since.
        self.awaited: set[TopicPartition] = set()
        self._starts: dict[str, int] = {}
        self._sending: asyncio.Future[Any] | None = None
        self._saving: asyncio.Future[None] | None = None
        self._outbox, self._saves, self._shares = Outbox(wiring), Pace(), Pace(_GROWTH_PER_SHARE)
        self._order_parts = OrderParts()
        self._saver: Saver
        self.relay: Relay | None = None

    def models_on(self, partition: int) -> list[str]:
        return list(self._parts[partition])

    async def recover(self) -> None:
        """Models that the host still has from the last session, and that no one else has advanced, are not reloaded."""
        wiring = self._wiring
        self._placement.update()
        self._host.close_all(but={part for _, _, part in self._placement})
        if not self._places:
            return
        self._consumer.assign(self._places)
        async with wiring.cluster.consumer() as reader:
            places = [TopicPartition(self._topics.changelog, place.partition) for place in self._places]
            table = await read_table(reader, places, wiring.made_progress)
            recovery = Recovery(
                *(self._topics, wiring.partition_counts, reader, self._consumer),
                *(wiring.made_progress, wiring.recover_lost_models),
            )
            checkpoints = {}
            for place in self._places:
                parts = list(self._parts[place.partition].values())
                stored = await recovery.find(table, place.partition, parts, self._host.positions)
                checkpoints[place.partition] = stored.checkpoint
                await self._resume(place, stored)
        changelog = Changelog(table, wiring.write_changelog)
        self._saver = Saver(wiring, self._consumer, changelog, checkpoints)
        await self._save()
        self._saves = Pace()  # the first batch is saved at once
        if wiring.sources and any(place.partition == READING_PARTITION for place in self._places):
            self.relay = Relay(wiring, wiring.sources, table.values.get, partial(changelog.store, READING_PARTITION))

    async def run(self, stopping: asyncio.Event) -> None:
        """Process until `stopping` is set, and then write a last snapshot."""
        if not self._places:
            await stopping.wait()
        try:
            while not stopping.is_set():
                async with self._processing:
                    count = await self._process_some()
                    if self._shares.is_due(self._wiring.snapshot_interval, count):
                        await self._share()
                    await self._start_sending()
                    if self._saving and self._saving.done():
                        await self._finish_saving()
                    if self._saves.is_due(self._host.snapshot_pause, count):
                        await self._start_saving()
            await self._save()
        finally:
            writes = [it for it in (self._saving, self._sending) if it]
            for write in writes:
                write.cancel()
            await asyncio.gather(*writes, return_exceptions=True)

    async def settle(self) -> None:
        """Process no more, and return once every outcome is stored. The models may then outlast this session."""
        await self._processing.acquire()
        await self._finish_sending()

    async def _follow_catalogue(self) -> None:
        """Open the models that are new, and order a new network in the log of each that has not had it."""
        self._seen_changes = self._catalogue.changes
        self._placement.update()
        for partition, name, part in self._placement:
            put, place = self._catalogue.known[name].put, TopicPartition(self._topics.cases, partition)
            if part not in self._host.positions:
                self._starts[part] = self.offsets[place]
                await self._host.open(part, None, self.offsets[place], partition, name)
            elif put and part == name and put.revision > max(self._host.revisions[name], self._ordered.get(name, 0)):
                self._ordered[name] = put.revision
                await self._order(name, partition, put.to_bytes())

    async def _order(self, name: str, partition: int, body: bytes, ahead: bool = False) -> None:
        place = TopicPartition(self._topics.cases, partition)
        self._outbox.add_to_log(partition, await order_records(self._consumer, place, name.encode(), body), ahead)

    async def _resume(self, place: TopicPartition, stored: Stored) -> None:
        checkpoint, snapshots, lost = stored
        host, parts = self._host, self._parts[place.partition]
        earliest = await first_offset(self._consumer, place)
        positions = {name: it.position if it else 0 if name in lost else None for name, it in snapshots.items()}
        kept = {part: host.positions[part] for part in parts.values() if part not in snapshots}
        offset, starts = plan_resumption(checkpoint, positions | kept, earliest)
        self._starts |= starts
        for name, part in parts.items():
            if part not in kept:
                await host.open(part, snapshots[part], 0 if snapshots[part] else starts[part], place.partition, name)
                self._wiring.made_progress()
        host.unsaved.update(lost)
        for name in set(checkpoint.models if checkpoint else ()) - set(parts.values()):
            if partition_in(name) is None:
                host.not_served.add(name)
                message = "model %(model)r is stored but not served here, so its cases become dead letters"
                log.warning("not_served", message, model=name)
        self._seek(place, offset, earliest)

    def _seek(self, place: TopicPartition, offset: int, earliest: int) -> None:
        if offset < earliest:
            lost = f"offsets {offset} to {earliest - 1} of {place.topic} partition {place.partition}"
            if not self._wiring.skip_lost_cases:
                raise BeliefstreamError(
                    f"retention has removed {lost} before they were learned. What was learned is kept. Raise the "
                    "topic's retention, then start with --skip-lost-cases to go on from the oldest case that is left"
                )
            message = f"going on without {lost}, which retention has removed"  # a topic's name has no `%`
            log.warning("cases_lost", message, partition=place.partition, start=offset, stop=earliest)
        self.offsets[place] = max(offset, earliest)
        self._consumer.seek(place, self.offsets[place])

    async def _process_some(self) -> int:
        """Return how many records there were."""
        # A home passes most of a shared model's records on, and what it keeps should still fill a batch.
        most = self._host.batch_size * (self._placement.count if self._placement.has_shared else _BATCHES_AT_ONCE)
        try:
            batches = await self._consumer.getmany(timeout_ms=100, max_records=most)
        except OffsetOutOfRangeError as error:
            await self._handle_missing(error.args[0])
            return 0
        groups = {place.partition: _by_key(records) for place, records in batches.items()}
        if any(key not in self._placement.models_by_key for by_key in groups.values() for key in by_key):
            await self._wiring.catch_up()  # another worker may just have been given that model
        if self._seen_changes != self._catalogue.changes:
            await self._follow_catalogue()
        for partition, by_key in groups.items():
            for key, records in by_key.items():
                await self._process(partition, key, records)
        count = sum(map(len, batches.values()))
        await self._advance(is_busy=count >= most)
        return count

    async def _advance(self, is_busy: bool) -> None:
        """While there is room in a batch, one partition's progress must not hide that another has stopped."""
        advanced = False
        for place in self._places:
            # The consumer's position also passes transaction markers and aborted records.
            if (position := await self._consumer.position(place)) > self.offsets[place]:
                self.offsets[place], advanced = position, True
                self.awaited.discard(place)
        if advanced and (is_busy or not self.awaited):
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
            self._seek(place, offset, earliest)

    async def _reaches(self, place: TopicPartition, offset: int) -> bool:
        """A leader that wakes from a hang answers from its old log, until it learns that it was replaced."""
        await asyncio.sleep(METADATA_AGE)
        return await end_offset(self._consumer, place) >= offset

    async def _process(self, partition: int, key: bytes | None, records: Sequence[Any]) -> None:
        """Of one partition and key."""
        host, outbox, name = self._host, self._outbox, self._placement.models_by_key.get(key or b"")
        if name is None:
            host.unknown_model_events += len(records)
            for record in records:
                outbox.add_unknown_model(record)
            return
        if (part := self._parts[partition].get(name)) is None:
            outbox.add_to_log(self._homes[name], map(moved, records))  # clients hash keys differently
            return
        events = None if self._catalogue.known[name].is_shared else plain_events(records)
        if events is None:
            events = [event for record in records if (event := await self._staying(record, name))]
        if events := events[bisect_left(events, self._starts[part], key=attrgetter("position")) :]:
            if (stamp := records[0].timestamp or 0) > 0:
                host.note_arrival(part, events[-1].position + 1, stamp / 1000)
            outbox.add_outcomes(name.encode(), await host.process(part, events, as_text=True), records)

    async def _staying(self, record: Any, name: str) -> Event | None:
        """The record's event, unless it has to move on to another part of its model."""
        spec, event = self._catalogue.known[name], event_of(record)
        if event is None:
            self._order_parts.add(record)
        elif isinstance(event.payload, Order):
            return await self._order_in(record, event, name)
        elif spec.is_shared:
            there = self._placement.place_of(spec, record.partition, event)
            if there != record.partition:
                self._outbox.add_to_log(there, [moved(record)])
                return None
        return event

    async def _order_in(self, record: Any, event: Event, name: str) -> Event:
        """A home passes a new network on among the cases that it moves, so each case meets the same one anywhere."""
        if not payload_bytes(event.payload):
            event = await self._order_parts.with_body(record, self._wiring.cluster.consumer)
        if is_put(body := payload_bytes(event.payload)) and record.partition == self._homes[name]:
            for partition in self._placement.neighbours(name, record.partition):
                await self._order(name, partition, body)
        return event

    async def _share(self) -> None:
        """The last session's shares may not have been stored, so this one starts by sending all.

        They go ahead of the batch's moved cases, so that behind a backlog no part but the home starts from the prior.
        """
        if not self._placement.has_shared:
            return
        again, self._has_shared, size = not self._has_shared, True, 0
        for partition, name, part in self._placement:
            if neighbours := self._placement.neighbours(name, partition):
                ask = partial(
                    Processor.shares, me=partition, neighbours=neighbours, reporting=part != name, again=again
                )
                for there, share in (await self._host.inspect(part, ask)).items():
                    await self._order(name, there, body := share.to_bytes(), ahead=True)
                    size += len(body)
        self._shares.wrote(size)

    async def _start_sending(self) -> None:
        """One batch's output travels while the next is processed."""
        if self._outbox:
            await self._finish_sending()
            self._sending = self._outbox.send()

    async def _finish_sending(self) -> None:
        if self._sending:
            await self._sending
            self._sending = None

    async def _start_saving(self) -> None:
        """What is new travels while the next batches are processed."""
        await self._finish_saving()
        if news := await self._saver.take(self._parts, self.offsets):
            self._saving = asyncio.ensure_future(self._saver.store(news, self._sending))
            self._saves.wrote(sum(len(it.data) for snapshots in news.snapshots.values() for it in snapshots))

    async def _finish_saving(self) -> None:
        if self._saving:
            await self._saving
            self._saving = None

    async def _save(self) -> None:
        await self._start_saving()
        await self._finish_sending()
        await self._finish_saving()


def _by_key(records: Sequence[Any]) -> dict[bytes | None, list[Any]]:
    groups: defaultdict[bytes | None, list[Any]] = defaultdict(list)
    for key, run in groupby(records, attrgetter("key")):
        groups[key] += run
    return groups
