"""The command line's access to a model on Kafka. It needs no worker and joins no group."""

import asyncio
import warnings
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from typing import Any

from aiokafka import TopicPartition

from beliefstream.case_logs.log_entry import Vocabulary
from beliefstream.errors import BeliefstreamError, BeliefstreamWarning, quoted, suggestion
from beliefstream.runtime.kafka.cluster import Cluster
from beliefstream.runtime.kafka.records import ROLLBACK_HEADER, Outgoing, event_of, read_range, send_in_order
from beliefstream.runtime.kafka.topics import (
    Topics,
    create_topics,
    history_key,
    home_partition,
    partition_counts,
    pinned_partition_count,
    snapshot_key,
)
from beliefstream.runtime.stores import ModelStore
from beliefstream.stream.events import Event
from beliefstream.stream.snapshot import Snapshot


class NoSnapshotError(BeliefstreamError):
    """No worker has stored this model."""


class KafkaStore(ModelStore):
    def __init__(
        self, runner: asyncio.Runner, clients: AsyncExitStack, cluster: Cluster, topics: Topics, model: str
    ) -> None:
        self.model = model
        self._runner, self._cluster, self._topics = runner, cluster, topics
        self._consumer = runner.run(clients.enter_async_context(cluster.consumer()))
        self._producer = runner.run(clients.enter_async_context(cluster.producer()))
        admin = runner.run(clients.enter_async_context(cluster.admin()))
        self._counts = runner.run(partition_counts(admin, topics))
        # Models stay where they were learned, even if partitions have been added since.
        has_run = topics.control in self._counts
        self._pinned = runner.run(pinned_partition_count(self._consumer, topics)) if has_run else None

    def prepare_to_send(self) -> Vocabulary | None:
        """Create the topics if no worker has, and give the model's nodes if a worker has stored them."""
        self._counts = self._runner.run(create_topics(self._cluster, self._topics, None))
        try:
            return {family.name: family.states for family in self.newest().nodes}
        except NoSnapshotError as error:
            outlook = "The cases wait in the topic, and a worker that lacks the model makes dead letters of them"
            warnings.warn(f"{error}. {outlook}", BeliefstreamWarning, stacklevel=2)
            return None

    def send(self, payloads: Sequence[bytes]) -> None:
        self._write(self._home(self._topics.cases), (Outgoing(self.model.encode(), it) for it in payloads))

    def events(self, start: int | None, stop: int | None) -> Iterator[Event]:
        """The model's events from offset `start` up to `stop`, in the order in which a worker takes them."""
        place, key = self._home(self._topics.cases), self.model.encode()
        earliest = self._runner.run(self._consumer.beginning_offsets([place]))[place]
        if start is not None and start < earliest:
            raise BeliefstreamError(f"retention has removed the offsets below {earliest}. Start from there")
        return (event_of(record) for record in self._read(place, start, stop) if record.key == key)

    def newest(self) -> Snapshot:
        """The furthest one, as a worker that was frozen may have written an older one after it."""
        home, key = self._home(self._topics.changelog), snapshot_key(self.model)
        newest = None
        for record in self._read(home):
            if record.key == key and record.value:
                snapshot = Snapshot.from_bytes(record.value)
                newest = snapshot if newest is None or snapshot.position >= newest.position else newest
        if newest:
            return newest
        prefix, keys = snapshot_key(""), {record.key or b"" for record in self._read_all(home.topic)}
        known = sorted(it.removeprefix(prefix).decode(errors="replace") for it in keys if it.startswith(prefix))
        raise NoSnapshotError(f"{home.topic} holds no model {quoted(self.model)}. {suggestion(self.model, known)}")

    def dead_letters(self) -> Iterator[bytes]:
        seen = set()  # a recovery writes some of them again
        for record in self._read_all(self._topics.dead_letters):
            if record.key == self.model.encode() and (digest := hash(record.value)) not in seen:
                seen.add(digest)
                yield record.value

    def _kept(self) -> list[Snapshot]:
        records = self._read_all(self._topics.history)
        slots = {it.key: it.value for it in records if (it.key or b"").partition(b"/")[2] == self.model.encode()}
        return [Snapshot.from_bytes(value) for value in slots.values() if value]

    def _keep(self, slot: str, snapshot: Snapshot) -> None:
        self._write(self._home(self._topics.history), [Outgoing(history_key(self.model, slot), snapshot.to_bytes())])

    def _append_rollback(self, snapshot: bytes) -> int:
        order = Outgoing(self.model.encode(), snapshot, [(ROLLBACK_HEADER, b"1")])
        return self._write(self._home(self._topics.cases), [order])

    def _count(self, topic: str) -> int:
        if topic not in self._counts:
            raise NoSnapshotError(
                f"Kafka at {self._cluster} has no topic {topic}. Check --app, and that `serve` has run"
            )
        return self._counts[topic]

    def _home(self, topic: str) -> TopicPartition:
        count = self._count(topic)
        return TopicPartition(
            topic, home_partition(self.model, self._pinned or self._count(self._topics.cases)) % count
        )

    def _write(self, place: TopicPartition, records: Iterable[Outgoing]) -> int:
        return self._runner.run(send_in_order(self._producer, place.topic, place.partition, records))

    def _read_all(self, topic: str) -> Iterator[Any]:
        for partition in range(self._count(topic)):
            yield from self._read(TopicPartition(topic, partition))

    def _read(self, place: TopicPartition, start: int | None = None, stop: int | None = None) -> Iterator[Any]:
        async def next_of(batches: AsyncIterator[list[Any]]) -> list[Any] | None:
            return await anext(batches, None)

        batches = read_range(self._consumer, place, start, stop)
        while (records := self._runner.run(next_of(batches))) is not None:
            yield from records


@contextmanager
def open_kafka_store(cluster: Cluster, topics: Topics, model: str) -> Iterator[KafkaStore]:
    with asyncio.Runner() as runner, cluster.failures():
        clients = AsyncExitStack()
        try:
            yield KafkaStore(runner, clients, cluster, topics, model)
        finally:
            runner.run(clients.aclose())
