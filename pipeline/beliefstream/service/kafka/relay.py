"""Copies the records of mapped topics into the models' own logs, so that a model remains a replay of its log.

Each copy names its origin, and a model drops one whose offset it has seen. The progress is stored only after the
copies are. So a crash or a rebalance may repeat copies, and can neither lose a record nor count one twice.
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
from beliefstream.stream.outcomes import dead_letter, from_topic, serialize, serialize_to_keep

log = StructuredLogger("beliefstream.runtime.kafka.relay")

_RECORDS_PER_FETCH = 5000
# How often to look for new partitions while a label waits for its case, which may have been opened on one.
_LOOK_FOR_LABEL = 1.0
_REGISTRY_PAUSE = 1.0


# What becomes of one record: its place and offset, its fate, and unless it is skipped, where it goes and as what.
_Copy = tuple[TopicPartition, int, str, tuple[str, int] | None, Record | None]


def _model_of(mapper: Mapper, topic: str, served: Collection[str]) -> str | None:
    """The model that a topic's records are for, if it is the same for all."""
    named = {stream.model for stream in mapper.streams if topic in stream.topics}
    choices = served if len(served) == 1 else named
    return next(iter(choices)) if len(choices) == 1 else None


class Relay:
    def __init__(
        self,
        wiring: WorkerContext,
        sources: Sources,
        stored: Callable[[bytes], bytes | None],
        store: Callable[[Mapping[bytes, bytes]], Awaitable[object]],
    ) -> None:
        self._wiring = wiring
        self._sources = sources
        self._mapper = sources.mapper
        self._store = store
        found = {topic: stored(Progress.key(topic)) for topic in self._mapper.topics}
        self._progress = {
            topic: Progress.from_bytes(data) if data else Progress()
            for topic, data in found.items()
        }
        self._stored = {topic: it.model_copy(deep=True) for topic, it in self._progress.items()}
        self._logs: dict[str, tuple[bytes, tuple[str, int]]] = {}
        self._models = {
            topic: _model_of(self._mapper, topic, wiring.host.catalogue.files)
            for topic in self._progress
        }
        self._merger: Merger[TopicPartition, _Copy] = Merger(sources.label_wait)
        self._opening_topics = {
            topic for it in self._mapper.streams if it.may_open for topic in it.topics
        }
        self._fetched: dict[TopicPartition, int] = {}
        self._ends: dict[TopicPartition, int] = {}
        self._awaits_registry = False
        self._consumer: Any = None

    @property
    def figures(self) -> tuple[SourceFigures, ...]:
        lags = dict.fromkeys(self._progress, 0)
        for (topic, partition), end in self._ends.items():
            lags[topic] += max(end - self._progress[topic].offsets.get(partition, end), 0)
        return tuple(
            SourceFigures(topic, lags[topic], dict(it.counts), self._awaits_registry)
            for topic, it in self._progress.items()
        )

    async def run(self, begun: asyncio.Event) -> None:
        """Until it is cancelled. `begun` is set once no record that comes later can be missed."""
        wiring = self._wiring
        async with (
            wiring.cluster.consumer(wiring.topics.progress_group) as self._consumer,
            wiring.cluster.admin() as admin,
        ):
            saved = looked = -METADATA_AGE
            while True:
                pause = _LOOK_FOR_LABEL if self._merger.has_waiting_label else METADATA_AGE
                if time.monotonic() - looked >= pause:
                    looked = time.monotonic()
                    self._check_ids(await topic_ids(admin, self._mapper.topics))
                    await self._follow(await partitions_of(admin, self._mapper.topics))
                    await self._look_at_ends()
                    begun.set()
                await self._fetch()
                await self._pass_on(looked)
                if time.monotonic() - saved >= wiring.snapshot_interval and await self._save():
                    saved = time.monotonic()

    def _check_ids(self, found: Mapping[str, str]) -> None:
        for topic, progress in self._progress.items():
            if any(progress.offsets.values()):
                require_same_topic(topic, progress.topic_id, found.get(topic))
            progress.topic_id = found.get(topic, progress.topic_id)

    async def _follow(self, places: Sequence[TopicPartition]) -> None:
        """A partition that is added later is read from its start."""
        if self._fetched.keys() >= set(places):
            return
        self._consumer.assign(places)
        is_new = {topic: not it.offsets for topic, it in self._progress.items()}
        for place in places:
            offsets = self._progress[place.topic].offsets
            start = self._sources.start if is_new[place.topic] else "start"
            if place.partition not in offsets:
                offsets[place.partition] = await starting_offset(self._consumer, place, start)
            self._consumer.seek(place, self._fetched.setdefault(place, offsets[place.partition]))
        await self._save()

    async def _look_at_ends(self) -> None:
        self._ends = await patiently(lambda: self._consumer.end_offsets(list(self._fetched)))

    async def _fetch(self) -> None:
        open_places = [
            place for place in self._fetched if self._merger.waiting(place) < MOST_WAITING
        ]
        try:
            batches = await self._consumer.getmany(
                *open_places, timeout_ms=100, max_records=_RECORDS_PER_FETCH
            )
        except OffsetOutOfRangeError as error:
            return await self._handle_missing(error.args[0])
        if batches:
            for place, entries in (await self._mapped(batches)).items():
                self._merger.add(place, entries, time.monotonic())
            await (
                self._look_at_ends()
            )  # after the fetch, so that it shows whatever was written before these records
        for place in self._fetched:
            # The consumer's position also passes transaction markers and aborted records.
            self._fetched[place] = await self._consumer.position(place)

    async def _mapped(
        self, batches: Mapping[TopicPartition, Sequence[Any]]
    ) -> dict[TopicPartition, list[Entry[_Copy]]]:
        """Two busy threads slow each other down, so it takes one of its own only if it may wait for a registry."""
        on_thread = asyncio.to_thread if self._mapper.has_registry else self._wiring.host.on_thread
        cases = self._wiring.topics.cases
        for name in self._wiring.host.catalogue.known.keys() - self._logs.keys():
            self._logs[name] = (
                name.encode(),
                (cases, home_partition(name, self._wiring.partition_counts[cases])),
            )
        while True:
            try:
                copies = await on_thread(
                    lambda: {at: self._copies(at, it) for at, it in batches.items()}
                )
            except RegistryError as error:
                if not self._awaits_registry:
                    log.warning(
                        "registry_down",
                        "the mapped topics wait, and nothing is lost: %(error)s",
                        error=str(error),
                    )
                self._awaits_registry = True
                await asyncio.sleep(_REGISTRY_PAUSE)
                await self._look_at_ends()
                await self._save()
            else:
                if self._awaits_registry:
                    log.info("registry_back", "the schema registry answers again")
                self._awaits_registry = False
                return copies

    async def _handle_missing(self, wanted: Mapping[TopicPartition, int]) -> None:
        for place, offset in wanted.items():
            where = f"{place.topic} partition {place.partition}"
            earliest = await first_offset(self._consumer, place)
            if offset >= earliest:
                await asyncio.sleep(
                    METADATA_AGE
                )  # a leader that wakes from a hang answers from its old log
                if await end_offset(self._consumer, place) < offset:
                    raise BeliefstreamError(
                        f"{where} ends before offset {offset}, which was already read, so the "
                        "topic was recreated or truncated. `export` each model and serve those "
                        "files under a new --app"
                    )
            elif self._wiring.skip_lost_cases:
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
            self._consumer.seek(place, max(offset, earliest))

    def _copies(self, place: TopicPartition, records: Sequence[Any]) -> list[Entry[_Copy]]:
        entries = list[Entry[_Copy]]()
        topic = place.topic
        make = self._mapper.map
        for record in records:
            outcome = make(topic, record.value, record.headers, record.key)
            stamp = record.timestamp or 0
            if type(outcome) is Mapped and outcome.model in self._logs:
                key, destination = self._logs[outcome.model]
                copy = relayed(key, serialize_to_keep(outcome.event), record, outcome.traceparent)
                piece = self._piece(topic, outcome) if self._opening_topics else None
                entries.append(
                    Entry((place, record.offset, "mapped", destination, copy), stamp, piece)
                )
            else:
                entries.append(Entry(self._left_out(place, record, outcome), stamp))
        return entries

    def _piece(self, topic: str, mapped: Mapped) -> Piece | None:
        event = mapped.event
        if event.get("id") is None or event.get("learn") is False:
            return None
        # Its hash stands for the case, since many are remembered.
        case = hash(
            (mapped.model, *(str(event.get(field)) for field in ("id", "source", "member")))
        )
        is_open = event.get("open") is True
        return Piece(case, is_open, is_label=not is_open and topic not in self._opening_topics)

    def _left_out(self, place: TopicPartition, record: Any, outcome: Outcome) -> _Copy:
        if isinstance(outcome, Skipped):
            return place, record.offset, outcome.reason, None, None
        model = outcome.model if isinstance(outcome, Mapped) else self._models[place.topic]
        if model in self._logs and not isinstance(outcome, Mapped):
            key, destination = self._logs[model]
            return (
                place,
                record.offset,
                "unmappable",
                destination,
                relayed(key, record.value, record, fault=outcome),
            )

        # With no model there is no log to count it in, so this dead letter may repeat after a crash.
        if isinstance(outcome, Mapped):
            remedy = suggestion(model or "", self._logs)
            error = CaseError(f"unknown model {quoted(model)}. {remedy}", "unknown_model")
            path = None
        else:
            error = outcome.error()
            path = outcome.path
        letter = dead_letter(model and model[:1000], None, record.offset, record.value, error)
        topic = self._wiring.topics.dead_letters
        value = serialize(from_topic(letter, place.topic, place.partition, record.offset, path))
        copy = fitted(
            letter.model.encode() if letter.model else None,
            value,
            self._wiring.message_limits[topic],
        )
        return place, record.offset, "unmappable", (topic, 0), copy

    async def _pass_on(self, looked: float) -> None:
        unread = {
            place for place, offset in self._fetched.items() if offset < self._ends.get(place, 0)
        }
        outbox: defaultdict[tuple[str, int], list[Record]] = defaultdict(list)
        offsets = dict[TopicPartition, int]()
        fates = list[tuple[str, str]]()
        for place, offset, fate, destination, record in self._merger.ready(unread, looked):
            if destination and record:
                outbox[destination].append(record)
            offsets[place] = offset + 1
            fates.append((place.topic, fate))
        await asyncio.gather(
            *(send_in_order(self._wiring.producer, *to, records) for to, records in outbox.items())
        )
        for (topic, partition), offset in offsets.items():
            self._progress[topic].offsets[partition] = offset
        for (topic, fate), count in Counter(fates).items():
            self._progress[topic].counts[fate] = self._progress[topic].counts.get(fate, 0) + count
        for place, offset in self._fetched.items():
            if not self._merger.waiting(place):
                self._progress[place.topic].offsets[place.partition] = offset

    async def _save(self) -> bool:
        due = {
            topic: it.model_copy(deep=True)
            for topic, it in self._progress.items()
            if it != self._stored[topic]
        }
        if due:
            await self._store(
                {Progress.key(topic): it.model_dump_json().encode() for topic, it in due.items()}
            )
            self._stored |= due
            offsets = {
                TopicPartition(topic, at): offset
                for topic, it in due.items()
                for at, offset in it.offsets.items()
            }
            with suppress(KafkaError, TimeoutError):  # these only show the lag in Kafka's own tools
                await asyncio.wait_for(self._consumer.commit(offsets), 2)
        return bool(due)
