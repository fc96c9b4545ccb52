"""Stores a session's snapshots, checkpoints and offsets, in the order that session.py gives."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from beliefstream.service.host import PendingSnapshot
from beliefstream.service.kafka.changelog import Changelog
from beliefstream.service.kafka.checkpoint import Checkpoint
from beliefstream.service.kafka.chunks import records_of
from beliefstream.service.kafka.records import send_in_order
from beliefstream.service.kafka.topics import history_key, snapshot_key
from beliefstream.service.kafka.wiring import WorkerContext


class UnsavedState(NamedTuple):
    """What is not yet stored, by partition, as it was between two batches."""

    snapshots: dict[int, list[PendingSnapshot]]
    checkpoints: dict[int, Checkpoint]
    offsets: dict[TopicPartition, int]


class Saver:
    """Each `store` must have ended before the next `take`."""

    def __init__(
        self,
        wiring: WorkerContext,
        consumer: Any,
        changelog: Changelog,
        checkpoints: Mapping[int, Checkpoint | None],
    ) -> None:
        self._wiring = wiring
        self._host = wiring.host
        self._consumer = consumer
        self._changelog = changelog
        self._checkpoints = dict(checkpoints)
        # For each model, an offset below which its last snapshot has all of its events.
        self._covered: dict[str, int] = {}

    async def take(
        self,
        parts: Mapping[int, Mapping[str, str]],
        offsets: Mapping[TopicPartition, int],
        snapshot: Callable[[str], Awaitable[PendingSnapshot | None]],
    ) -> UnsavedState | None:
        """`offsets` are those below which every record is processed. `snapshot` gives None for a model to leave out."""
        host = self._host
        news = UnsavedState({}, {}, {})
        for place, processed in offsets.items():
            partition = place.partition
            names = parts[partition].values()
            previous = self._checkpoints[partition]
            snapshots = []
            offset = processed
            for name in names:
                if name not in host.unsaved:
                    self._covered[name] = processed
                elif taken := await snapshot(name):
                    snapshots.append(taken)
                    self._covered[name] = processed
                else:  # the checkpoint must not vouch for events that no snapshot has
                    offset = min(
                        offset, self._covered.get(name, previous.offset if previous else 0)
                    )
            if snapshots:
                news.snapshots[partition] = snapshots
            news.offsets[place] = offset
            served = {name: host.saved[name] for name in names if name in host.saved}
            served |= {it.model: it.position for it in snapshots}
            models = (previous.models if previous else {}) | served
            checkpoint = Checkpoint(offset=offset, models=models, topic_id=self._wiring.topic_id)
            if checkpoint != previous:
                news.checkpoints[partition] = checkpoint
        return news if news.snapshots or news.checkpoints else None

    async def store(self, news: UnsavedState, outcomes_stored: Awaitable[object] | None) -> None:
        if outcomes_stored:
            await outcomes_stored
        await asyncio.gather(*(self._store_models(*it) for it in news.snapshots.items()))
        await asyncio.gather(*(self._store_checkpoint(*it) for it in news.checkpoints.items()))
        if news.checkpoints:
            with suppress(KafkaError, TimeoutError):
                await asyncio.wait_for(self._consumer.commit(news.offsets), 2)

    async def _store_models(self, partition: int, snapshots: Sequence[PendingSnapshot]) -> None:
        # In one go: many senders that wait for one partition at once time each other out.
        copies = (
            record
            for it in snapshots
            for slot, data in it.history.items()
            for record in records_of(history_key(it.model, slot), data, in_place=True)
        )
        history = self._wiring.topics.history
        await send_in_order(
            self._wiring.producer,
            history,
            partition % self._wiring.partition_counts[history],
            copies,
        )
        await self._changelog.store(
            partition, {snapshot_key(it.model): it.data for it in snapshots}
        )
        for snapshot in snapshots:
            self._host.saved[snapshot.model] = snapshot.position

    async def _store_checkpoint(self, partition: int, checkpoint: Checkpoint) -> None:
        await self._changelog.store(
            partition, {Checkpoint.key(partition): checkpoint.model_dump_json().encode()}
        )
        self._checkpoints[partition] = checkpoint
