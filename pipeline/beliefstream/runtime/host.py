"""The models that a service is running now."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from datetime import UTC, datetime
from typing import NamedTuple, TypeVar

from beliefstream.errors import BeliefstreamError, quoted, suggestion
from beliefstream.inference.factors import Structure, structure_of
from beliefstream.monitoring.monitor import MONITORING_BYTES, Monitor
from beliefstream.monitoring.watch import Watched, choose_watched
from beliefstream.network.model import Network
from beliefstream.options import ServiceSettings
from beliefstream.runtime import news
from beliefstream.runtime.catalogue import Catalogue
from beliefstream.runtime.history import slots_due
from beliefstream.stream import gathering
from beliefstream.stream.events import Event
from beliefstream.stream.orders import OrderError
from beliefstream.stream.outcomes import Outcome
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot, SnapshotError, layout_of
from beliefstream.stream.status import Status

T = TypeVar("T")

_MEMBERS_BYTES_PER_SECOND = 2**20


class PendingSnapshot(NamedTuple):
    model: str
    position: int
    data: bytes
    history_slots: list[str]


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
            raise BeliefstreamError(f"--target: no network has a node {quoted(name)}. {suggestion(name, known)}")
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
    then = snapshot.rule, snapshot.trust, snapshot.fleet_settings, snapshot.put, layout_of(snapshot.nodes)
    now = spec.rule, spec.prior.trust, spec.prior.fleet, spec.put, layout_of(processor.families)
    return then != now or not snapshot.prior


def _watched_in(spec: ModelSpec, asked: Sequence[str]) -> list[Watched]:
    found: dict[Watched, None] = {}
    for text in asked:
        with suppress(BeliefstreamError):  # it is about another model
            found |= dict.fromkeys(choose_watched([spec.whole], [text])[0])
    return list(found)


class Host:
    """Processors are touched on one thread only, so the event loop stays free while the kernel runs."""

    def __init__(self, specs: Sequence[ModelSpec], settings: ServiceSettings | None = None) -> None:
        self._settings = settings = settings or ServiceSettings()
        self.catalogue = Catalogue(specs)
        self.specs = self.catalogue.served
        choose_watched([it.whole for it in specs], settings.watch)  # refuses what no file has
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
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="learner")
        self.batch_size = 1

    async def warm_up(self) -> None:
        """Compile every model, so that one that is too large is refused before anything is stored."""

        def compile_all() -> int:
            sizes = []
            # Models of one structure share a plan, so one of them stands for all.
            kinds: dict[tuple[Structure, int], ModelSpec] = {}
            for spec in self.specs.values():
                kinds.setdefault((structure_of(spec.whole), spec.memory_limit), spec)
            for spec in kinds.values():
                engine = _surveyed(Processor(spec)).engine
                engine.warm_up(wide=False)
                gathering.warm_up(engine.encoder)
                sizes.append(engine.batch_size)
            return min(sizes)

        self.batch_size = await self.on_thread(compile_all)

    async def open(
        self, name: str, snapshot: Snapshot | None, position: int, partition: int | None = None, model: str = ""
    ) -> None:
        """Start a model, or the part of `model` that has this name, at `position` or later."""
        given = self.catalogue.to_open(model or name, snapshot is not None)
        try:
            processor = await self.on_thread(lambda: _surveyed(Processor(given, snapshot, partition)))
        except (SnapshotError, OrderError) as error:
            raise SnapshotError(f"model {quoted(name)}: {error}") from None
        processor.position = max(processor.position, position)
        self._processors[name] = processor
        self._snapshot_times[name] = snapshot.time if snapshot else None
        self._follow(name, processor)
        if snapshot:
            self.saved[name] = snapshot.position
        if name == processor.spec.name:
            news.of_opening(processor, snapshot, self.catalogue.files.get(name))
        if snapshot is None or _differs(processor, snapshot):
            self.unsaved.add(name)

    def runs(self, name: str) -> bool:
        return name in self._processors and not self._processors[name].spec.is_retired

    def close_all(self, but: Collection[str] = ()) -> None:
        live = self._processors, self.statuses, self.monitors, self.positions, self.revisions, self.lag
        for by_name in (*live, self.saved, self._snapshot_times, self._members_bytes):
            for name in by_name.keys() - but:
                del by_name[name]
        self.unsaved.intersection_update(but)

    async def process(self, name: str, events: Sequence[Event], as_text: bool = False) -> list[Outcome]:
        processor, monitor, begun = self._processors[name], self.monitors.get(name), time.time()
        spec = processor.spec
        outcomes, status = await self.on_thread(
            lambda: (processor.process(events, as_text), monitor and processor.status())
        )
        self.positions[name], self.revisions[name] = processor.position, processor.revision
        self.unsaved.add(name)
        if processor.spec is not spec:
            self._follow(name, processor)
            if name == spec.name:
                news.of_replacing(spec, processor)
        elif monitor and status:
            news.of_batch(name, monitor.status, status, self._told[name])
            self.statuses[name] = status
            monitor.update(status, outcomes)
            if events:
                monitor.latency.finished(len(events), events[0].position, begun)
                monitor.unsaved_events += len(events)
        return outcomes

    @property
    def snapshot_pause(self) -> float:
        """The least time between snapshots, which is longer where a fleet has many members to write."""
        return max(self._settings.snapshot_interval, sum(self._members_bytes.values()) / _MEMBERS_BYTES_PER_SECOND)

    def note_arrival(self, name: str, end: int, when: float) -> None:
        """For the latency: a model's new events before position `end` arrived at `when`, in seconds since 1970."""
        if name in self.monitors:
            self.monitors[name].latency.arrived(end, when)

    async def inspect(self, name: str, function: Callable[[Processor], T], member: str | None = None) -> T:
        """Call `function` with a model's processor, between two batches. Its model is then that of the `member`."""
        processor = self._processors[name]

        def call() -> T:
            members = processor.engine.members
            with nullcontext() if member is None or members is None else members.showing(member):
                return function(processor)

        return await self.on_thread(call)

    async def snapshot(self, name: str) -> PendingSnapshot:
        """A fleet's members are also surveyed now, since both take time in their number."""
        now = datetime.now(UTC)

        def take(processor: Processor) -> tuple[int, bytes, int, Status | None]:
            snapshot = processor.snapshot()
            snapshot.time, fleet = now, snapshot.fleet
            status = _surveyed(processor).status() if fleet else None
            return snapshot.position, snapshot.to_bytes(), len(fleet.own) if fleet else 0, status

        position, data, self._members_bytes[name], status = await self.inspect(name, take)
        if status and name in self.monitors:
            self.statuses[name] = self.monitors[name].status = status
        if monitor := self.monitors.get(name):
            monitor.events_being_saved = monitor.unsaved_events
        slots = slots_due(self._snapshot_times[name], now)
        self._snapshot_times[name] = now
        return PendingSnapshot(name, position, data, slots)

    def _follow(self, name: str, processor: Processor) -> None:
        """Take note of a processor that is new, or has a new network. A model's home speaks for its other parts."""
        spec = processor.spec
        self.catalogue.note(spec)
        self.positions[name], self.revisions[name] = processor.position, processor.revision
        self.batch_size = min(self.batch_size, processor.engine.batch_size)
        if spec.is_retired or name != spec.name:
            self.monitors.pop(name, None)
            self.statuses.pop(name, None)
            return
        watched, share = _watched_in(spec, self._settings.watch), MONITORING_BYTES // max(len(self.specs), 1)
        self.monitors[name] = Monitor(processor, self._settings.target_sigma, watched, share)
        self.statuses[name] = self.monitors[name].status

    def _was_saved(self, name: str) -> None:
        if self.saved[name] >= self.positions.get(name, 0):
            self.unsaved.discard(name)
        if monitor := self.monitors.get(name):
            taken = self._snapshot_times[name]
            monitor.snapshot_time = taken.timestamp() if taken else None
            monitor.unsaved_events, monitor.events_being_saved = monitor.unsaved_events - monitor.events_being_saved, 0

    async def on_thread(self, function: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function)
