"""Finds the stored state of a partition's models, and notices when the changelog has lost it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from aiokafka import TopicPartition

from beliefstream.common.errors import listing
from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.service.kafka.changelog import read_compacted_topic
from beliefstream.service.kafka.checkpoint import Checkpoint
from beliefstream.service.kafka.chunks import CompactedTopic
from beliefstream.service.kafka.connection.failures import patiently
from beliefstream.service.kafka.records import end_offset
from beliefstream.service.kafka.topics import Topics, model_of_history_key, snapshot_key
from beliefstream.stream.snapshot import Snapshot, SnapshotError

log = StructuredLogger("beliefstream.runtime.kafka.recovery")


class RecoveredState(NamedTuple):
    """What is stored of one partition's models."""

    checkpoint: Checkpoint | None
    #: None for a model that starts from its prior. One that is up to date in memory is left out.
    snapshots: dict[str, Snapshot | None]
    #: The models whose snapshot the changelog has lost. They get the history's newest copy, if any.
    lost: list[str]

    def positions(self) -> dict[str, int | None]:
        """How far each model of `snapshots` has come in the log, or None if it is new."""
        positions: dict[str, int | None] = {}
        for name, snapshot in self.snapshots.items():
            if snapshot:
                positions[name] = snapshot.position
            elif name in self.lost:
                positions[name] = 0
            else:
                positions[name] = None
        return positions


@dataclass(frozen=True)
class Recovery:
    """Looks up models in the changelog, and in the history if the user allows that."""

    topics: Topics
    partition_counts: Mapping[str, int]
    #: A consumer that may be assigned to any partition.
    reader: Any
    #: A consumer in the group whose committed offsets show the lag.
    progress: Any
    made_progress: Callable[[], None]
    recover_lost_models: bool

    async def find(
        self,
        changelog: CompactedTopic,
        partition: int,
        models: Sequence[str],
        in_memory: Mapping[str, int],
    ) -> RecoveredState:
        """Return a partition's checkpoint, and the snapshots of these models.

        `in_memory` has the positions of the models that are open already. No snapshot is parsed
        for one that has reached the position that the checkpoint gives it.
        """
        data = changelog.values.get(Checkpoint.key(partition))
        checkpoint = Checkpoint.from_bytes(data) if data else None
        expected = checkpoint.models if checkpoint else {}
        snapshots: dict[str, Snapshot | None] = {}
        for name in models:
            data = changelog.values.get(snapshot_key(name))
            if not data:
                snapshots[name] = None
            elif in_memory.get(name, -1) < expected.get(name, math.inf):
                snapshots[name] = Snapshot.from_bytes(data)

        # A model with no snapshot is new, unless there are signs that it has been stored before.
        lost = [name for name, snapshot in snapshots.items() if snapshot is None]
        if checkpoint:
            lost = [name for name in lost if name in checkpoint.models]
        elif lost and not await self._has_learned_before(partition):
            lost = []
        if lost and not self.recover_lost_models:
            raise SnapshotError(
                f"{self.topics.changelog} has lost the snapshot of {listing(lost)}, though this "
                "application has learned before. The worker stops rather than start again from "
                "the prior. Check that the topic's cleanup.policy is compact alone. Then start "
                "once with --recover-lost-models, which takes the newest copy in the history and "
                "learns the later cases again"
            )
        copies = await self._from_history(partition, lost)
        return RecoveredState(checkpoint, snapshots | copies, lost)

    async def _has_learned_before(self, partition: int) -> bool:
        """Whether a partition that has no checkpoint must once have had one.

        Its first checkpoint is stored before any result or committed offset, and both of those
        survive the loss of the changelog.
        """
        topics = self.topics
        counts = self.partition_counts
        cases = TopicPartition(topics.cases, partition)
        committed = await patiently(lambda: self.progress.committed(cases))
        if committed:
            return True
        if counts[topics.results] != counts[topics.cases]:
            return False  # any results there may be another partition's
        results = TopicPartition(topics.results, partition)
        return await end_offset(self.reader, results) > 0

    async def _from_history(self, partition: int, models: Sequence[str]) -> dict[str, Snapshot]:
        """The newest copy in the history of each of these models that has one."""
        if not models:
            return {}
        topic = self.topics.history
        topic_partition = TopicPartition(topic, partition % self.partition_counts[topic])
        history = await read_compacted_topic(self.reader, [topic_partition], self.made_progress)
        newest: dict[str, Snapshot] = {}
        for key, data in history.values.items():
            name = model_of_history_key(key)
            if name in models:
                copy = Snapshot.from_bytes(data)
                if name not in newest or copy.position >= newest[name].position:
                    newest[name] = copy
        for name in models:
            origin = "its copy in the history" if name in newest else "its prior"
            message = (
                f"model %(model)r: its snapshot was lost, so it goes on from {origin}, at "
                "position %(position)d"
            )
            log.warning(
                "model_recovered",
                message,
                model=name,
                position=newest[name].position if name in newest else 0,
            )
        return newest
