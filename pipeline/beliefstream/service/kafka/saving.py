"""Stores a session's snapshots, checkpoints and offsets, in the order that session.py gives."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from beliefstream.service.host import PendingSnapshot
from beliefstream.service.kafka.changelog import Changelog
from beliefstream.service.kafka.checkpoint import Checkpoint
from beliefstream.service.kafka.chunks import records_of
from beliefstream.service.kafka.context import WorkerContext
from beliefstream.service.kafka.records import Outgoing, send_in_order
from beliefstream.service.kafka.topics import history_key, snapshot_key

# In seconds. Committed offsets only show the lag, so a commit that fails is no error.
_COMMIT_TIMEOUT = 2

#: Takes the snapshot of the named model or part, or gives None to leave it out this time.
TakeSnapshot = Callable[[str], Awaitable[PendingSnapshot | None]]


class UnsavedState(NamedTuple):
    """What is not yet stored, by partition, as it was between two batches."""

    snapshots: dict[int, list[PendingSnapshot]]
    checkpoints: dict[int, Checkpoint]
    offsets: dict[TopicPartition, int]


class Saver:
    """Saves in two steps: `take` copies the state between batches, and `store` writes it.

    Each `store` must have ended before the next `take`.
    """

    def __init__(
        self,
        context: WorkerContext,
        consumer: Any,
        changelog: Changelog,
        checkpoints: Mapping[int, Checkpoint | None],
    ) -> None:
        self._context = context
        self._host = context.host
        self._consumer = consumer
        self._changelog = changelog
        # For each partition, the last checkpoint that was stored.
        self._checkpoints = dict(checkpoints)
        # For each model, an offset below which its last snapshot has all of its events.
        self._covered: dict[str, int] = {}

    async def take(
        self,
        parts: Mapping[int, Mapping[str, str]],
        offsets: Mapping[TopicPartition, int],
        take_snapshot: TakeSnapshot,
    ) -> UnsavedState | None:
        """Collect the snapshots and checkpoints that are to be stored, or None if there are none.

        `parts` has, by partition and then by model, the name of the part that is kept there.
        `offsets` are those below which every record is processed.
        """
        unsaved = UnsavedState(snapshots={}, checkpoints={}, offsets={})
        for topic_partition, processed in offsets.items():
            partition = topic_partition.partition
            names = parts[partition].values()
            previous = self._checkpoints[partition]
            snapshots, offset = await self._take_snapshots(
                names, processed, previous, take_snapshot
            )
            if snapshots:
                unsaved.snapshots[partition] = snapshots
            unsaved.offsets[topic_partition] = offset
            checkpoint = self._next_checkpoint(previous, offset, names, snapshots)
            if checkpoint != previous:
                unsaved.checkpoints[partition] = checkpoint
        return unsaved if unsaved.snapshots or unsaved.checkpoints else None

    async def store(self, unsaved: UnsavedState, outcomes_stored: Awaitable[object] | None) -> None:
        """Wait for the outcomes, then store the snapshots, the checkpoints and the offsets."""
        if outcomes_stored:
            await outcomes_stored
        snapshot_writes = [
            self._store_snapshots(partition, snapshots)
            for partition, snapshots in unsaved.snapshots.items()
        ]
        await asyncio.gather(*snapshot_writes)
        checkpoint_writes = [
            self._store_checkpoint(partition, checkpoint)
            for partition, checkpoint in unsaved.checkpoints.items()
        ]
        await asyncio.gather(*checkpoint_writes)
        if unsaved.checkpoints:
            with suppress(KafkaError, TimeoutError):
                await asyncio.wait_for(self._consumer.commit(unsaved.offsets), _COMMIT_TIMEOUT)

    async def _take_snapshots(
        self,
        names: Iterable[str],
        processed: int,
        previous: Checkpoint | None,
        take_snapshot: TakeSnapshot,
    ) -> tuple[list[PendingSnapshot], int]:
        """Take snapshots of one partition's changed models.

        Return them, and the offset below which every event will be in a snapshot.
        """
        snapshots = []
        offset = processed
        for name in names:
            if name not in self._host.unsaved:
                self._covered[name] = processed
                continue
            snapshot = await take_snapshot(name)
            if snapshot:
                snapshots.append(snapshot)
                self._covered[name] = processed
            else:
                # The checkpoint must not pass events that no snapshot has.
                previous_offset = previous.offset if previous else 0
                offset = min(offset, self._covered.get(name, previous_offset))
        return snapshots, offset

    def _next_checkpoint(
        self,
        previous: Checkpoint | None,
        offset: int,
        names: Iterable[str],
        snapshots: Sequence[PendingSnapshot],
    ) -> Checkpoint:
        """A partition's checkpoint for when these snapshots are stored."""
        # Models that are not served now keep their entry.
        positions = dict(previous.models) if previous else {}
        saved = self._host.saved
        positions |= {name: saved[name] for name in names if name in saved}
        positions |= {snapshot.model: snapshot.position for snapshot in snapshots}
        return Checkpoint(offset=offset, models=positions, topic_id=self._context.topic_id)

    async def _store_snapshots(self, partition: int, snapshots: Sequence[PendingSnapshot]) -> None:
        """Store the copies for the history, and then the snapshots in the changelog."""
        history = self._context.topics.history
        history_partition = partition % self._context.partition_counts[history]
        # In one call, as many senders that wait for one partition at once time each other out.
        await send_in_order(
            self._context.producer, history, history_partition, _history_records(snapshots)
        )
        values = {snapshot_key(snapshot.model): snapshot.data for snapshot in snapshots}
        await self._changelog.store(partition, values)
        for snapshot in snapshots:
            self._host.saved[snapshot.model] = snapshot.position

    async def _store_checkpoint(self, partition: int, checkpoint: Checkpoint) -> None:
        value = checkpoint.model_dump_json().encode()
        await self._changelog.store(partition, {Checkpoint.key(partition): value})
        self._checkpoints[partition] = checkpoint


def _history_records(snapshots: Sequence[PendingSnapshot]) -> Iterator[Outgoing]:
    for snapshot in snapshots:
        for slot, data in snapshot.history.items():
            yield from records_of(history_key(snapshot.model, slot), data, in_place=True)
