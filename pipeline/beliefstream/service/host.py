"""The `Host`, which holds the models that a service is running and works on them in threads."""

import math
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from operator import attrgetter
from typing import NamedTuple, TypeVar

from beliefstream.common.errors import BeliefstreamError, quoted, suggestion
from beliefstream.common.options import ServiceSettings
from beliefstream.inference.factors import Structure, structure_of
from beliefstream.monitoring.monitor import MONITORING_BYTES, Monitor
from beliefstream.monitoring.watch import Watched, choose_watched
from beliefstream.network.model import Network
from beliefstream.service import model_logging
from beliefstream.service.catalogue import Catalogue
from beliefstream.service.history import HistoryKeeper
from beliefstream.service.threads import Threads
from beliefstream.stream.commands import CommandError
from beliefstream.stream.events import Event
from beliefstream.stream.outcomes import Outcomes
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot, SnapshotError, layout_of
from beliefstream.stream.status import Status

T = TypeVar("T")

# Snapshots are spaced out so that fleets' members are written no faster than this.
_MEMBERS_BYTES_PER_SECOND = 2**20


class PendingSnapshot(NamedTuple):
    """A serialized snapshot that has yet to be stored.

    `history` holds the copies to store with it, by slot. `cut_slots` are the slots for which the
    service should write a `CutMarker` to the model's log.
    """

    model: str
    position: int
    data: bytearray
    history: Mapping[str, bytearray]
    cut_slots: Sequence[str] = ()


class _SavedPositions(dict[str, int]):
    """The position of each model's newest stored snapshot. Setting one calls `on_saved`."""

    def __init__(self, on_saved: Callable[[str], None]) -> None:
        super().__init__()
        self._on_saved = on_saved

    def __setitem__(self, name: str, position: int) -> None:
        super().__setitem__(name, position)
        self._on_saved(name)


def choose_targets(networks: Sequence[Network], asked: Sequence[str]) -> list[tuple[str, ...]]:
    """Choose the targets of each network.

    They are those of the `asked` nodes that the network has. Failing that they are its own
    `targets`, and failing that its roots.
    """
    known = {name: None for network in networks for name in network.index}
    names = [name for text in asked for name in ([text] if text in known else text.split(","))]
    for name in names:
        if name not in known:
            raise BeliefstreamError(
                f"--target: no network has a node {quoted(name)}. {suggestion(name, known)}"
            )
    return [
        tuple(name for name in names if name in network.index)
        or network.targets
        or tuple(node.name for node in network.nodes if not node.parents)
        for network in networks
    ]


def _surveyed(processor: Processor) -> Processor:
    """Bring a fleet's ranking of its members up to date, and return the processor."""
    processor.survey()
    return processor


def _needs_new_snapshot(processor: Processor, snapshot: Snapshot) -> bool:
    """Whether the processor's settings or network differ from those in the stored snapshot."""
    if not snapshot.prior:  # version 1 did not store it, and `keep_cases` would need it
        return True
    spec = processor.spec
    return (
        snapshot.rule != spec.rule
        or snapshot.trust != spec.prior.trust
        or snapshot.fleet_settings != spec.prior.fleet
        or snapshot.put != spec.put
        or layout_of(snapshot.nodes) != layout_of(processor.families)
        or bool(snapshot.in_parts) != processor.is_in_parts
    )


def _watched_in(spec: ModelSpec, asked: Sequence[str]) -> list[Watched]:
    """The parameters of one model that the values of `--watch` name."""
    found: dict[Watched, None] = {}
    for text in asked:
        with suppress(BeliefstreamError):  # it is about another model
            found |= dict.fromkeys(choose_watched([spec.unfolded_prior], [text])[0])
    return list(found)


