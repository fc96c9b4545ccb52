"""The models that a service is running now."""

import asyncio
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from typing import NamedTuple, TypeVar

from beliefstream.errors import BeliefstreamError, quoted, suggestion
from beliefstream.inference.factors import Structure, structure_of
from beliefstream.learning import revising
from beliefstream.learning.learner import Learner, engine_of
from beliefstream.monitoring.monitor import MONITORING_BYTES, Monitor
from beliefstream.monitoring.watch import choose_watched
from beliefstream.network.model import Network
from beliefstream.options import ServiceSettings
from beliefstream.runtime.history import slots_due
from beliefstream.stream import edits
from beliefstream.stream.events import Event
from beliefstream.stream.outcomes import Outcome
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot, SnapshotError, families_of
from beliefstream.stream.status import Status
from beliefstream.structured_logging import StructuredLogger

T = TypeVar("T")
log = StructuredLogger(__name__)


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


def _log_news(model: str, before: Status, after: Status, told: set[str]) -> None:
    """Single cases are never logged: they are many, and may be confidential."""
    if after.counts.undone != before.counts.undone:
        message = "model %(model)r: rolled back, and has now learned %(learned)d cases"
        log.info("rolled_back", message, model=model, learned=after.counts.learned)
    for notice in after.notices:
        if notice.kind not in told:
            told.add(notice.kind)
            log.warning(
                notice.kind, "model %(model)r: %(notice)s", model=model, notice=notice.message, nodes=notice.nodes
            )
    for node, count in after.alarm_counts.items():
        if count > before.alarm_counts.get(node, 0):
            log.warning("drift", "model %(model)r: node %(node)r is drifting", model=model, node=node)


class Host:
    """Processors are touched on one thread only, so the event loop stays free while the kernel runs."""

    def __init__(self, specs: Sequence[ModelSpec], settings: ServiceSettings | None = None) -> None:
        self._settings = settings = settings or ServiceSettings()
        self.specs: dict[str, ModelSpec] = {}
        for spec in specs:
            if self.specs.setdefault(spec.name, spec) is not spec:
                raise BeliefstreamError(f"two networks are named {quoted(spec.name)}. Give each its own `name`")
        self._watched = dict(zip(self.specs, choose_watched([it.whole for it in specs], settings.watch), strict=True))
        self.statuses: dict[str, Status] = {}
        self.monitors: dict[str, Monitor] = {}
        #: Events that were turned away because they name no model.
        self.unknown_model_events = 0
        #: For each model, how many stored events it has yet to see.
        self.lag: dict[str, int] = {}
        #: For each model, the position of its newest stored snapshot.
        self.saved: dict[str, int] = _Saved(self._was_saved)
        self._told: dict[str, set[str]] = {name: set() for name in self.specs}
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
                engine = engine_of(Learner(spec.prior, spec.rule, memory_limit=spec.memory_limit))
                engine.warm_up(wide=False)
                sizes.append(engine.batch_size)
            return min(sizes)

        self.batch_size = await self._on_thread(compile_all)

    async def open(self, name: str, snapshot: Snapshot | None, position: int, partition: int | None = None) -> bool:
        """Start a model at `position` or later. Return whether it differs from its snapshot."""
        spec = self.specs[name]
        try:
            processor = await self._on_thread(lambda: Processor(spec, snapshot, partition))
        except SnapshotError as error:
            raise SnapshotError(f"model {quoted(name)}: {error}") from None
        processor.position = max(processor.position, position)
        self._processors[name] = processor
        share = MONITORING_BYTES // len(self.specs)
        monitor = self.monitors[name] = Monitor(processor, self._settings.target_sigma, self._watched[name], share)
        self.statuses[name] = monitor.status
        self._snapshot_times[name] = snapshot.time if snapshot else None
        if snapshot is None:
            return True
        self.saved[name] = snapshot.position
        changes = edits.differences(snapshot.nodes, families_of(spec.prior))
        if changes and spec.keep_cases:
            message = "model %(model)r: the edited families keep their cases (%(changes)s)%(notes)s"
            notes = f", but {'; '.join(revising.describe(processor.edit_notes))}" if processor.edit_notes else ""
            log.warning("edits_accepted", message, model=name, changes=edits.describe(changes), notes=notes)
        elif changes:
            message = "model %(model)r: these families start from their prior: %(changes)s"
            log.warning("edits_accepted", message, model=name, changes=edits.describe(changes))
        if snapshot.rule != spec.rule:
            message = "model %(model)r: changing from the rule %(old)s to %(new)s"
            log.warning("rule_changed", message, model=name, old=snapshot.rule, new=spec.rule)
        # A snapshot of version 1 lacks the prior, which `keep_cases` would need.
        return bool(changes) or (snapshot.rule, snapshot.trust) != (spec.rule, spec.prior.trust) or not snapshot.prior

    def close_all(self) -> None:
        for by_model in (self._processors, self.statuses, self.monitors, self.lag, self.saved, self._snapshot_times):
            by_model.clear()

    async def process(self, name: str, events: Sequence[Event]) -> list[Outcome]:
        monitor, begun = self.monitors[name], time.time()
        outcomes, self.statuses[name] = await self.inspect(name, lambda it: (it.process(events), it.status()))
        _log_news(name, monitor.status, self.statuses[name], self._told[name])
        monitor.update(self.statuses[name], outcomes)
        if events:
            monitor.latency.finished(len(events), events[0].position, begun)
            monitor.unsaved_events += len(events)
        return outcomes

    def note_arrival(self, name: str, end: int, when: float) -> None:
        """For the latency: a model's new events before position `end` arrived at `when`, in seconds since 1970."""
        if name in self.monitors:
            self.monitors[name].latency.arrived(end, when)

    async def inspect(self, name: str, function: Callable[[Processor], T]) -> T:
        """Call `function` with a model's processor, between two batches."""
        processor = self._processors[name]
        return await self._on_thread(lambda: function(processor))

    async def snapshot(self, name: str) -> PendingSnapshot:
        now = datetime.now(UTC)

        def take(processor: Processor) -> tuple[int, bytes]:
            snapshot = processor.snapshot()
            snapshot.time = now
            return snapshot.position, snapshot.to_bytes()

        position, data = await self.inspect(name, take)
        slots = slots_due(self._snapshot_times[name], now)
        self._snapshot_times[name] = now
        return PendingSnapshot(name, position, data, slots)

    def _was_saved(self, name: str) -> None:
        # Both shells store a snapshot before they process the model's next batch.
        if monitor := self.monitors.get(name):
            taken = self._snapshot_times[name]
            monitor.snapshot_time, monitor.unsaved_events = taken.timestamp() if taken else None, 0

    async def _on_thread(self, function: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function)
