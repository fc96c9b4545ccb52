"""A worker's time with one set of partitions, from recovery to the next rebalance.

The order of writes is what makes each case count once. Each step waits for the broker's acknowledgement
of the step before, and any failure ends the worker:

1. results, dead letters, and events moved to their model's partition;
2. the snapshot of each model that changed, which names its offset;
3. each partition's checkpoint;
4. consumer offsets, which only serve to show the lag.

Results may therefore repeat after a crash. What is learned never does. The shares of a model in parts need no place
in that order, as each is a true prefix of its sender's log.
"""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError, OffsetOutOfRangeError

from beliefstream.errors import BeliefstreamError, CaseError, quoted, suggestion
from beliefstream.runtime.catalogue import partition_in
from beliefstream.runtime.host import Host
from beliefstream.runtime.kafka.case_records import event_of, moved, order_records, trace_of, with_body, with_source
from beliefstream.runtime.kafka.changelog import Changelog, Write, read_table
from beliefstream.runtime.kafka.checkpoint import Checkpoint, plan_resumption
from beliefstream.runtime.kafka.cluster import Cluster
from beliefstream.runtime.kafka.failures import METADATA_AGE
from beliefstream.runtime.kafka.outputs import fitted
from beliefstream.runtime.kafka.parts import records_of
from beliefstream.runtime.kafka.placement import Placement
from beliefstream.runtime.kafka.records import Outgoing, end_offset, first_offset, send_in_order
from beliefstream.runtime.kafka.recovery import Recovery, Stored
from beliefstream.runtime.kafka.relay import Relay
from beliefstream.runtime.kafka.sources import READING_PARTITION, Sources
from beliefstream.runtime.kafka.topics import Topics, history_key, snapshot_key
from beliefstream.stream.events import Event, Order, payload_bytes
from beliefstream.stream.orders import is_put
from beliefstream.stream.outcomes import DeadLetter, Outcome, Result, dead_letter, serialize
from beliefstream.stream.processor import Processor
from beliefstream.structured_logging import StructuredLogger

log = StructuredLogger(__name__)

Outbox = defaultdict[tuple[str, int], list[Outgoing]]


@dataclass(frozen=True)
class Wiring:
    """What a session needs of its worker."""

    host: Host
    cluster: Cluster
    topics: Topics
    partition_counts: Mapping[str, int]
    message_limits: Mapping[str, int]
    producer: Any
    write_changelog: Write
    made_progress: Callable[[], None]
    snapshot_interval: float
    skip_lost_cases: bool
    recover_lost_models: bool
    sources: Sources | None
    catch_up: Callable[[], Awaitable[None]]


