"""Copies the records of mapped topics into the models' own logs.

A model thus stays a replay of its log, wherever its cases come from. Each copy names its origin,
and a model drops one whose offset it has seen. The progress is stored only after the copies are. So
a crash or a rebalance may repeat copies, but can neither lose a record nor count one twice.
"""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError, OffsetOutOfRangeError

from beliefstream.common.errors import BeliefstreamError, CaseError, quoted, suggestion
from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.io.mappings.mapper import Mapper
from beliefstream.io.mappings.outcomes import Mapped, Outcome, RegistryError, Skipped
from beliefstream.monitoring.sources import SourceFigures
from beliefstream.service.kafka.case_records import relayed
from beliefstream.service.kafka.connection.failures import METADATA_AGE, patiently
from beliefstream.service.kafka.context import WorkerContext
from beliefstream.service.kafka.merging import MOST_WAITING, Entry, Merger, Piece
from beliefstream.service.kafka.outputs import fitted
from beliefstream.service.kafka.records import Record, end_offset, first_offset, send_in_order
from beliefstream.service.kafka.sources import Progress, Sources, partitions_of, starting_offset
from beliefstream.service.kafka.topic_ids import require_same_topic, topic_ids
from beliefstream.service.kafka.topics import home_partition
from beliefstream.stream.outcomes import dead_letter, from_topic, serialize

log = StructuredLogger("beliefstream.runtime.kafka.relay")

_RECORDS_PER_FETCH = 5000
# In seconds. While a label waits, new partitions are looked for this often, as its case may have
# been opened on one.
_LISTING_INTERVAL_FOR_LABEL = 1.0
_REGISTRY_PAUSE = 1.0
_COMMIT_TIMEOUT = 2

# What becomes of one record: its partition, its offset, its fate (a key of `Progress.counts`), the
# topic and partition that it goes to, and the record to write there. The last two are None if it is
# skipped. This is a plain tuple because there is one for every record.
_Copy = tuple[TopicPartition, int, str, tuple[str, int] | None, Record | None]


def _model_of(mapper: Mapper, topic: str, served: Collection[str]) -> str | None:
    """The model that a topic's records are for, if it is the same for all."""
    named = {stream.model for stream in mapper.streams if topic in stream.topics}
    choices = served if len(served) == 1 else named
    return next(iter(choices)) if len(choices) == 1 else None


