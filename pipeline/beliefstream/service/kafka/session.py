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
from collections.abc import Collection, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

from aiokafka import TopicPartition

from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.service.batches import BATCH_TIME, Batches
from beliefstream.service.catalogue import partition_in
from beliefstream.service.host import PendingSnapshot
from beliefstream.service.kafka.backlog import MOST_BYTES, Backlog
from beliefstream.service.kafka.case_records import is_command, moved
from beliefstream.service.kafka.changelog import Changelog, read_table
from beliefstream.service.kafka.checkpoint import plan_resumption
from beliefstream.service.kafka.fetching import Fetcher
from beliefstream.service.kafka.forwarding import Forwarder
from beliefstream.service.kafka.outbox import Outbox
from beliefstream.service.kafka.pace import Pace
from beliefstream.service.kafka.placement import Placement
from beliefstream.service.kafka.records import first_offset
from beliefstream.service.kafka.recovery import RecoveredState, Recovery
from beliefstream.service.kafka.relay import Relay
from beliefstream.service.kafka.saving import Saver
from beliefstream.service.kafka.sources import READING_PARTITION
from beliefstream.service.kafka.topic_ids import require_same_topic
from beliefstream.service.kafka.wiring import WorkerContext
from beliefstream.stream.commands import CutMarker
from beliefstream.stream.events import Event

log = StructuredLogger("beliefstream.runtime.kafka.session")

# A young model changes quickly, so its parts share before their time.
_GROWTH_PER_SHARE = 1.25
# Behind a backlog. More would gain little, and their results take memory.
_BATCHES_AT_ONCE = 2
_IDLE_WAIT = 0.1


class _Batch(NamedTuple):
    """Records of one model on one partition, and the events among them that it has yet to process there."""

    records: Sequence[Any]
    events: Sequence[Event]


