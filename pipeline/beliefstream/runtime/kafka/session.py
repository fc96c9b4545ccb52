"""A worker's time with one set of partitions, from recovery to the next rebalance.

The order of writes is what makes each case count once. Each step waits for the broker's acknowledgement
of the step before, and any failure ends the worker:

1. results, dead letters, and events moved to their model's partition;
2. the snapshot of each model that changed, which names its offset;
3. each partition's checkpoint;
4. consumer offsets, which only serve to show the lag.

Results may therefore repeat after a crash. What is learned never does.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError, OffsetOutOfRangeError

from beliefstream.errors import BeliefstreamError, CaseError, quoted, suggestion
from beliefstream.options import MAX_EVENT_BYTES, format_size
from beliefstream.runtime.host import Host
from beliefstream.runtime.kafka.checkpoint import Checkpoint, plan_resumption
from beliefstream.runtime.kafka.cluster import MAX_MESSAGE_BYTES
from beliefstream.runtime.kafka.records import ORIGIN_HEADER, Outgoing, event_of, send_in_order
from beliefstream.runtime.kafka.topics import Topics, history_key, home_partition, snapshot_key
from beliefstream.stream.events import Event
from beliefstream.stream.outcomes import Result, dead_letter, serialize
from beliefstream.stream.snapshot import Snapshot
from beliefstream.structured_logging import StructuredLogger

log = StructuredLogger(__name__)

Outbox = defaultdict[tuple[str, int], list[Outgoing]]


@dataclass(frozen=True)
class Wiring:
    """What a session needs of its worker."""

    host: Host
    topics: Topics
    partition_counts: Mapping[str, int]
    producer: Any
    write_changelog: Callable[[int, bytes, bytes], Awaitable[object]]
    made_progress: Callable[[], None]
    snapshot_interval: float
    skip_lost_cases: bool


class Session:
    def __init__(self, wiring: Wiring, consumer: Any, partitions: Sequence[int]) -> None:
        self._wiring, self._host, self._topics = wiring, wiring.host, wiring.topics
        self._consumer = consumer
        self._places = [TopicPartition(self._topics.cases, partition) for partition in partitions]
        count = wiring.partition_counts[self._topics.cases]
        self._homes = {name: home_partition(name, count) for name in self._host.specs}
        self._models_by_key = {name.encode(): name for name in self._host.specs}
        #: For each partition, the offset below which every event is processed.
        self.offsets: dict[TopicPartition, int] = {}
        #: Partitions that were seen to have lag, and have not advanced since.
        self.awaited: set[TopicPartition] = set()
        self._checkpoints: dict[int, Checkpoint | None] = {}
        self._starts: dict[str, int] = {}
        self._changed: set[str] = set()
        self._sending: asyncio.Future[Any] | None = None

    def models_on(self, partition: int) -> list[str]:
        return [name for name, home in self._homes.items() if home == partition]

    async def recover(self, table: Mapping[bytes, bytes]) -> None:
        if not self._places:
            return
        self._consumer.assign(self._places)
        earliest = await self._consumer.beginning_offsets(self._places)
        for place in self._places:
            stored = table.get(Checkpoint.key(place.partition))
            checkpoint = self._checkpoints[place.partition] = Checkpoint.from_bytes(stored) if stored else None
            snapshots = {
                name: Snapshot.from_bytes(stored) if (stored := table.get(snapshot_key(name))) else None
                for name in self.models_on(place.partition)
            }
            positions = {name: snapshot.position if snapshot else None for name, snapshot in snapshots.items()}
            offset, starts = plan_resumption(checkpoint, positions, earliest[place])
            self._starts |= starts
            for name, snapshot in snapshots.items():
                if await self._host.open(name, snapshot, 0 if snapshot else starts[name], place.partition):
                    self._changed.add(name)
                self._wiring.made_progress()
            for name in set(checkpoint.models if checkpoint else ()) - set(snapshots):
                log.warning(
                    "not_served",
                    "model %(model)r is stored but not served here, so its cases become dead letters",
                    model=name,
                )
            self._seek(place, offset, earliest[place])
        await self._save()

    async def run(self, stopping: asyncio.Event) -> None:
        """Process until `stopping` is set, and then write a last snapshot."""
        if not self._places:
            await stopping.wait()
        last_save = -self._wiring.snapshot_interval
        try:
            while not stopping.is_set():
                await self._process_some()
                if time.monotonic() - last_save >= self._wiring.snapshot_interval and await self._save():
                    last_save = time.monotonic()
            await self._save()
        finally:
            if self._sending:
                self._sending.cancel()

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
        try:
            batches = await self._consumer.getmany(timeout_ms=100, max_records=self._host.batch_size)
        except OffsetOutOfRangeError as error:
            return await self._handle_missing(error.args[0])
        outbox: Outbox = defaultdict(list)
        for place, records in batches.items():
            await self._process(place.partition, records, outbox)
        if outbox:
            # One batch's output travels while the next is processed.
            await self._finish_sending()
            sends = (send_in_order(self._wiring.producer, *where, records) for where, records in outbox.items())
            self._sending = asyncio.gather(*sends)
        await self._advance(is_busy=sum(map(len, batches.values())) >= self._host.batch_size)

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
        earliest = await self._consumer.beginning_offsets(list(wanted))
        for place, offset in wanted.items():
            if offset >= earliest[place]:
                raise BeliefstreamError(
                    f"{place.topic} partition {place.partition} ends before offset {offset}, which was already "
                    "learned, so the topic was recreated or truncated. `export` each model and serve those files "
                    "under a new --app"
                )
            self._seek(place, offset, earliest[place])

    async def _process(self, partition: int, records: Sequence[Any], outbox: Outbox) -> None:
        topics, counts = self._topics, self._wiring.partition_counts
        results = topics.results, partition % counts[topics.results]
        dead_letters = topics.dead_letters, partition % counts[topics.dead_letters]
        events: defaultdict[str, list[Event]] = defaultdict(list)
        for record in records:
            name = self._models_by_key.get(record.key)
            if name is None:
                self._host.unknown_model_events += 1
                outbox[dead_letters].append(self._unknown_model(record))
            elif self._homes[name] == partition:
                if record.offset >= self._starts[name]:
                    events[name].append(event_of(record))
            else:
                # Clients hash keys differently. The origin lets the model drop a copy that was moved twice.
                origin = [(ORIGIN_HEADER, b"%d:%d" % (partition, record.offset))]
                value = record.value and record.value[: MAX_EVENT_BYTES + 1]
                outbox[topics.cases, self._homes[name]].append(Outgoing(record.key, value, origin))
        for name, batch in events.items():
            self._changed.add(name)
            key = name.encode()
            if (stamp := records[0].timestamp or 0) > 0:
                self._host.note_arrival(name, batch[-1].position + 1, stamp / 1000)
            for outcome in await self._host.process(name, batch):
                outbox[results if isinstance(outcome, Result) else dead_letters].append(
                    Outgoing(key, serialize(outcome))
                )

    def _unknown_model(self, record: Any) -> Outgoing:
        key = record.key and record.key[:1000]
        name = key.decode(errors="replace") if key else None
        cause = f"unknown model {quoted(name)}" if name else "the event has no key"
        remedy = f"The key must be a model's name, as plain UTF-8. {suggestion(name or '', self._host.specs)}"
        error = CaseError(f"{cause}. {remedy}", "unknown_model")
        return Outgoing(key, serialize(dead_letter(name, record.partition, record.offset, record.value or b"", error)))

    async def _finish_sending(self) -> None:
        if self._sending:
            await self._sending
            self._sending = None

    async def _save(self) -> bool:
        """Store whatever is new, and return whether there was any."""
        await self._finish_sending()
        changed, self._changed = self._changed, set()
        by_partition = {at: [name for name in changed if self._homes[name] == at] for _, at in self._places}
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
        for snapshot in snapshots:
            if len(snapshot.data) > MAX_MESSAGE_BYTES - 2**16:
                raise BeliefstreamError(
                    f"the snapshot of {quoted(snapshot.model)} takes {format_size(len(snapshot.data))}, past the limit "
                    f"of {format_size(MAX_MESSAGE_BYTES)} on Kafka. Lower --retry-window, or serve it with --state"
                )
        # In one go: many senders that wait for one partition at once time each other out.
        copies = (Outgoing(history_key(it.model, slot), it.data) for it in snapshots for slot in it.history_slots)
        history = self._topics.history
        await send_in_order(self._wiring.producer, history, partition % self._wiring.partition_counts[history], copies)
        await asyncio.gather(
            *(self._wiring.write_changelog(partition, snapshot_key(it.model), it.data) for it in snapshots)
        )
        for snapshot in snapshots:
            self._host.saved[snapshot.model] = snapshot.position

    def _checkpoint(self, place: TopicPartition) -> Checkpoint:
        previous = self._checkpoints[place.partition]
        served = {name: self._host.saved[name] for name in self.models_on(place.partition)}
        return Checkpoint(offset=self.offsets[place], models=(previous.models if previous else {}) | served)

    async def _save_checkpoint(self, partition: int, checkpoint: Checkpoint) -> None:
        await self._wiring.write_changelog(partition, Checkpoint.key(partition), checkpoint.model_dump_json().encode())
        self._checkpoints[partition] = checkpoint
