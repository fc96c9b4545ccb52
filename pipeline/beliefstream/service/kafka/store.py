"""The command line's access to a model on Kafka. It needs no worker and joins no group."""

import asyncio
import warnings
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager, suppress
from copy import copy
from functools import cached_property
from typing import Any

from aiokafka import TopicPartition

from beliefstream.common.errors import BeliefstreamError, BeliefstreamWarning, quoted, suggestion
from beliefstream.io.logs.log_entry import Vocabulary
from beliefstream.service.catalogue import part_name
from beliefstream.service.kafka.case_records import CommandChunks, command_records, event_of
from beliefstream.service.kafka.chunks import CompactedTopic, whole_key
from beliefstream.service.kafka.connection.cluster import Cluster
from beliefstream.service.kafka.records import (
    Outgoing,
    first_offset,
    read_compacted,
    read_range,
    send_in_order,
)
from beliefstream.service.kafka.topic_review import check_cases_topic
from beliefstream.service.kafka.topics import (
    Topics,
    create_topics,
    home_partition,
    model_of_history_key,
    partition_counts,
    pinned_partition_count,
    slot_of_history_key,
    snapshot_key,
)
from beliefstream.service.stores import ModelStore, NoSnapshotError, in_order
from beliefstream.stream.commands import is_partition_stats, passed_on
from beliefstream.stream.events import Command, Event
from beliefstream.stream.routing import part_of_member
from beliefstream.stream.snapshot import Snapshot


