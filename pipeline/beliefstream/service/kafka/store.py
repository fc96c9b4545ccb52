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
    """One model on Kafka, or one part of it. Open it with `open_kafka_store`.

    Its methods block, as they run aiokafka's clients on an event loop of their own.
    """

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
        self._partition_counts = runner.run(partition_counts(admin, topics))
        # Models stay where they were learned, even if partitions have been added since.
        has_run = topics.control in self._partition_counts
        self._pinned = (
            runner.run(pinned_partition_count(self._consumer, topics)) if has_run else None
        )

    @cached_property
    def _producer(self) -> Any:
        """Opened on first use, so that reading needs no right to write."""
        return self._runner.run(self._clients.enter_async_context(self._cluster.producer()))

    def prepare_to_send(self) -> Vocabulary | None:
        """Create the topics if no worker has. Return the model's nodes, if they are stored."""
        self._partition_counts = self._runner.run(create_topics(self._cluster, self._topics, None))
        self._runner.run(check_cases_topic(self._cluster, self._topics))
        try:
            return {family.name: family.states for family in self.newest().nodes}
        except NoSnapshotError as error:
            outlook = (
                "The cases wait in the topic, and a worker that lacks the model makes dead "
                "letters of them"
            )
            warnings.warn(f"{error}. {outlook}", BeliefstreamWarning, stacklevel=2)
            return None

    def send(self, payloads: Sequence[bytes]) -> None:
        """Append events to the model's log, and return once the broker has confirmed them."""
        records = (Outgoing(self.model.encode(), payload) for payload in payloads)
        self._write(self._partition_of(self._topics.cases), records)

    def events(self, start: int | None, stop: int | None) -> Iterator[Event]:
        """The model's events from offset `start` up to `stop`, in the order of its log."""
        topic_partition = self._partition_of(self._topics.cases)
        key = self.model.encode()
        earliest = self._runner.run(first_offset(self._consumer, topic_partition))
        if start is not None and start < earliest:
            raise BeliefstreamError(
                f"retention has removed the offsets below {earliest}. Start from there"
            )
        records = self._read(read_range(self._consumer, topic_partition, start, stop))
        return self._events_of(record for record in records if record.key == key)

    def _events_of(self, records: Iterable[Any]) -> Iterator[Event]:
        """The events in these records.

        A command that came in chunks is joined, as only its body shows what kind it is.
        """
        chunks = CommandChunks()
        for record in records:
            event = event_of(record)
            if event is None:
                chunks.add(record)
            elif isinstance(event.payload, Command) and not event.payload.body:
                yield self._runner.run(chunks.with_body(record, self._cluster.consumer))
            else:
                yield event

    def cases(self, start: int | None, stop: int | None) -> Iterator[Event]:
        """As `events`, but of the whole model.

        A model in parts has cases that never passed its home, so its partitions are read in turn.
        """
        others: Sequence[KafkaStore] = []
        with suppress(NoSnapshotError), warnings.catch_warnings(action="ignore"):
            others = self.other_parts(self.newest())
        if not others:
            return self.events(start, stop)
        if (start, stop) != (None, None):
            message = (
                "the offsets are those of the model's home, so cases that never passed it are "
                "left out"
            )
            warnings.warn(message, BeliefstreamWarning, stacklevel=2)
            return self.events(start, stop)
        events = self._events_where_first_written(others)
        return (event._replace(position=position) for position, event in enumerate(events))

    def _events_where_first_written(self, others: Sequence["KafkaStore"]) -> Iterator[Event]:
        """The events of every part, less the copies that were moved from another partition."""
        for part in (self, *others):
            for event in part.events(None, None):
                # The relay writes to the home, with a topic's name in the origin.
                is_relayed = event.origin is not None and "/" in str(event.origin[0])
                if event.origin is None or (part is self and is_relayed):
                    yield event

    def newest(self) -> Snapshot:
        """The snapshot with the highest position, or else the newest copy in the history."""
        home = self._partition_of(self._topics.changelog)
        newest = self._furthest_snapshot(home)
        if newest:
            return newest
        has_history = self._topics.history in self._partition_counts
        copies = in_order(self._history_by_slot().values()) if has_history else []
        if copies:
            cause = f"{home.topic} holds no snapshot of {quoted(self._part_name)}"
            outlook = (
                "This is the newest copy in the history, which lacks the events from "
                f"{copies[-1].position} on"
            )
            warnings.warn(f"{cause}. {outlook}", BeliefstreamWarning, stacklevel=2)
            return copies[-1]
        known = self._stored_models()
        raise NoSnapshotError(
            f"{home.topic} holds no model {quoted(self.model)}. {suggestion(self.model, known)}"
        )

    def _furthest_snapshot(self, changelog: TopicPartition) -> Snapshot | None:
        """It need not be the last, as a worker that was frozen may have written an older one."""
        key = snapshot_key(self._part_name)
        furthest = None
        contents = CompactedTopic()
        for record in self._read(read_compacted(self._consumer, changelog)):
            if whole_key(record.key or b"") != key:
                continue
            data = contents.add(record.key, record.value)
            if data:
                snapshot = Snapshot.from_bytes(data)
                if furthest is None or snapshot.position >= furthest.position:
                    furthest = snapshot
        return furthest

    def _stored_models(self) -> list[str]:
        prefix = snapshot_key("")
        keys = {whole_key(record.key or b"") for record in self._read_all(self._topics.changelog)}
        names = [key.removeprefix(prefix) for key in keys if key.startswith(prefix)]
        return sorted(name.decode(errors="replace") for name in names)

    def dead_letters(self) -> Iterator[bytes]:
        seen = set()  # a recovery writes some of them again
        for record in self._read_all(self._topics.dead_letters):
            if record.key != self.model.encode():
                continue
            digest = hash(record.value)
            if digest not in seen:
                seen.add(digest)
                yield record.value

    def _history_by_slot(self) -> dict[str, Snapshot]:
        slots = CompactedTopic()
        for record in self._read(
            read_compacted(self._consumer, self._partition_of(self._topics.history))
        ):
            if model_of_history_key(whole_key(record.key or b"")) == self._part_name:
                slots.add(record.key, record.value)
        return {
            slot_of_history_key(key): Snapshot.from_bytes(data)
            for key, data in slots.values.items()
        }

    def _append_command(self, body: bytes) -> int:
        topic_partition = self._partition_of(self._topics.cases)
        *chunks, command = self._runner.run(
            command_records(self._consumer, topic_partition, self.model.encode(), body)
        )
        self._write(topic_partition, chunks)
        # In a batch of its own, so that the batch's offset is the command's.
        return self._write(topic_partition, [command])

    def _pass_on(self, body: bytes, position: int, newest: Snapshot) -> bool:
        """Write a command to the other parts' logs now, so that no later case comes before it.

        The home will pass it on as well, and a part applies only the first copy. The command must
        not overtake anything that the home has yet to pass on. So this is done only if nothing
        waits before it but partition stats, which are never passed on.
        """
        earliest = self._runner.run(
            first_offset(self._consumer, self._partition_of(self._topics.cases))
        )
        for event in self.events(max(newest.position, earliest), position):
            payload = event.payload
            if not (isinstance(payload, Command) and is_partition_stats(payload.body)):
                return False
        parts = {part.partition: part for part in self.other_parts(newest)}
        for partition, passed in passed_on(body, position, list(parts)).items():
            parts[partition]._append_command(passed)
        return True

    def for_member(self, member: str) -> "KafkaStore":
        return self._part_on(part_of_member(member, self._log_count))

    def other_parts(self, newest: Snapshot) -> Sequence["KafkaStore"]:
        if newest.has_left_parts_behind:
            return []
        # `heard` alone would not tell: partition stats may still wait behind the home's backlog.
        is_in_parts = newest.in_parts or newest.fleet or newest.heard
        if not is_in_parts:
            return []
        return [
            self._part_on(partition)
            for partition in range(self._log_count)
            if partition != self.partition
        ]

    def _part_on(self, partition: int) -> "KafkaStore":
        if partition == self.partition:
            return self
        part = copy(self)
        part._partition = partition
        return part

    @property
    def partition(self) -> int:
        return int(self._partition_of(self._topics.cases).partition)

    @property
    def _log_count(self) -> int:
        """The number of partitions on which the application runs."""
        return self._pinned or self._partition_count(self._topics.cases)

    @property
    def _part_name(self) -> str:
        return self.model if self._partition is None else part_name(self.model, self._partition)

    def _partition_count(self, topic: str) -> int:
        if topic not in self._partition_counts:
            raise NoSnapshotError(
                f"Kafka at {self._cluster} has no topic {topic} that this client may see. "
                "Check --app, that `serve` has run, and the right Read on it"
            )
        return self._partition_counts[topic]

    def _partition_of(self, topic: str) -> TopicPartition:
        """The partition of a topic that holds this part's records."""
        count = self._partition_count(topic)
        home = home_partition(self.model, self._log_count)
        partition = home if self._partition is None else self._partition
        return TopicPartition(topic, partition % count)

    def _write(self, topic_partition: TopicPartition, records: Iterable[Outgoing]) -> int:
        return self._runner.run(
            send_in_order(self._producer, topic_partition.topic, topic_partition.partition, records)
        )

    def _read_all(self, topic: str) -> Iterator[Any]:
        for partition in range(self._partition_count(topic)):
            yield from self._read(read_range(self._consumer, TopicPartition(topic, partition)))

    def _read(self, batches: AsyncIterator[list[Any]]) -> Iterator[Any]:
        async def next_batch() -> list[Any] | None:
            return await anext(batches, None)

        while (records := self._runner.run(next_batch())) is not None:
            yield from records


@contextmanager
def open_kafka_store(cluster: Cluster, topics: Topics, model: str) -> Iterator[KafkaStore]:
    """Connect to a cluster for the length of a `with` block, and give a model's store."""
    with asyncio.Runner() as runner, cluster.failures():
        clients = AsyncExitStack()
        try:
            yield KafkaStore(runner, clients, cluster, topics, model)
        finally:
            runner.run(clients.aclose())