class Host:
    """Holds each open model's processor, with its monitor and what is known of its snapshots.

    Both the embedded service and the Kafka worker run their models through a host. A processor is
    touched by one thread at a time, and never by the event loop.

    A model that is learned in parts has a processor for each part. The part on the home partition
    has the model's own name, and is the only one with a monitor.
    """

    def __init__(self, specs: Sequence[ModelSpec], settings: ServiceSettings | None = None) -> None:
        self._settings = settings = settings or ServiceSettings()
        self.catalogue = Catalogue(specs)
        self.specs = self.catalogue.served
        # This refuses a value of --watch that fits none of the networks.
        choose_watched([spec.unfolded_prior for spec in specs], settings.watch)
        #: The position of each model or part that is open here, including retired ones.
        self.positions: dict[str, int] = {}
        #: The revision of each one's network.
        self.revisions: dict[str, int] = {}
        #: The models and parts that differ from their newest stored snapshot.
        self.unsaved: set[str] = set()
        #: Models that are stored, but have no network in this run.
        self.not_served: set[str] = set()
        self.statuses: dict[str, Status] = {}
        self.monitors: dict[str, Monitor] = {}
        #: Events that were turned away because they name no model.
        self.unknown_model_events = 0
        #: For each model, how many stored events it has yet to see.
        self.lag: dict[str, int] = {}
        #: For each model, the position of its newest stored snapshot.
        self.saved: dict[str, int] = _SavedPositions(self._was_saved)
        # For each model, what has been logged already and is not to be repeated.
        self._already_logged: defaultdict[str, set[str]] = defaultdict(set)
        # For each model, the bytes that its fleet's members took in its last snapshot.
        self._members_bytes: dict[str, int] = {}
        self._processors: dict[str, Processor] = {}
        self._snapshot_times: dict[str, datetime | None] = {}
        self._histories: dict[str, HistoryKeeper] = {}
        self._threads = Threads()
        #: Called from another thread, at each step of a batch that takes long.
        self.on_progress: Callable[[], None] | None = None

    async def warm_up(self) -> None:
        """Compile every model, so that one that is too large is refused before any is stored."""

        def compile_all() -> None:
            # Models of one structure share a plan, so one of them stands for all.
            by_structure: dict[tuple[Structure, int], ModelSpec] = {}
            for spec in self.specs.values():
                by_structure.setdefault(
                    (structure_of(spec.unfolded_prior), spec.memory_limit), spec
                )
            for spec in by_structure.values():
                _surveyed(Processor(spec)).engine.warm_up(wide=False)

        await self.on_thread(compile_all)

    async def open(
        self,
        name: str,
        snapshot: Snapshot | None,
        position: int,
        partition: int | None = None,
        model: str = "",
    ) -> None:
        """Start a model from its snapshot, or from its prior if there is none.

        For a part of a model, `name` is the part's name and `model` is the model's. The processor
        goes on from `position`, or from the snapshot's position if that is later.
        """
        spec = self.catalogue.to_open(model or name, snapshot is not None)
        try:
            processor = await self.on_thread(
                lambda: _surveyed(Processor(spec, snapshot, partition))
            )
        except (SnapshotError, CommandError) as error:
            raise SnapshotError(f"model {quoted(name)}: {error}") from None
        processor.position = max(processor.position, position)
        keeper = HistoryKeeper(processor, snapshot, is_home=name == processor.spec.name)
        if snapshot is None and processor.is_in_parts:
            await self.on_thread(keeper.copy_start)
        self._processors[name] = processor
        self._histories[name] = keeper
        self._snapshot_times[name] = snapshot.time if snapshot else None
        self._follow(name, processor)
        if snapshot:
            self.saved[name] = snapshot.position
        if name == processor.spec.name:
            model_logging.of_opening(processor, snapshot, self.catalogue.files.get(name))
        if snapshot is None or _needs_new_snapshot(processor, snapshot):
            self.unsaved.add(name)

    def runs(self, name: str) -> bool:
        """Whether this model or part is open here, and is not retired."""
        return name in self._processors and not self._processors[name].spec.is_retired

    def close_all(self, but: Collection[str] = ()) -> None:
        """Forget every open model and part, except those named in `but`. Nothing is saved."""
        tables = (
            self._processors,
            self.statuses,
            self.monitors,
            self.positions,
            self.revisions,
            self.lag,
            self.saved,
            self._snapshot_times,
            self._members_bytes,
            self._histories,
        )
        for table in tables:
            for name in table.keys() - but:
                del table[name]
        self.unsaved.intersection_update(but)

    def batch_size(self, name: str) -> int:
        """How many ordinary events are worth giving this model at once."""
        return self._processors[name].engine.batch_size

    def has_work(self, name: str) -> bool:
        """Whether the model has events to learn, or a snapshot to store."""
        if name in self.unsaved:
            return True
        processor = self._processors.get(name)
        return processor is not None and self.lag.get(processor.spec.name, 0) > 0

    def has_long_job(self, name: str) -> bool:
        """Whether a costly case or question occupies the model."""
        return self._threads.has_long_job(self._processors[name])

    async def wait_until_free(self, name: str) -> None:
        """Wait for the job that occupies the model, if there is one."""
        if name in self._processors:
            await self._threads.wait_until_free(self._processors[name])

    async def process(
        self, name: str, events: Sequence[Event], seconds: float = math.inf
    ) -> Outcomes:
        """Give a batch of events to a model, and return its results and dead letters.

        Events that are not begun within `seconds` are left unprocessed, and `positions` tells where
        they start. If the call is cancelled, the model may be halfway through a case and must be
        closed.
        """
        processor = self._processors[name]
        monitor = self.monitors.get(name)
        begun = time.time()
        spec = processor.spec

        def run() -> tuple[Outcomes, Status | None]:
            deadline = time.monotonic() + seconds
            outcomes = processor.process(events, has_time=lambda: time.monotonic() < deadline)
            return outcomes, processor.status() if monitor else None

        outcomes, status = await self._threads.run(run, processor, self.on_progress)
        processed = bisect_left(events, processor.position, key=attrgetter("position"))
        self.positions[name] = processor.position
        self.revisions[name] = processor.revision
        self.unsaved.add(name)
        if processor.spec is not spec:  # a command has replaced the network, or retired it
            self._follow(name, processor)
            if name == spec.name:
                model_logging.of_replacing(spec, processor)
        elif monitor and status:
            model_logging.of_batch(name, monitor.status, status, self._already_logged[name])
            self.statuses[name] = status
            monitor.update(status, outcomes.dead_letters)
            if processed:
                monitor.latency.finished(processed, events[0].position, begun)
                monitor.unsaved_events += processed
        return outcomes

    @property
    def snapshot_pause(self) -> float:
        """The least seconds between snapshots. It is longer where fleets have many members."""
        return max(
            self._settings.snapshot_interval,
            sum(self._members_bytes.values()) / _MEMBERS_BYTES_PER_SECOND,
        )

    def note_arrival(self, name: str, end: int, when: float) -> None:
        """Record when a model's new events arrived, so that their latency can be measured.

        They are the events before position `end`, and `when` is in seconds since 1970.
        """
        if name in self.monitors:
            self.monitors[name].latency.arrived(end, when)

    async def inspect(
        self,
        name: str,
        function: Callable[[Processor], T],
        member: str | None = None,
        is_patient: bool = True,
    ) -> T:
        """Call `function` with a model's processor, between two batches.

        With a `member`, the processor holds that member's parameters during the call. With
        `is_patient` false, this raises `OccupiedError` instead of waiting for a costly case or
        question.
        """
        processor = self._processors[name]

        def call() -> T:
            members = processor.engine.members
            if member is None or members is None:
                return function(processor)
            with members.loaded(member):
                return function(processor)

        return await self._threads.run(call, processor, is_patient=is_patient)

    async def snapshot(self, name: str, is_patient: bool = True) -> PendingSnapshot:
        """Serialize a model's state. Once it is stored, the caller sets `saved[name]`.

        A fleet's members are also ranked now, and not after every batch, because that too takes
        time in proportion to their number.
        """
        now = datetime.now(UTC)
        keeper = self._histories[name]

        def take(processor: Processor) -> tuple[PendingSnapshot, int, Status | None]:
            snapshot = processor.snapshot(borrow=True)
            snapshot.time = now
            data = snapshot.to_buffer()
            copies = keeper.copies_to_store(data, now)
            cut_slots = keeper.slots_for_cut(snapshot, now)
            pending = PendingSnapshot(name, snapshot.position, data, copies, cut_slots)
            if not snapshot.fleet:
                return pending, 0, None
            return pending, len(snapshot.fleet.own), _surveyed(processor).status()

        pending, members_bytes, status = await self.inspect(name, take, is_patient=is_patient)
        self._members_bytes[name] = members_bytes
        if status and name in self.monitors:
            self.statuses[name] = self.monitors[name].status = status
        monitor = self.monitors.get(name)
        if monitor:
            monitor.events_being_saved = monitor.unsaved_events
        self._snapshot_times[name] = now
        return pending

    def _follow(self, name: str, processor: Processor) -> None:
        """Start to track a processor that is new, or that has a new network."""
        spec = processor.spec
        self.catalogue.note(spec)
        self.positions[name] = processor.position
        self.revisions[name] = processor.revision
        if spec.is_retired or name != spec.name:
            self.monitors.pop(name, None)
            self.statuses.pop(name, None)
            return
        watched = _watched_in(spec, self._settings.watch)
        monitor_bytes = MONITORING_BYTES // max(len(self.specs), 1)
        self.monitors[name] = Monitor(
            processor, self._settings.target_sigma, watched, monitor_bytes
        )
        self.statuses[name] = self.monitors[name].status

    def _was_saved(self, name: str) -> None:
        """Note that the snapshot that was last taken of this model is now stored."""
        self._histories[name].were_stored()
        if self.saved[name] >= self.positions.get(name, 0):
            self.unsaved.discard(name)
        monitor = self.monitors.get(name)
        if monitor:
            taken = self._snapshot_times[name]
            monitor.snapshot_time = taken.timestamp() if taken else None
            monitor.unsaved_events -= monitor.events_being_saved
            monitor.events_being_saved = 0

    async def on_thread(self, function: Callable[[], T], owner: object | None = None) -> T:
        """Run `function` off the event loop. Functions with the same `owner` run one at a time."""
        return await self._threads.run(function, owner)