class Relay:
    """Reads the mapped topics, maps their records to events, and writes those to the cases topic.

    It keeps its progress in the changelog. `stored` gives a key's value as it was recovered, and
    `store` writes new values.
    """

    def __init__(
        self,
        context: WorkerContext,
        sources: Sources,
        stored: Callable[[bytes], bytes | None],
        store: Callable[[Mapping[bytes, bytes]], Awaitable[object]],
    ) -> None:
        self._context = context
        self._sources = sources
        self._mapper = sources.mapper
        self._store = store
        self._progress: dict[str, Progress] = {}
        for topic in self._mapper.topics:
            data = stored(Progress.key(topic))
            self._progress[topic] = Progress.from_bytes(data) if data else Progress()
        # The progress as the changelog has it.
        self._stored = {
            topic: progress.model_copy(deep=True) for topic, progress in self._progress.items()
        }
        # For each model, the key of its records, and the topic and partition of its log.
        self._logs: dict[str, tuple[bytes, tuple[str, int]]] = {}
        # For each topic, the model that its unmappable records count against, if that is clear.
        self._models = {
            topic: _model_of(self._mapper, topic, context.host.catalogue.files)
            for topic in self._progress
        }
        self._merger: Merger[TopicPartition, _Copy] = Merger(sources.label_wait)
        # The topics whose records may open a case that later records complete.
        self._opening_topics: set[str] = set()
        for stream in self._mapper.streams:
            if stream.may_open:
                self._opening_topics.update(stream.topics)
        # For each partition, the next offset to fetch.
        self._fetched: dict[TopicPartition, int] = {}
        self._end_offsets: dict[TopicPartition, int] = {}
        self._awaits_registry = False
        self._consumer: Any = None

    @property
    def figures(self) -> tuple[SourceFigures, ...]:
        """The lag and the counts of each mapped topic, for the metrics."""
        lags = dict.fromkeys(self._progress, 0)
        for (topic, partition), end in self._end_offsets.items():
            lags[topic] += max(end - self._progress[topic].offsets.get(partition, end), 0)
        return tuple(
            SourceFigures(topic, lags[topic], dict(progress.counts), self._awaits_registry)
            for topic, progress in self._progress.items()
        )

    async def run(self, begun: asyncio.Event) -> None:
        """Relay until cancelled. `begun` is set once no record written later can be missed."""
        context = self._context
        async with (
            context.cluster.consumer(context.topics.progress_group) as self._consumer,
            context.cluster.admin() as admin,
        ):
            saved_at = listed_at = -METADATA_AGE
            while True:
                pause = (
                    _LISTING_INTERVAL_FOR_LABEL if self._merger.has_waiting_label else METADATA_AGE
                )
                if time.monotonic() - listed_at >= pause:
                    listed_at = time.monotonic()
                    self._check_ids(await topic_ids(admin, self._mapper.topics))
                    await self._assign(await partitions_of(admin, self._mapper.topics))
                    await self._refresh_end_offsets()
                    begun.set()
                await self._fetch()
                await self._send_ready(listed_at)
                if time.monotonic() - saved_at >= context.snapshot_interval and await self._save():
                    saved_at = time.monotonic()

    def _check_ids(self, found: Mapping[str, str]) -> None:
        """Refuse a topic that was recreated since it was last read, and note each topic's id."""
        for topic, progress in self._progress.items():
            if any(progress.offsets.values()):
                require_same_topic(topic, progress.topic_id, found.get(topic))
            progress.topic_id = found.get(topic, progress.topic_id)

    async def _assign(self, topic_partitions: Sequence[TopicPartition]) -> None:
        """Read these partitions from now on. One that is added later is read from its start."""
        if self._fetched.keys() >= set(topic_partitions):
            return
        self._consumer.assign(topic_partitions)
        is_new = {topic: not progress.offsets for topic, progress in self._progress.items()}
        for topic_partition in topic_partitions:
            offsets = self._progress[topic_partition.topic].offsets
            start = self._sources.start if is_new[topic_partition.topic] else "start"
            if topic_partition.partition not in offsets:
                offsets[topic_partition.partition] = await starting_offset(
                    self._consumer, topic_partition, start
                )
            self._consumer.seek(
                topic_partition,
                self._fetched.setdefault(topic_partition, offsets[topic_partition.partition]),
            )
        await self._save()

    async def _refresh_end_offsets(self) -> None:
        self._end_offsets = await patiently(lambda: self._consumer.end_offsets(list(self._fetched)))

    async def _fetch(self) -> None:
        """Fetch and map the next records, and queue them in the merger."""
        with_room = [
            topic_partition
            for topic_partition in self._fetched
            if self._merger.waiting(topic_partition) < MOST_WAITING
        ]
        try:
            batches = await self._consumer.getmany(
                *with_room, timeout_ms=100, max_records=_RECORDS_PER_FETCH
            )
        except OffsetOutOfRangeError as error:
            return await self._handle_out_of_range(error.args[0])
        if batches:
            mapped = await self._map_records(batches)
            for topic_partition, entries in mapped.items():
                self._merger.add(topic_partition, entries, time.monotonic())
            # After the fetch, so that the ends show whatever was written before these records.
            await self._refresh_end_offsets()
        for topic_partition in self._fetched:
            # The consumer's position also passes transaction markers and aborted records.
            self._fetched[topic_partition] = await self._consumer.position(topic_partition)

    async def _map_records(
        self, batches: Mapping[TopicPartition, Sequence[Any]]
    ) -> dict[TopicPartition, list[Entry[_Copy]]]:
        """Map the fetched records off the event loop. While the schema registry is down, wait."""
        # Two busy threads slow each other down, so mapping takes turns with the models. It gets a
        # thread of its own only if it may have to wait for a registry.
        on_thread = asyncio.to_thread if self._mapper.has_registry else self._context.host.on_thread
        cases = self._context.topics.cases
        for name in self._context.host.catalogue.known.keys() - self._logs.keys():
            home = home_partition(name, self._context.partition_counts[cases])
            self._logs[name] = (name.encode(), (cases, home))

        def map_all() -> dict[TopicPartition, list[Entry[_Copy]]]:
            return {
                topic_partition: self._copies(topic_partition, records)
                for topic_partition, records in batches.items()
            }

        while True:
            try:
                copies = await on_thread(map_all)
            except RegistryError as error:
                if not self._awaits_registry:
                    log.warning(
                        "registry_down",
                        "the mapped topics wait, and nothing is lost: %(error)s",
                        error=str(error),
                    )
                self._awaits_registry = True
                await asyncio.sleep(_REGISTRY_PAUSE)
                await self._refresh_end_offsets()
                await self._save()
            else:
                if self._awaits_registry:
                    log.info("registry_back", "the schema registry answers again")
                self._awaits_registry = False
                return copies

    async def _handle_out_of_range(self, wanted: Mapping[TopicPartition, int]) -> None:
        """Find out why the broker lacks these offsets, and go on if that is safe."""
        for topic_partition, offset in wanted.items():
            where = f"{topic_partition.topic} partition {topic_partition.partition}"
            earliest = await first_offset(self._consumer, topic_partition)
            if offset >= earliest:
                # A leader that wakes from a hang answers from its old log, so let the client
                # look up the leader again.
                await asyncio.sleep(METADATA_AGE)
                if await end_offset(self._consumer, topic_partition) < offset:
                    raise BeliefstreamError(
                        f"{where} ends before offset {offset}, which was already read, so the "
                        "topic was recreated or truncated. `export` each model and serve those "
                        "files under a new --app"
                    )
            elif self._context.skip_lost_cases:
                message = (
                    "going on without offsets %(start)d to %(last)d of %(where)s, which "
                    "retention has removed"
                )
                log.warning("cases_lost", message, where=where, start=offset, last=earliest - 1)
            else:
                raise BeliefstreamError(
                    f"retention has removed offsets {offset} to {earliest - 1} of {where} before "
                    "they were read. What was learned is kept. Start with --skip-lost-cases to "
                    "go on from the oldest that is left"
                )
            self._consumer.seek(topic_partition, max(offset, earliest))

    def _copies(
        self, topic_partition: TopicPartition, records: Sequence[Any]
    ) -> list[Entry[_Copy]]:
        """Map one partition's records to entries for the merger."""
        entries = list[Entry[_Copy]]()
        topic = topic_partition.topic
        map_record = self._mapper.map
        for record in records:
            outcome = map_record(topic, record.value, record.headers, record.key)
            stamp = record.timestamp or 0
            if type(outcome) is Mapped and outcome.model in self._logs:
                key, destination = self._logs[outcome.model]
                copy = relayed(key, serialize(outcome.event), record, outcome.traceparent)
                piece = self._piece(topic, outcome) if self._opening_topics else None
                entries.append(
                    Entry(
                        (topic_partition, record.offset, "mapped", destination, copy), stamp, piece
                    )
                )
            else:
                entries.append(Entry(self._not_mapped(topic_partition, record, outcome), stamp))
        return entries

    def _piece(self, topic: str, mapped: Mapped) -> Piece | None:
        """How an event bears on a case that may arrive in pieces, or None if it stands alone."""
        event = mapped.event
        if event.get("id") is None or event.get("learn") is False:
            return None
        # Its hash stands for the case, since many are remembered.
        case = hash(
            (mapped.model, *(str(event.get(field)) for field in ("id", "source", "member")))
        )
        is_open = event.get("open") is True
        return Piece(case, is_open, is_label=not is_open and topic not in self._opening_topics)

    def _not_mapped(self, topic_partition: TopicPartition, record: Any, outcome: Outcome) -> _Copy:
        """What becomes of a record that is skipped, unmappable, or for an unknown model."""
        if isinstance(outcome, Skipped):
            return topic_partition, record.offset, outcome.reason, None, None
        model = (
            outcome.model if isinstance(outcome, Mapped) else self._models[topic_partition.topic]
        )
        if model in self._logs and not isinstance(outcome, Mapped):
            key, destination = self._logs[model]
            copy = relayed(key, record.value, record, fault=outcome)
            return topic_partition, record.offset, "unmappable", destination, copy

        # With no model there is no log to count it in, so this dead letter may repeat in a crash.
        if isinstance(outcome, Mapped):
            remedy = suggestion(model or "", self._logs)
            error = CaseError(f"unknown model {quoted(model)}. {remedy}", "unknown_model")
            path = None
        else:
            error = outcome.error()
            path = outcome.path
        letter = dead_letter(model and model[:1000], None, record.offset, record.value, error)
        topic = self._context.topics.dead_letters
        value = serialize(
            from_topic(
                letter, topic_partition.topic, topic_partition.partition, record.offset, path
            )
        )
        letter_key = letter.model.encode() if letter.model else None
        copy = fitted(letter_key, value, self._context.message_limits[topic])
        return topic_partition, record.offset, "unmappable", (topic, 0), copy

    async def _send_ready(self, listed_at: float) -> None:
        """Send the copies that the merger releases, and then count them in the progress."""
        unread = {
            topic_partition
            for topic_partition, offset in self._fetched.items()
            if offset < self._end_offsets.get(topic_partition, 0)
        }
        outbox: defaultdict[tuple[str, int], list[Record]] = defaultdict(list)
        offsets = dict[TopicPartition, int]()
        fates = list[tuple[str, str]]()
        for topic_partition, offset, fate, destination, record in self._merger.ready(
            unread, listed_at
        ):
            if destination and record:
                outbox[destination].append(record)
            offsets[topic_partition] = offset + 1
            fates.append((topic_partition.topic, fate))
        sends = [
            send_in_order(self._context.producer, topic, partition, records)
            for (topic, partition), records in outbox.items()
        ]
        await asyncio.gather(*sends)
        for (topic, partition), offset in offsets.items():
            self._progress[topic].offsets[partition] = offset
        for (topic, fate), count in Counter(fates).items():
            self._progress[topic].counts[fate] = self._progress[topic].counts.get(fate, 0) + count
        # The consumer's position also passes transaction markers and aborted records.
        for topic_partition, offset in self._fetched.items():
            if not self._merger.waiting(topic_partition):
                self._progress[topic_partition.topic].offsets[topic_partition.partition] = offset

    async def _save(self) -> bool:
        """Store the progress of each topic that has advanced. Return whether any had."""
        changed = {
            topic: progress.model_copy(deep=True)
            for topic, progress in self._progress.items()
            if progress != self._stored[topic]
        }
        if not changed:
            return False
        values = {
            Progress.key(topic): progress.model_dump_json().encode()
            for topic, progress in changed.items()
        }
        await self._store(values)
        self._stored |= changed

        # Committed offsets only show the lag in Kafka's own tools, so a failure is no error.
        offsets = {}
        for topic, progress in changed.items():
            for partition, offset in progress.offsets.items():
                offsets[TopicPartition(topic, partition)] = offset
        with suppress(KafkaError, TimeoutError):
            await asyncio.wait_for(self._consumer.commit(offsets), _COMMIT_TIMEOUT)
        return True
