"""The models that a service is running now."""

import math
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext, suppress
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

_MEMBERS_BYTES_PER_SECOND = 2**20


class PendingSnapshot(NamedTuple):
    """`history` has the copies to store with it, by slot. `cut_slots` are those for which a cut is to be ordered."""

    model: str
    position: int
    data: bytearray
    history: Mapping[str, bytearray]
    cut_slots: Sequence[str] = ()


class _Saved(dict[str, int]):
    """Tells the host whenever a shell records a stored snapshot."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        super().__init__()
        self._tell = tell

    def __setitem__(self, name: str, position: int) -> None:
        super().__setitem__(name, position)
        self._tell(name)


def choose_targets(networks: Sequence[Network], asked: Sequence[str]) -> list[tuple[str, ...]]:
    """For each network: those asked for that it has, or else its own `targets`, or else its roots."""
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
    processor.survey()
    return processor


def _differs(processor: Processor, snapshot: Snapshot) -> bool:
    """A snapshot of version 1 lacks the prior, which `keep_cases` would need."""
    spec = processor.spec
    then = (
        snapshot.rule,
        snapshot.trust,
        snapshot.fleet_settings,
        snapshot.put,
        layout_of(snapshot.nodes),
    )
    now = spec.rule, spec.prior.trust, spec.prior.fleet, spec.put, layout_of(processor.families)
    return then != now or not snapshot.prior or bool(snapshot.in_parts) != processor.is_in_parts


def _watched_in(spec: ModelSpec, asked: Sequence[str]) -> list[Watched]:
    found: dict[Watched, None] = {}
    for text in asked:
        with suppress(BeliefstreamError):  # it is about another model
            found |= dict.fromkeys(choose_watched([spec.unfolded_prior], [text])[0])
    return list(found)


class Host:
    """A processor is touched by one thread at a time, and never by the event loop."""

    def __init__(self, specs: Sequence[ModelSpec], settings: ServiceSettings | None = None) -> None:
        self._settings = settings = settings or ServiceSettings()
        self.catalogue = Catalogue(specs)
        self.specs = self.catalogue.served
        choose_watched(
            [it.unfolded_prior for it in specs], settings.watch
        )  # refuses what no file has
        #: For each model or part of one that is open here, retired ones too: its position, and its network's revision.
        self.positions: dict[str, int] = {}
        self.revisions: dict[str, int] = {}
        #: Those that differ from their newest stored snapshot.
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
        self.saved: dict[str, int] = _Saved(self._was_saved)
        self._told: defaultdict[str, set[str]] = defaultdict(set)
        self._members_bytes: dict[str, int] = {}
        self._processors: dict[str, Processor] = {}
        self._snapshot_times: dict[str, datetime | None] = {}
        self._histories: dict[str, HistoryKeeper] = {}
        self._threads = Threads()
        #: Called from another thread, at each step of a batch that takes long.
        self.on_progress: Callable[[], None] | None = None

    async def warm_up(self) -> None:
        """Compile every model, so that one that is too large is refused before anything is stored."""

        def compile_all() -> None:
            # Models of one structure share a plan, so one of them stands for all.
            kinds: dict[tuple[Structure, int], ModelSpec] = {}
            for spec in self.specs.values():
                kinds.setdefault((structure_of(spec.unfolded_prior), spec.memory_limit), spec)
            for spec in kinds.values():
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
        """Start a model, or the part of `model` that has this name, at `position` or later."""
        given = self.catalogue.to_open(model or name, snapshot is not None)
        try:
            processor = await self.on_thread(
                lambda: _surveyed(Processor(given, snapshot, partition))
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
        if snapshot is None or _differs(processor, snapshot):
            self.unsaved.add(name)

    def runs(self, name: str) -> bool:
        return name in self._processors and not self._processors[name].spec.is_retired

    def close_all(self, but: Collection[str] = ()) -> None:
        live = (
            self._processors,
            self.statuses,
            self.monitors,
            self.positions,
            self.revisions,
            self.lag,
        )
        for by_name in (
            *live,
            self.saved,
            self._snapshot_times,
            self._members_bytes,
            self._histories,
        ):
            for name in by_name.keys() - but:
                del by_name[name]
        self.unsaved.intersection_update(but)

    def batch_size(self, name: str) -> int:
        """How many ordinary events are worth giving this model at once."""
        return self._processors[name].engine.batch_size

    def has_work(self, name: str) -> bool:
        """Whether the model has events to learn, or a snapshot to store."""
        processor = self._processors.get(name)
        return name in self.unsaved or (
            processor is not None and self.lag.get(processor.spec.name, 0) > 0
        )

    def has_long_job(self, name: str) -> bool:
        """Whether a costly case or question occupies the model."""
        return self._threads.has_long_job(self._processors[name])

    async def wait_until_free(self, name: str) -> None:
        if name in self._processors:
            await self._threads.wait_until_free(self._processors[name])

    async def process(
        self, name: str, events: Sequence[Event], seconds: float = math.inf
    ) -> Outcomes:
        """Events that are not begun within `seconds` are left, and `positions` tells which they are.

        If this is cancelled, the model may be left halfway through a case, and must be closed.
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
        events = events[: bisect_left(events, processor.position, key=attrgetter("position"))]
        self.positions[name] = processor.position
        self.revisions[name] = processor.revision
        self.unsaved.add(name)
        if processor.spec is not spec:
            self._follow(name, processor)
            if name == spec.name:
                model_logging.of_replacing(spec, processor)
        elif monitor and status:
            model_logging.of_batch(name, monitor.status, status, self._told[name])
            self.statuses[name] = status
            monitor.update(status, outcomes.dead_letters)
            if events:
                monitor.latency.finished(len(events), events[0].position, begun)
                monitor.unsaved_events += len(events)
        return outcomes

    @property
    def snapshot_pause(self) -> float:
        """The least time between snapshots, which is longer where a fleet has many members to write."""
        return max(
            self._settings.snapshot_interval,
            sum(self._members_bytes.values()) / _MEMBERS_BYTES_PER_SECOND,
        )

    def note_arrival(self, name: str, end: int, when: float) -> None:
        """For the latency: a model's new events before position `end` arrived at `when`, in seconds since 1970."""
        if name in self.monitors:
            self.monitors[name].latency.arrived(end, when)

    async def inspect(
        self,
        name: str,
        function: Callable[[Processor], T],
        member: str | None = None,
        is_patient: bool = True,
    ) -> T:
        """Call `function` with a model's processor, between two batches. Its model is then that of the `member`.

        Unless it `is_patient`, it raises `OccupiedError` rather than wait for a costly case or question.
        """
        processor = self._processors[name]

        def call() -> T:
            members = processor.engine.members
            with nullcontext() if member is None or members is None else members.showing(member):
                return function(processor)

        return await self._threads.run(call, processor, is_patient=is_patient)

    async def snapshot(self, name: str, is_patient: bool = True) -> PendingSnapshot:
        """A fleet's members are also surveyed now, since both take time in their number."""
        now = datetime.now(UTC)
        keeper = self._histories[name]

        def take(processor: Processor) -> tuple[PendingSnapshot, int, Status | None]:
            snapshot = processor.snapshot(borrow=True)
            snapshot.time, fleet = now, snapshot.fleet
            data = snapshot.to_buffer()
            copies = keeper.copies_to_store(data, now)
            cut_slots = keeper.slots_for_cut(snapshot, now)
            pending = PendingSnapshot(name, snapshot.position, data, copies, cut_slots)
            return (
                pending,
                len(fleet.own) if fleet else 0,
                _surveyed(processor).status() if fleet else None,
            )

        pending, self._members_bytes[name], status = await self.inspect(
            name, take, is_patient=is_patient
        )
        if status and name in self.monitors:
            self.statuses[name] = self.monitors[name].status = status
        monitor = self.monitors.get(name)
        if monitor:
            monitor.events_being_saved = monitor.unsaved_events
        self._snapshot_times[name] = now
        return pending

    def _follow(self, name: str, processor: Processor) -> None:
        """Take note of a processor that is new, or has a new network. A model's home speaks for its other parts."""
        spec = processor.spec
        self.catalogue.note(spec)
        self.positions[name] = processor.position
        self.revisions[name] = processor.revision
        if spec.is_retired or name != spec.name:
            self.monitors.pop(name, None)
            self.statuses.pop(name, None)
            return
        watched = _watched_in(spec, self._settings.watch)
        share = MONITORING_BYTES // max(len(self.specs), 1)
        self.monitors[name] = Monitor(processor, self._settings.target_sigma, watched, share)
        self.statuses[name] = self.monitors[name].status

    def _was_saved(self, name: str) -> None:
        self._histories[name].were_stored()
        if self.saved[name] >= self.positions.get(name, 0):
            self.unsaved.discard(name)
        monitor = self.monitors.get(name)
        if monitor:
            taken = self._snapshot_times[name]
            monitor.snapshot_time = taken.timestamp() if taken else None
            monitor.unsaved_events = monitor.unsaved_events - monitor.events_being_saved
            monitor.events_being_saved = 0

    async def on_thread(self, function: Callable[[], T], owner: object | None = None) -> T:
        """Functions of one `owner` run one at a time."""
        return await self._threads.run(function, owner)