class KafkaStore(ModelStore):
    def __init__(
        self,
        runner: asyncio.Runner,
        clients: AsyncExitStack,
        cluster: Cluster,
        topics: Topics,
        model: str,
    ) -> None:
        self.model = model
        self._partition: int | None = None  # of a part other than the model's home
        self._runner = runner
        self._clients = clients
        self._cluster = cluster
        self._topics = topics
        self._consumer = runner.run(clients.enter_async_context(cluster.consumer()))
        admin = runner.run(clients.enter_async_context(cluster.admin()))
        self._counts = runner.run(partition_counts(admin, topics))
        # Models stay where they were learned, even if partitions have been added since.
        has_run = topics.control in self._counts
        self._pinned = (
            runner.run(pinned_partition_count(self._consumer, topics)) if has_run else None
        )

    @cached_property
    def _producer(self) -> Any:
        """Opened on first use, so that reading needs no right to write."""
        return self._runner.run(self._clients.enter_async_context(self._cluster.producer()))

    def prepare_to_send(self) -> Vocabulary | None:
        """Create the topics if no worker has, and give the model's nodes if a worker has stored them."""
        self._counts = self._runner.run(create_topics(self._cluster, self._topics, None))
        self._runner.run(check_cases_topic(self._cluster, self._topics))
        try:
            return {family.name: family.states for family in self.newest().nodes}
        except NoSnapshotError as error:
            outlook = "The cases wait in the topic, and a worker that lacks the model makes dead letters of them"
            warnings.warn(f"{error}. {outlook}", BeliefstreamWarning, stacklevel=2)
            return None

    def send(self, payloads: Sequence[bytes]) -> None:
        self._write(
            self._home(self._topics.cases), (Outgoing(self.model.encode(), it) for it in payloads)
        )

    def events(self, start: int | None, stop: int | None) -> Iterator[Event]:
        """The model's events from offset `start` up to `stop`, in the order in which a worker takes them."""
        place = self._home(self._topics.cases)
        key = self.model.encode()
        earliest = self._runner.run(first_offset(self._consumer, place))
        if start is not None and start < earliest:
            raise BeliefstreamError(
                f"retention has removed the offsets below {earliest}. Start from there"
            )
        records = self._read(read_range(self._consumer, place, start, stop))
        return self._events_of(record for record in records if record.key == key)

    def _events_of(self, records: Iterable[Any]) -> Iterator[Event]:
        """An order that came in parts gets its body, by which alone a share can be told from a rollback."""
        parts = CommandChunks()
        for record in records:
            event = event_of(record)
            if event is None:
                parts.add(record)
            elif isinstance(event.payload, Command) and not event.payload.body:
                yield self._runner.run(parts.with_body(record, self._cluster.consumer))
            else:
                yield event

    def cases(self, start: int | None, stop: int | None) -> Iterator[Event]:
        """As `events`. A model in parts has cases that never passed its home, so its partitions are read in turn."""
        others: Sequence[KafkaStore] = []
        with suppress(NoSnapshotError), warnings.catch_warnings(action="ignore"):
            others = self.other_parts(self.newest())
        if others and (start, stop) != (None, None):
            message = "the offsets are those of the model's home, so cases that never passed it are left out"
            warnings.warn(message, BeliefstreamWarning, stacklevel=2)
        if not others or (start, stop) != (None, None):
            return self.events(start, stop)
        # Each is taken where it was first written. The relay writes to the home, with a topic's name in the origin.
        first_written = (
            event
            for part in (self, *others)
            for event in part.events(None, None)
            if event.origin is None or (part is self and "/" in str(event.origin[0]))
        )
        return (event._replace(position=position) for position, event in enumerate(first_written))

    def newest(self) -> Snapshot:
        """The furthest one, as a worker that was frozen may have written an older one after it."""
        home = self._home(self._topics.changelog)
        key = snapshot_key(self._name)
        newest = None
        table = CompactedTopic()
        for record in self._read(read_compacted(self._consumer, home)):
            if whole_key(record.key or b"") == key and (
                data := table.add(record.key, record.value)
            ):
                snapshot = Snapshot.from_bytes(data)
                newest = (
                    snapshot if newest is None or snapshot.position >= newest.position else newest
                )
        if newest:
            return newest
        if self._topics.history in self._counts and (copies := in_order(self._kept().values())):
            cause = f"{home.topic} holds no snapshot of {quoted(self._name)}"
            outlook = f"This is the newest copy in the history, which lacks the events from {copies[-1].position} on"
            warnings.warn(f"{cause}. {outlook}", BeliefstreamWarning, stacklevel=2)
            return copies[-1]
        prefix = snapshot_key("")
        keys = {whole_key(record.key or b"") for record in self._read_all(home.topic)}
        known = sorted(
            it.removeprefix(prefix).decode(errors="replace") for it in keys if it.startswith(prefix)
        )
        raise NoSnapshotError(
            f"{home.topic} holds no model {quoted(self.model)}. {suggestion(self.model, known)}"
        )

    def dead_letters(self) -> Iterator[bytes]:
        seen = set()  # a recovery writes some of them again
        for record in self._read_all(self._topics.dead_letters):
            if record.key == self.model.encode() and (digest := hash(record.value)) not in seen:
                seen.add(digest)
                yield record.value

    def _kept(self) -> dict[str, Snapshot]:
        slots = CompactedTopic()
        for record in self._read(read_compacted(self._consumer, self._home(self._topics.history))):
            if model_of_history_key(whole_key(record.key or b"")) == self._name:
                slots.add(record.key, record.value)
        return {
            slot_of_history_key(key): Snapshot.from_bytes(data)
            for key, data in slots.values.items()
        }

    def _append_command(self, body: bytes) -> int:
        place = self._home(self._topics.cases)
        *parts, order = self._runner.run(
            command_records(self._consumer, place, self.model.encode(), body)
        )
        self._write(place, parts)
        return self._write(place, [order])

    def _pass_on(self, body: bytes, position: int, newest: Snapshot) -> bool:
        """Then no case that is written later, to any partition, comes before it. A part obeys only the first copy.

        It must not overtake what the home has yet to pass on, though. Shares are not passed on.
        """
        earliest = self._runner.run(first_offset(self._consumer, self._home(self._topics.cases)))
        waiting = (it.payload for it in self.events(max(newest.position, earliest), position))
        if not all(isinstance(it, Command) and is_partition_stats(it.body) for it in waiting):
            return False
        parts = {it.partition: it for it in self.other_parts(newest)}
        for partition, passed in passed_on(body, position, list(parts)).items():
            parts[partition]._append_command(passed)
        return True

    def for_member(self, member: str) -> "KafkaStore":
        return self._on(part_of_member(member, self._logs))

    def other_parts(self, newest: Snapshot) -> Sequence["KafkaStore"]:
        if newest.has_left_parts_behind:
            return []
        # A home may have heard from none of them, as shares wait behind its backlog.
        is_in_parts = newest.in_parts or newest.fleet or newest.heard
        return (
            [self._on(it) for it in range(self._logs) if it != self.partition]
            if is_in_parts
            else []
        )

    def _on(self, partition: int) -> "KafkaStore":
        if partition == self.partition:
            return self
        part = copy(self)
        part._partition = partition
        return part

    @property
    def partition(self) -> int:
        return int(self._home(self._topics.cases).partition)

    @property
    def _logs(self) -> int:
        """The number of partitions on which the application runs."""
        return self._pinned or self._count(self._topics.cases)

    @property
    def _name(self) -> str:
        return self.model if self._partition is None else part_name(self.model, self._partition)

    def _count(self, topic: str) -> int:
        if topic not in self._counts:
            raise NoSnapshotError(
                f"Kafka at {self._cluster} has no topic {topic} that this client may see. "
                "Check --app, that `serve` has run, and the right Read on it"
            )
        return self._counts[topic]

    def _home(self, topic: str) -> TopicPartition:
        count = self._count(topic)
        home = home_partition(self.model, self._logs)
        return TopicPartition(topic, (home if self._partition is None else self._partition) % count)

    def _write(self, place: TopicPartition, records: Iterable[Outgoing]) -> int:
        return self._runner.run(
            send_in_order(self._producer, place.topic, place.partition, records)
        )

    def _read_all(self, topic: str) -> Iterator[Any]:
        for partition in range(self._count(topic)):
            yield from self._read(read_range(self._consumer, TopicPartition(topic, partition)))

    def _read(self, batches: AsyncIterator[list[Any]]) -> Iterator[Any]:
        async def next_batch() -> list[Any] | None:
            return await anext(batches, None)

        while (records := self._runner.run(next_batch())) is not None:
            yield from records


@contextmanager
def open_kafka_store(cluster: Cluster, topics: Topics, model: str) -> Iterator[KafkaStore]:
    with asyncio.Runner() as runner, cluster.failures():
        clients = AsyncExitStack()
        try:
            yield KafkaStore(runner, clients, cluster, topics, model)
        finally:
            runner.run(clients.aclose())
