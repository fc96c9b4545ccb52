"""Finds each model's snapshot and place in the log, and notices when the changelog has lost them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from aiokafka import TopicPartition

from beliefstream.common.errors import listing
from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.service.kafka.changelog import read_table
from beliefstream.service.kafka.checkpoint import Checkpoint
from beliefstream.service.kafka.chunks import CompactedTopic
from beliefstream.service.kafka.connection.failures import patiently
from beliefstream.service.kafka.records import end_offset
from beliefstream.service.kafka.topics import Topics, model_of_history_key, snapshot_key
from beliefstream.stream.snapshot import Snapshot, SnapshotError

log = StructuredLogger("beliefstream.runtime.kafka.recovery")


class RecoveredState(NamedTuple):
    """`lost` are the models whose snapshot the changelog lacked. Theirs is the history's newest, if it has one."""

    checkpoint: Checkpoint | None
    snapshots: dict[str, Snapshot | None]
    lost: list[str]


@dataclass(frozen=True)
class Recovery:
    """`reader` may be assigned to any partition. `progress` belongs to the group that shows the lag."""

    topics: Topics
    partition_counts: Mapping[str, int]
    reader: Any
    progress: Any
    made_progress: Callable[[], None]
    recover_lost_models: bool

    async def find(
        self,
        changelog: CompactedTopic,
        partition: int,
        models: Sequence[str],
        at_hand: Mapping[str, int],
    ) -> RecoveredState:
        """No snapshot is read for a model that is `at_hand` at the checkpoint's position or later."""
        data = changelog.values.get(Checkpoint.key(partition))
        checkpoint = Checkpoint.from_bytes(data) if data else None
        expected = checkpoint.models if checkpoint else {}
        snapshots = {
            name: Snapshot.from_bytes(data)
            if (data := changelog.values.get(snapshot_key(name)))
            else None
            for name in models
            if at_hand.get(name, -1) < expected.get(name, math.inf)
            or snapshot_key(name) not in changelog.values
        }
        lost = [name for name, snapshot in snapshots.items() if snapshot is None]
        if checkpoint:
            lost = [name for name in lost if name in checkpoint.models]
        elif lost and not await self._has_learned_before(partition):
            lost = []
        if lost and not self.recover_lost_models:
            raise SnapshotError(
                f"{self.topics.changelog} has lost the snapshot of {listing(lost)}, though this application has "
                "learned before. The worker stops rather than start again from the prior. Check that the topic's "
                "cleanup.policy is compact alone. Then start once with --recover-lost-models, which takes the newest "
                "copy in the history and learns the later cases again"
            )
        return RecoveredState(
            checkpoint, snapshots | await self._from_history(partition, lost), lost
        )

    async def _has_learned_before(self, partition: int) -> bool:
        """A partition's first checkpoint is stored before any result or progress, and the two outlive the changelog."""
        topics = self.topics
        counts = self.partition_counts
        if await patiently(
            lambda: self.progress.committed(TopicPartition(topics.cases, partition))
        ):
            return True
        is_paired = (
            counts[topics.results] == counts[topics.cases]
        )  # or the results may be another partition's
        return (
            is_paired
            and await end_offset(self.reader, TopicPartition(topics.results, partition)) > 0
        )

    async def _from_history(self, partition: int, models: Sequence[str]) -> dict[str, Snapshot]:
        if not models:
            return {}
        place = TopicPartition(
            self.topics.history, partition % self.partition_counts[self.topics.history]
        )
        newest: dict[str, Snapshot] = {}
        for key, data in (
            await read_table(self.reader, [place], self.made_progress)
        ).values.items():
            name = model_of_history_key(key)
            if name in models:
                copy = Snapshot.from_bytes(data)
                newest[name] = max(copy, newest.get(name, copy), key=lambda it: it.position)
        for name in models:
            origin = "its copy in the history" if name in newest else "its prior"
            message = f"model %(model)r: its snapshot was lost, so it goes on from {origin}, at position %(position)d"
            log.warning(
                "model_recovered",
                message,
                model=name,
                position=newest[name].position if name in newest else 0,
            )
        return newest