class Session:
    def __init__(self, wiring: Wiring, consumer: Any, partitions: Sequence[int]) -> None:
        self._wiring, self._host, self._topics = wiring, wiring.host, wiring.topics
        self._consumer = consumer
        self._places = [TopicPartition(self._topics.cases, partition) for partition in partitions]
        self._catalogue, self._seen_changes = wiring.host.catalogue, -1
        self._placement = Placement(self._catalogue, wiring.partition_counts[self._topics.cases], partitions)
        self._homes, self._parts = self._placement.homes, self._placement.parts
        self._ordered: dict[str, int] = {}
        self._has_shared = False
        self._processing = asyncio.Lock()
        #: For each partition, the offset below which every event is processed.
        self.offsets: dict[TopicPartition, int] = {}
        #: Partitions that were seen to have lag, and have not advanced since.
        self.awaited: set[TopicPartition] = set()
        self._checkpoints: dict[int, Checkpoint | None] = {}
        self._starts: dict[str, int] = {}
        self._sending: asyncio.Future[Any] | None = None
        self._changelog: Changelog
        self._has_cut_output = False
        self.relay: Relay | None = None

    def models_on(self, partition: int) -> list[str]:
        return list(self._parts[partition])

    async def recover(self) -> None:
        """Models that the host still has from the last session, and that no one else has advanced, are not reloaded."""
        wiring = self._wiring
        self._placement.update()
        self._host.close_all(but={part for _, _, part in self._placement})
        if not self._places:
            return
        self._consumer.assign(self._places)
        async with wiring.cluster.consumer() as reader:
            places = [TopicPartition(self._topics.changelog, place.partition) for place in self._places]
            table = await read_table(reader, places, wiring.made_progress)
            recovery = Recovery(
                *(self._topics, wiring.partition_counts, reader, self._consumer),
                *(wiring.made_progress, wiring.recover_lost_models),
            )
            for place in self._places:
                parts = list(self._parts[place.partition].values())
                await self._resume(place, await recovery.find(table, place.partition, parts, self._host.positions))
        self._changelog = Changelog(table, wiring.write_changelog)
        await self._save()
        if wiring.sources and any(place.partition == READING_PARTITION for place in self._places):
            self.relay = Relay(
                wiring, wiring.sources, table.values.get, partial(self._changelog.store, READING_PARTITION)
            )

    async def run(self, stopping: asyncio.Event) -> None:
        """Process until `stopping` is set, and then write a last snapshot."""
        if not self._places:
            await stopping.wait()
        last_save = last_share = -math.inf
        try:
            while not stopping.is_set():
                async with self._processing:
                    await self._process_some()
                if time.monotonic() - last_save >= self._host.snapshot_pause and await self._save():
                    last_save = time.monotonic()
                if time.monotonic() - last_share >= self._wiring.snapshot_interval:
                    await self._share()
                    last_share = time.monotonic()
            await self._save()
        finally:
            if self._sending:
                self._sending.cancel()

    async def settle(self) -> None:
        """Process no more, and return once every outcome is stored. The models may then outlast this session."""
        await self._processing.acquire()
        await self._finish_sending()

    async def _follow_catalogue(self, outbox: Outbox) -> None:
        """Open the models that are new, and order a new network in the log of each that has not had it."""
        self._seen_changes = self._catalogue.changes
        self._placement.update()
        for partition, name, part in self._placement:
            put, place = self._catalogue.known[name].put, TopicPartition(self._topics.cases, partition)
            if part not in self._host.positions:
                self._starts[part] = self.offsets[place]
                await self._host.open(part, None, self.offsets[place], partition, name)
            elif put and part == name and put.revision > max(self._host.revisions[name], self._ordered.get(name, 0)):
                self._ordered[name] = put.revision
                await self._order(name, partition, put.to_bytes(), outbox)

    async def _order(self, name: str, partition: int, body: bytes, outbox: Outbox) -> None:
        place = TopicPartition(self._topics.cases, partition)
        outbox[place] += await order_records(self._consumer, place, name.encode(), body)

    async def _resume(self, place: TopicPartition, stored: Stored) -> None:
        checkpoint, snapshots, lost = stored
        host, parts = self._host, self._parts[place.partition]
        self._checkpoints[place.partition] = checkpoint
        earliest = await first_offset(self._consumer, place)
        positions = {name: it.position if it else 0 if name in lost else None for name, it in snapshots.items()}
        kept = {part: host.positions[part] for part in parts.values() if part not in snapshots}
        offset, starts = plan_resumption(checkpoint, positions | kept, earliest)
        self._starts |= starts
        for name, part in parts.items():
            if part not in kept:
                await host.open(part, snapshots[part], 0 if snapshots[part] else starts[part], place.partition, name)
                self._wiring.made_progress()
        host.unsaved.update(lost)
        for name in set(checkpoint.models if checkpoint else ()) - set(parts.values()):
            if partition_in(name) is None:
                host.not_served.add(name)
                message = "model %(model)r is stored but not served here, so its cases become dead letters"
                log.warning("not_served", message, model=name)
        self._seek(place, offset, earliest)

    def _seek(self, place: TopicPartition, offset: int, earliest: int) -> None:
        if offset < earliest:
            lost = f"offsets {offset} to {earliest - 1} of {place.topic} partition {place.partition}"
            if not self._wiring.skip_lost_cases:
                raise BeliefstreamError(
                    f"retention has removed {lost} before they were learned. What was learned is kept. Raise the "
                    "topic's retention, then start with --skip-lost-cases to go on from the oldest case that is left"
                )
            message = f"going on without {lost}, which retention has removed"  # a topic's name has no `%`
            log.warning("cases_lost", message, partition=place.partition, start=offset, stop=earliest)
        self.offsets[place] = max(offset, earliest)
        self._consumer.seek(place, self.offsets[place])

    async def _process_some(self) -> None:
        # A home passes most of a shared model's records on, and what it keeps should still fill a batch.
        most = self._host.batch_size * (self._placement.count if self._placement.has_shared else 1)
        try:
            batches = await self._consumer.getmany(timeout_ms=100, max_records=most)
        except OffsetOutOfRangeError as error:
            return await self._handle_missing(error.args[0])
        outbox: Outbox = defaultdict(list)
        if any(record.key not in self._placement.models_by_key for records in batches.values() for record in records):
            await self._wiring.catch_up()  # another worker may just have been given that model
        if self._seen_changes != self._catalogue.changes:
            await self._follow_catalogue(outbox)
        for place, records in batches.items():
            await self._process(place.partition, records, outbox)
        if outbox:
            # One batch's output travels while the next is processed.
            await self._finish_sending()
            self._sending = self._send(outbox)
        await self._advance(is_busy=sum(map(len, batches.values())) >= most)

    async def _advance(self, is_busy: bool) -> None:
        """While there is room in a batch, one partition's progress must not hide that another has stopped."""
        advanced = False
        for place in self._places:
            # The consumer's position also passes transaction markers and aborted records.
            if (position := await self._consumer.position(place)) > self.offsets[place]:
                self.offsets[place], advanced = position, True
                self.awaited.discard(place)
        if advanced and (is_busy or not self.awaited):
            self._wiring.made_progress()

    async def _handle_missing(self, wanted: Mapping[TopicPartition, int]) -> None:
        for place, offset in wanted.items():
            earliest = await first_offset(self._consumer, place)
            if offset >= earliest and not await self._reaches(place, offset):
                raise BeliefstreamError(
                    f"{place.topic} partition {place.partition} ends before offset {offset}, which was already "
                    "learned, so the topic was recreated or truncated. `export` each model and serve those files "
                    "under a new --app"
                )
            self._seek(place, offset, earliest)

    async def _reaches(self, place: TopicPartition, offset: int) -> bool:
        """A leader that wakes from a hang answers from its old log, until it learns that it was replaced."""
        await asyncio.sleep(METADATA_AGE)
        return await end_offset(self._consumer, place) >= offset

    async def _process(self, partition: int, records: Sequence[Any], outbox: Outbox) -> None:
        topics, counts = self._topics, self._wiring.partition_counts
        results = topics.results, partition % counts[topics.results]
        dead_letters = topics.dead_letters, partition % counts[topics.dead_letters]
        events: defaultdict[str, list[Event]] = defaultdict(list)
        parts, known = self._parts[partition], self._catalogue.known
        shared = {
            name: partial(self._placement.place_of, known[name], partition) for name in parts if known[name].is_shared
        }
        for record in records:
            if (name := self._placement.models_by_key.get(record.key)) is None:
                self._host.unknown_model_events += 1
                outbox[dead_letters].append(self._unknown_model(record))
            elif name not in parts:
                outbox[topics.cases, self._homes[name]].append(moved(record))  # clients hash keys differently
            elif event := event_of(record):
                if isinstance(event.payload, Order):
                    event = await self._order_in(record, event, name, outbox)
                elif name in shared and (there := shared[name](event)) != partition:
                    outbox[topics.cases, there].append(moved(record))
                    continue
                if record.offset >= self._starts[parts[name]]:
                    events[name].append(event)
        with_headers = {record.offset: record for record in records if record.headers}
        for name, batch in events.items():
            key = name.encode()
            if (stamp := records[0].timestamp or 0) > 0:
                self._host.note_arrival(parts[name], batch[-1].position + 1, stamp / 1000)
            for outcome in await self._host.process(parts[name], batch):
                where = results if isinstance(outcome, Result) else dead_letters
                if (record := with_headers.get(outcome.position)) is None:
                    outbox[where].append(self._output(where[0], key, outcome))
                else:
                    outbox[where].append(self._traced_output(where[0], key, outcome, record))

    async def _order_in(self, record: Any, event: Event, name: str, outbox: Outbox) -> Event:
        """A home passes a new network on among the cases that it moves, so each case meets the same one anywhere."""
        if not payload_bytes(event.payload):
            async with self._wiring.cluster.consumer() as reader:
                event = await with_body(reader, record)
        if is_put(body := payload_bytes(event.payload)) and record.partition == self._homes[name]:
            for partition in self._placement.neighbours(name, record.partition):
                await self._order(name, partition, body, outbox)
        return event

    async def _share(self) -> None:
        """The last session's shares may not have been stored, so this one starts by sending all."""
        if not self._placement.has_shared:
            return
        again, self._has_shared = not self._has_shared, True
        outbox: Outbox = defaultdict(list)
        for partition, name, part in self._placement:
            if neighbours := self._placement.neighbours(name, partition):
                ask = partial(
                    Processor.shares, me=partition, neighbours=neighbours, reporting=part != name, again=again
                )
                for there, share in (await self._host.inspect(part, ask)).items():
                    await self._order(name, there, share.to_bytes(), outbox)
        await self._send(outbox)

    def _send(self, outbox: Outbox) -> asyncio.Future[Any]:
        return asyncio.gather(*(send_in_order(self._wiring.producer, *to, records) for to, records in outbox.items()))

    def _traced_output(self, topic: str, key: bytes, outcome: Outcome, record: Any) -> Outgoing:
        """An expired case has the position of the event that made it overdue, and nothing else of it."""
        if isinstance(outcome, Result):
            if outcome.outcome == "expired":
                return self._output(topic, key, outcome)
        elif isinstance(outcome, DeadLetter):
            outcome = with_source(outcome, record, self._wiring.sources.mapper if self._wiring.sources else None)
        output = self._output(topic, key, outcome)
        return output._replace(headers=[*output.headers, *trace]) if (trace := trace_of(record)) else output

    def _output(self, topic: str, key: bytes | None, outcome: Outcome) -> Outgoing:
        record = fitted(key, serialize(outcome), self._wiring.message_limits[topic])
        if record.headers and not self._has_cut_output:
            self._has_cut_output = True
            message = (
                "a record was too large for %(topic)s, so its %(fields)s had to give way. Later ones are not "
                "logged. Raise the topic's max.message.bytes"
            )
            log.warning("output_cut", message, topic=topic, fields=record.headers[0][1].decode())
        return record

    def _unknown_model(self, record: Any) -> Outgoing:
        key = record.key and record.key[:1000]
        name = key.decode(errors="replace") if key else None
        cause = f"unknown model {quoted(name)}" if name else "the event has no key"
        remedy = f"The key must be a model's name, as plain UTF-8. {suggestion(name or '', self._host.specs)}"
        error = CaseError(f"{cause}. {remedy}", "unknown_model")
        letter = dead_letter(name, record.partition, record.offset, record.value or b"", error)
        return self._output(self._topics.dead_letters, key, letter)

    async def _finish_sending(self) -> None:
        if self._sending:
            await self._sending
            self._sending = None

    async def _save(self) -> bool:
        """Store whatever is new, and return whether there was any."""
        await self._finish_sending()
        changed = set(self._host.unsaved)
        by_partition = {at: [it for it in parts.values() if it in changed] for at, parts in self._parts.items()}
        await asyncio.gather(*(self._save_models(at, names) for at, names in by_partition.items()))
        due = {
            place: new
            for place in self._places
            if (new := self._checkpoint(place)) != self._checkpoints[place.partition]
        }
        await asyncio.gather(*(self._save_checkpoint(place.partition, new) for place, new in due.items()))
        if due:
            with suppress(KafkaError, TimeoutError):
                await asyncio.wait_for(self._consumer.commit(dict(self.offsets)), 2)
        return bool(changed or due)

    async def _save_models(self, partition: int, names: Sequence[str]) -> None:
        snapshots = [await self._host.snapshot(name) for name in names]
        # In one go: many senders that wait for one partition at once time each other out.
        copies = (
            record
            for it in snapshots
            for slot in it.history_slots
            for record in records_of(history_key(it.model, slot), it.data, in_place=True)
        )
        history = self._topics.history
        await send_in_order(self._wiring.producer, history, partition % self._wiring.partition_counts[history], copies)
        await self._changelog.store(partition, {snapshot_key(it.model): it.data for it in snapshots})
        for snapshot in snapshots:
            self._host.saved[snapshot.model] = snapshot.position

    def _checkpoint(self, place: TopicPartition) -> Checkpoint:
        previous = self._checkpoints[place.partition]
        served = {name: self._host.saved[name] for name in self._parts[place.partition].values()}
        return Checkpoint(offset=self.offsets[place], models=(previous.models if previous else {}) | served)

    async def _save_checkpoint(self, partition: int, checkpoint: Checkpoint) -> None:
        await self._changelog.store(partition, {Checkpoint.key(partition): checkpoint.model_dump_json().encode()})
        self._checkpoints[partition] = checkpoint
