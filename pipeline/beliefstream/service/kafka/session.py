"""A worker's time with one set of partitions, from recovery to the next rebalance.

The order of writes is what makes each case count once. Each step waits for the broker's
acknowledgement of the step before, and any failure ends the worker:

1. results, dead letters, and events moved to their model's partition;
2. the snapshot of each model that changed, which names its offset;
3. each partition's checkpoint;
4. consumer offsets, which only serve to show the lag.

Later batches are processed meanwhile. Results may repeat after a crash, but no case is learned
twice. Partition stats need no place in that order: each describes a prefix of its sender's log,
which stays true whatever happens to the sender.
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
from beliefstream.service.kafka.backlog import MAX_BACKLOG_BYTES, Backlog
from beliefstream.service.kafka.case_records import is_command, moved
from beliefstream.service.kafka.changelog import Changelog, read_compacted_topic
from beliefstream.service.kafka.checkpoint import plan_resumption
from beliefstream.service.kafka.context import WorkerContext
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
from beliefstream.stream.commands import CutMarker
from beliefstream.stream.events import Event

log = StructuredLogger("beliefstream.runtime.kafka.session")

# A young model changes quickly, so partition stats are also sent whenever the session's events have
# grown by this factor.
_STATS_GROWTH = 1.25
# How many of the engine's batches a model takes at once when it is behind. More would gain little,
# and their results take memory.
_BATCHES_AT_ONCE = 2
# In seconds.
_IDLE_WAIT = 0.1


class _Batch(NamedTuple):
    """Records of one model on one partition, and the events in them that are yet to process."""

    records: Sequence[Any]
    events: Sequence[Event]


class Session:
    """Fetches, processes and saves for one assignment of partitions. Call `recover`, then `run`.

    In its methods `name` is a model's name, and `part` is the name under which the host keeps that
    model on one partition. At the model's home partition the two are the same.
    """

    def __init__(self, context: WorkerContext, consumer: Any, partitions: Sequence[int]) -> None:
        self._context = context
        self._host = context.host
        self._topics = context.topics
        self._consumer = consumer
        self._topic_partitions = [
            TopicPartition(self._topics.cases, partition) for partition in partitions
        ]
        self._catalogue = context.host.catalogue
        self._catalogue_changes_seen = -1
        self._placement = Placement(
            self._catalogue, context.partition_counts[self._topics.cases], partitions
        )
        self._homes = self._placement.homes
        # By partition and then by model, the name of the part that is kept there.
        self._parts = self._placement.parts
        # For each model, the revision of the last network that this session wrote to its log.
        self._revisions_sent: dict[str, int] = {}
        # Held for each round of `run`, and for good once the session settles.
        self._processing = asyncio.Lock()
        self.fetcher = Fetcher(context, consumer)
        self._backlog = Backlog()
        self._batches = Batches(context.host)
        # For each part, what is left of a batch that ran out of time.
        self._unfinished: dict[str, _Batch] = {}
        # For each part, the offset below which its records were processed before this session.
        self._start_offsets: dict[str, int] = {}
        # The writes under way: step 1 of the order above, and steps 2 to 4.
        self._sending: asyncio.Future[Any] | None = None
        self._saving: asyncio.Future[None] | None = None
        self._outbox = Outbox(context)
        self._snapshot_pace = Pace()
        self._stats_pace = Pace(_STATS_GROWTH)
        self._forwarder = Forwarder(context, consumer, self._placement, self._outbox)
        self._saver: Saver  # made by `recover`
        #: Only the session that owns `READING_PARTITION` has one, and only if topics are mapped.
        self.relay: Relay | None = None

    def waiting_on(self, partition: int) -> dict[str, int]:
        """For each model on a partition, how many of its records are fetched but not processed."""
        return {name: self._backlog.count(partition, name) for name in self._parts[partition]}

    async def recover(self) -> None:
        """Read the changelog, open the models of this session's partitions, and seek in their logs.

        A model is not reloaded if the host still has it from the last session, and no other worker
        has advanced it since.
        """
        context = self._context
        self._placement.update()
        self._host.close_all(but={part for _, _, part in self._placement})
        if not self._topic_partitions:
            return
        self._consumer.assign(self._topic_partitions)
        async with context.cluster.consumer() as reader:
            changelog_partitions = [
                TopicPartition(self._topics.changelog, topic_partition.partition)
                for topic_partition in self._topic_partitions
            ]
            contents = await read_compacted_topic(
                reader, changelog_partitions, context.made_progress
            )
            recovery = Recovery(
                topics=self._topics,
                partition_counts=context.partition_counts,
                reader=reader,
                progress=self._consumer,
                made_progress=context.made_progress,
                recover_lost_models=context.recover_lost_models,
            )
            checkpoints = {}
            for topic_partition in self._topic_partitions:
                partition = topic_partition.partition
                parts = list(self._parts[partition].values())
                stored = await recovery.find(
                    contents, partition, parts, in_memory=self._host.positions
                )
                checkpoints[partition] = stored.checkpoint
                await self._resume(topic_partition, stored)
        changelog = Changelog(contents, context.write_changelog)
        self._saver = Saver(context, self._consumer, changelog, checkpoints)
        await self._save()
        self._snapshot_pace = Pace()  # the first batch is saved at once
        has_reading_partition = any(
            topic_partition.partition == READING_PARTITION
            for topic_partition in self._topic_partitions
        )
        if context.sources and has_reading_partition:
            self.relay = Relay(
                context,
                context.sources,
                stored=contents.values.get,
                store=partial(changelog.store, READING_PARTITION),
            )

    async def run(self, stopping: asyncio.Event) -> None:
        """Process until `stopping` is set, and then write a last snapshot."""
        if not self._topic_partitions:
            await stopping.wait()
        try:
            while not stopping.is_set():
                async with self._processing:
                    await self._fetch()
                    record_count = await self._process_some(stopping)
                    await self._send_stats_if_due(record_count)
                    await self._start_sending()
                    await self._save_if_due(record_count)
            await self._batches.come_to_rest()
            await self._save()
        finally:
            await self._batches.cancel()
            writes = [write for write in (self._saving, self._sending) if write]
            for write in writes:
                write.cancel()
            await asyncio.gather(*writes, return_exceptions=True)

    async def settle(self) -> None:
        """Stop processing, and return once every outcome is stored.

        The models may then be kept in memory for the next session.
        """
        await self._processing.acquire()
        await self._batches.wait_for_all()
        await self._start_sending()
        await self._finish_sending()

    async def _send_stats_if_due(self, new_records: int) -> None:
        if self._stats_pace.is_due(self._context.snapshot_interval, new_records):
            free = self._host.positions.keys() - self._batches.busy
            size = await self._forwarder.send_stats(free)
            self._stats_pace.wrote(size)

    async def _save_if_due(self, new_records: int) -> None:
        """Start to save all models if it is time, or else those that missed their last snapshot."""
        if self._saving and self._saving.done():
            await self._finish_saving()  # raises if the write failed
        if self._snapshot_pace.is_due(self._host.snapshot_pause, new_records):
            await self._start_saving()
            return
        owed = self._batches.owed
        if owed:
            await self._forwarder.send_stats(owed)
            await self._start_saving(only=owed)

    async def _follow_catalogue(self) -> None:
        """Open each model that is new, and write each new network to its model's log."""
        self._catalogue_changes_seen = self._catalogue.changes
        self._placement.update()
        for partition, name, part in self._placement:
            put = self._catalogue.known[name].put
            topic_partition = TopicPartition(self._topics.cases, partition)
            if part not in self._host.positions:
                offset = self.fetcher.offsets[topic_partition]
                self._start_offsets[part] = offset
                await self._host.open(part, None, offset, partition, name)
            elif put and part == name:  # the home passes the command on to the other parts
                latest = max(self._host.revisions[name], self._revisions_sent.get(name, 0))
                if put.revision > latest:
                    self._revisions_sent[name] = put.revision
                    await self._forwarder.send_command(name, partition, put.to_bytes())

    async def _resume(self, topic_partition: TopicPartition, stored: RecoveredState) -> None:
        """Open the models of one partition, and seek to the first record that any of them needs."""
        checkpoint, snapshots, lost = stored
        host = self._host
        parts = self._parts[topic_partition.partition]
        if checkpoint and checkpoint.offset:
            require_same_topic(topic_partition.topic, checkpoint.topic_id, self._context.topic_id)
        earliest = await first_offset(self._consumer, topic_partition)
        # Recovery leaves out the snapshot of a part that is up to date in memory.
        kept = {part: host.positions[part] for part in parts.values() if part not in snapshots}
        offset, starts = plan_resumption(checkpoint, stored.positions() | kept, earliest)
        self._start_offsets |= starts
        for name, part in parts.items():
            if part not in kept:
                snapshot = snapshots[part]
                least_position = 0 if snapshot else starts[part]
                await host.open(part, snapshot, least_position, topic_partition.partition, name)
                self._context.made_progress()
        host.unsaved.update(lost)
        if checkpoint:
            self._note_not_served(set(checkpoint.models) - set(parts.values()))
        self.fetcher.seek(topic_partition, offset, earliest)

    def _note_not_served(self, names: Collection[str]) -> None:
        """Warn of models that the changelog holds, and for which this worker has no network."""
        for name in names:
            if partition_in(name) is None:
                self._host.not_served.add(name)
                message = (
                    "model %(model)r is stored but not served here, so its cases become dead "
                    "letters"
                )
                log.warning("not_served", message, model=name)

    async def _fetch(self) -> None:
        """Add the next records to the backlog, from the partitions on which it has room."""
        has_work = any(
            self._parts[partition][name] not in self._batches.busy
            for partition, name in self._backlog.waiting()
        )
        if not has_work:
            await self._batches.wait_for_one(_IDLE_WAIT)
        with_room = [
            topic_partition
            for topic_partition in self._topic_partitions
            if self._has_room(topic_partition.partition)
        ]
        wait = 0.0 if has_work or self._batches.busy else _IDLE_WAIT
        fetched = await self.fetcher.fetch(with_room, wait)
        keys = (key for by_key in fetched.values() for key in by_key)
        if any(key not in self._placement.models_by_key for key in keys):
            await self._context.catch_up()  # another worker may just have been given that model
        if self._catalogue_changes_seen != self._catalogue.changes:
            await self._follow_catalogue()
        for partition, by_key in fetched.items():
            for key, records in by_key.items():
                self._route(partition, key, records)
        await self.fetcher.advance()

    def _has_room(self, partition: int) -> bool:
        """Whether more records should be fetched from a partition.

        With several models, reading far ahead keeps a slow one from holding up the others. A model
        that has the service to itself needs only its next batch.
        """
        if len(self._catalogue.known) > 1:
            return self._backlog.bytes_on(partition) < MAX_BACKLOG_BYTES / len(
                self._topic_partitions
            )
        return all(
            count < self._records_at_once(partition, name)
            for name, count in self.waiting_on(partition).items()
        )

    def _records_at_once(self, partition: int, name: str) -> int:
        """How many records to take from a model's queue for one turn."""
        # A home passes most of a shared model's records on, and the rest should still fill a batch.
        is_shared = self._catalogue.known[name].is_shared
        batches = self._placement.count if is_shared else _BATCHES_AT_ONCE
        return batches * self._host.batch_size(self._parts[partition][name])

    def _route(self, partition: int, key: bytes | None, records: Sequence[Any]) -> None:
        """Put one key's records in the backlog, or else send them home or to the dead letters."""
        name = self._placement.models_by_key.get(key or b"")
        if name is None:
            self._host.unknown_model_events += len(records)
            for record in records:
                self._outbox.add_unknown_model(record)
        elif name in self._parts[partition]:
            self._backlog.add(partition, name, records)
        else:
            # Clients hash keys differently, so a case may arrive away from its model's home.
            # A command here was for a part that the model no longer has.
            cases = [moved(record) for record in records if not is_command(record)]
            self._outbox.add_to_log(self._homes[name], cases)

    async def _process_some(self, stopping: asyncio.Event) -> int:
        """Start a batch for each free model with records waiting. Return the number of records."""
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
        events = await self._forwarder.events_that_stay(name, records)
        new_events = _events_from(self._start_offsets[part], events)
        arrival_ms = records[0].timestamp or 0
        if new_events and arrival_ms > 0:
            self._host.note_arrival(part, new_events[-1].position + 1, arrival_ms / 1000)
        return _Batch(records, new_events)

    async def _process(self, partition: int, name: str, batch: _Batch) -> None:
        """Have the model process a batch, and put the outcomes in the outbox.

        Events that it has no time for are left for its next turn.
        """
        part = self._parts[partition][name]
        (records, events) = batch
        if events:
            outcomes = await self._host.process(part, events, seconds=BATCH_TIME)
            self._outbox.add_outcomes(name.encode(), outcomes, records)
        left = _events_from(self._host.positions[part], events)
        if left:
            self._unfinished[part] = _Batch(records, left)
            next_offset = left[0].position
        else:
            next_offset = records[-1].offset + 1
        self._backlog.remove_before(partition, name, next_offset)
        # As in `Fetcher.advance`, a model that keeps up must not hide that a partition has stopped.
        if self._backlog.count(partition, name) or not self.fetcher.awaited:
            self._context.made_progress()

    async def _start_sending(self) -> None:
        """Start to send the outbox, once the last send has ended. Processing goes on meanwhile."""
        if self._outbox:
            await self._finish_sending()
            self._sending = self._outbox.send()

    async def _finish_sending(self) -> None:
        if self._sending:
            await self._sending
            self._sending = None

    async def _start_saving(self, only: Collection[str] | None = None) -> None:
        """Take snapshots and checkpoints, and start to store them. Processing goes on meanwhile.

        Saving `only` some models does not put off the next regular save.
        """

        async def snapshot_of(name: str) -> PendingSnapshot | None:
            return await self._batches.snapshot(name) if only is None or name in only else None

        await self._finish_saving()
        unsaved = await self._saver.take(self._parts, self._processed_offsets(), snapshot_of)
        if unsaved is None:
            return
        size = 0
        for partition, snapshots in unsaved.snapshots.items():
            for snapshot in snapshots:
                size += len(snapshot.data)
                if snapshot.cut_slots:
                    marker = CutMarker(slots=list(snapshot.cut_slots))
                    await self._forwarder.send_command(snapshot.model, partition, marker.to_bytes())
        await self._start_sending()  # all that the snapshots cover must be on its way
        self._saving = asyncio.ensure_future(
            self._saver.store(unsaved, outcomes_stored=self._sending)
        )
        if only is None:
            self._snapshot_pace.wrote(size)

    def _processed_offsets(self) -> dict[TopicPartition, int]:
        """For each partition, the offset below which every record is processed."""
        offsets = {}
        for topic_partition, fetched in self.fetcher.offsets.items():
            oldest_waiting = self._backlog.oldest_offset(topic_partition.partition)
            offsets[topic_partition] = fetched if oldest_waiting is None else oldest_waiting
        return offsets

    async def _finish_saving(self) -> None:
        if self._saving:
            await self._saving
            self._saving = None

    async def _save(self) -> None:
        """Save all models, and wait until everything is stored."""
        await self._start_saving()
        await self._finish_sending()
        await self._finish_saving()


def _events_from(position: int, events: Sequence[Event]) -> Sequence[Event]:
    """The events at `position` or later."""
    first = bisect_left(events, position, key=attrgetter("position"))
    return events[first:]