class Session:
    def __init__(self, wiring: WorkerContext, consumer: Any, partitions: Sequence[int]) -> None:
        self._wiring = wiring
        self._host = wiring.host
        self._topics = wiring.topics
        self._consumer = consumer
        self._places = [TopicPartition(self._topics.cases, partition) for partition in partitions]
        self._catalogue = wiring.host.catalogue
        self._seen_changes = -1
        self._placement = Placement(
            self._catalogue, wiring.partition_counts[self._topics.cases], partitions
        )
        self._homes = self._placement.homes
        self._parts = self._placement.parts
        self._ordered: dict[str, int] = {}
        self._processing = asyncio.Lock()
        self.fetcher = Fetcher(wiring, consumer)
        self._backlog = Backlog()
        self._batches = Batches(wiring.host)
        self._unfinished: dict[str, _Batch] = {}
        self._starts: dict[str, int] = {}
        self._sending: asyncio.Future[Any] | None = None
        self._saving: asyncio.Future[None] | None = None
        self._outbox = Outbox(wiring)
        self._saves = Pace()
        self._shares = Pace(_GROWTH_PER_SHARE)
        self._courier = Forwarder(wiring, consumer, self._placement, self._outbox)
        self._saver: Saver
        self.relay: Relay | None = None

    def waiting_on(self, partition: int) -> dict[str, int]:
        """For each model there, how many of its records are fetched and not yet processed."""
        return {name: self._backlog.count(partition, name) for name in self._parts[partition]}

    async def recover(self) -> None:
        """Models that the host still has from the last session, and that no one else has advanced, are not reloaded."""
        wiring = self._wiring
        self._placement.update()
        self._host.close_all(but={part for _, _, part in self._placement})
        if not self._places:
            return
        self._consumer.assign(self._places)
        async with wiring.cluster.consumer() as reader:
            places = [
                TopicPartition(self._topics.changelog, place.partition) for place in self._places
            ]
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
            self.relay = Relay(
                wiring,
                wiring.sources,
                table.values.get,
                partial(changelog.store, READING_PARTITION),
            )

    async def run(self, stopping: asyncio.Event) -> None:
        """Process until `stopping` is set, and then write a last snapshot."""
        if not self._places:
            await stopping.wait()
        try:
            while not stopping.is_set():
                async with self._processing:
                    await self._fetch()
                    count = await self._process_some(stopping)
                    if self._shares.is_due(self._wiring.snapshot_interval, count):
                        free = self._host.positions.keys() - self._batches.busy
                        self._shares.wrote(await self._courier.share(free))
                    await self._start_sending()
                    if self._saving and self._saving.done():
                        await self._finish_saving()
                    if self._saves.is_due(self._host.snapshot_pause, count):
                        await self._start_saving()
                    elif owed := self._batches.owed:
                        await self._courier.share(owed)
                        await self._start_saving(only=owed)
            await self._batches.come_to_rest()
            await self._save()
        finally:
            await self._batches.cancel()
            writes = [it for it in (self._saving, self._sending) if it]
            for write in writes:
                write.cancel()
            await asyncio.gather(*writes, return_exceptions=True)

    async def settle(self) -> None:
        """Process no more, and return once every outcome is stored. The models may then outlast this session."""
        await self._processing.acquire()
        await self._batches.wait_for_all()
        await self._start_sending()
        await self._finish_sending()

    async def _follow_catalogue(self) -> None:
        """Open the models that are new, and order a new network in the log of each that has not had it."""
        self._seen_changes = self._catalogue.changes
        self._placement.update()
        for partition, name, part in self._placement:
            put = self._catalogue.known[name].put
            place = TopicPartition(self._topics.cases, partition)
            if part not in self._host.positions:
                self._starts[part] = self.fetcher.offsets[place]
                await self._host.open(part, None, self.fetcher.offsets[place], partition, name)
            elif (
                put
                and part == name
                and put.revision > max(self._host.revisions[name], self._ordered.get(name, 0))
            ):
                self._ordered[name] = put.revision
                await self._courier.order(name, partition, put.to_bytes())

    async def _resume(self, place: TopicPartition, stored: RecoveredState) -> None:
        checkpoint, snapshots, lost = stored
        host = self._host
        parts = self._parts[place.partition]
        if checkpoint and checkpoint.offset:
            require_same_topic(place.topic, checkpoint.topic_id, self._wiring.topic_id)
        earliest = await first_offset(self._consumer, place)
        positions = {
            name: it.position if it else 0 if name in lost else None
            for name, it in snapshots.items()
        }
        kept = {part: host.positions[part] for part in parts.values() if part not in snapshots}
        offset, starts = plan_resumption(checkpoint, positions | kept, earliest)
        self._starts |= starts
        for name, part in parts.items():
            if part not in kept:
                await host.open(
                    part,
                    snapshots[part],
                    0 if snapshots[part] else starts[part],
                    place.partition,
                    name,
                )
                self._wiring.made_progress()
        host.unsaved.update(lost)
        for name in set(checkpoint.models if checkpoint else ()) - set(parts.values()):
            if partition_in(name) is None:
                host.not_served.add(name)
                message = "model %(model)r is stored but not served here, so its cases become dead letters"
                log.warning("not_served", message, model=name)
        self.fetcher.seek(place, offset, earliest)

    async def _fetch(self) -> None:
        """Add the next records to the backlog, from the partitions on which it has room."""
        has_work = any(
            self._parts[at][name] not in self._batches.busy for at, name in self._backlog.waiting()
        )
        if not has_work:
            await self._batches.wait_for_one(_IDLE_WAIT)
        places = [place for place in self._places if self._has_room(place.partition)]
        wait = 0.0 if has_work or self._batches.busy else _IDLE_WAIT
        groups = await self.fetcher.fetch(places, wait)
        if any(
            key not in self._placement.models_by_key for by_key in groups.values() for key in by_key
        ):
            await self._wiring.catch_up()  # another worker may just have been given that model
        if self._seen_changes != self._catalogue.changes:
            await self._follow_catalogue()
        for partition, by_key in groups.items():
            for key, records in by_key.items():
                self._sort(partition, key, records)
        await self.fetcher.advance()

    def _has_room(self, partition: int) -> bool:
        """A model that has the service to itself is in no other's way, so it needs only its next batch."""
        if len(self._catalogue.known) > 1:
            return self._backlog.bytes_on(partition) < MOST_BYTES / len(self._places)
        return all(
            count < self._records_at_once(partition, name)
            for name, count in self.waiting_on(partition).items()
        )

    def _records_at_once(self, partition: int, name: str) -> int:
        # A home passes most of a shared model's records on, and what it keeps should still fill a batch.
        batches = (
            self._placement.count if self._catalogue.known[name].is_shared else _BATCHES_AT_ONCE
        )
        return batches * self._host.batch_size(self._parts[partition][name])

    def _sort(self, partition: int, key: bytes | None, records: Sequence[Any]) -> None:
        """Queue the records of one partition and key for their model, if it is learned there."""
        name = self._placement.models_by_key.get(key or b"")
        if name is None:
            self._host.unknown_model_events += len(records)
            for record in records:
                self._outbox.add_unknown_model(record)
        elif name in self._parts[partition]:
            self._backlog.add(partition, name, records)
        else:
            # Clients hash keys differently. An order here was for a part that the model no longer has.
            self._outbox.add_to_log(
                self._homes[name], [moved(it) for it in records if not is_command(it)]
            )

    async def _process_some(self, stopping: asyncio.Event) -> int:
        """Give a batch to each model that has records waiting and is free. Return how many records they have."""
        count = 0
        for partition, name in self._backlog.waiting():
            part = self._parts[partition][name]
            if part not in self._batches.busy and not stopping.is_set():
                batch = self._unfinished.pop(part, None) or await self._next_batch(partition, name)
                count += len(batch.records)
                await self._batches.start(part, self._process(partition, name, batch))
        self._batches.collect()
        return count

    async def _next_batch(self, partition: int, name: str) -> _Batch:
        part = self._parts[partition][name]
        records = self._backlog.first(partition, name, self._records_at_once(partition, name))
        new = _from(self._starts[part], await self._courier.events_that_stay(name, records))
        if new and (stamp := records[0].timestamp or 0) > 0:
            self._host.note_arrival(part, new[-1].position + 1, stamp / 1000)
        return _Batch(records, new)

    async def _process(self, partition: int, name: str, batch: _Batch) -> None:
        """What the model has no time for is left for its next turn."""
        part = self._parts[partition][name]
        (records, events) = batch
        if events:
            outcomes = await self._host.process(part, events, as_text=True, seconds=BATCH_TIME)
            self._outbox.add_outcomes(name.encode(), outcomes, records)
        left = _from(self._host.positions[part], events)
        if left:
            self._unfinished[part] = _Batch(records, left)
        self._backlog.remove_before(
            partition, name, left[0].position if left else records[-1].offset + 1
        )
        if (
            self._backlog.count(partition, name) or not self.fetcher.awaited
        ):  # as in `Fetcher.advance`
            self._wiring.made_progress()

    async def _start_sending(self) -> None:
        """One batch's output travels while the next is processed."""
        if self._outbox:
            await self._finish_sending()
            self._sending = self._outbox.send()

    async def _finish_sending(self) -> None:
        if self._sending:
            await self._sending
            self._sending = None

    async def _start_saving(self, only: Collection[str] | None = None) -> None:
        """What is new travels while the next batches are processed. Saving `only` some models leaves the pace alone."""

        async def snapshot_of(name: str) -> PendingSnapshot | None:
            return await self._batches.snapshot(name) if only is None or name in only else None

        await self._finish_saving()
        news = await self._saver.take(self._parts, self._processed(), snapshot_of)
        if news is None:
            return
        snapshots = [(partition, it) for partition, taken in news.snapshots.items() for it in taken]
        for partition, snapshot in snapshots:
            if snapshot.cut_slots:
                await self._courier.order(
                    snapshot.model, partition, CutMarker(slots=list(snapshot.cut_slots)).to_bytes()
                )
        await self._start_sending()  # all that the snapshots cover must be on its way
        self._saving = asyncio.ensure_future(self._saver.store(news, self._sending))
        if only is None:
            self._saves.wrote(sum(len(it.data) for _, it in snapshots))

    def _processed(self) -> dict[TopicPartition, int]:
        """For each partition, the offset below which every record is processed."""
        oldest = {
            place: self._backlog.oldest_offset(place.partition) for place in self.fetcher.offsets
        }
        return {
            place: self.fetcher.offsets[place] if offset is None else offset
            for place, offset in oldest.items()
        }

    async def _finish_saving(self) -> None:
        if self._saving:
            await self._saving
            self._saving = None

    async def _save(self) -> None:
        await self._start_saving()
        await self._finish_sending()
        await self._finish_saving()


def _from(position: int, events: Sequence[Event]) -> Sequence[Event]:
    return events[bisect_left(events, position, key=attrgetter("position")) :]
