"""The one processor inside replay, the embedded service and the Kafka worker.

Its state depends only on the events and their order, never on how they were cut into batches.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from beliefstream.errors import BeliefstreamError, CaseError
from beliefstream.learning.learner import Learner, Prediction, Updates
from beliefstream.network.model import Network
from beliefstream.options import DEFAULT_MEMORY_LIMIT, Rule, StreamRules
from beliefstream.stream import edits
from beliefstream.stream.counts import Counts
from beliefstream.stream.events import CaseEvent, Event, Rollback, decode, payload_bytes
from beliefstream.stream.held import HeldCase, HeldCases
from beliefstream.stream.outcomes import Outcome, Result, dead_letter
from beliefstream.stream.retries import RetryWindow, fingerprint
from beliefstream.stream.snapshot import Snapshot, families_of, packed_parameters


@dataclass(frozen=True)
class ModelSpec:
    """A model as its operator configured it. With `frozen`, cases are scored and nothing moves."""

    prior: Network
    rule: Rule = Rule.AUTO
    targets: tuple[str, ...] = ()
    stream: StreamRules = field(default_factory=StreamRules)
    memory_limit: int = DEFAULT_MEMORY_LIMIT
    accept_edits: bool = False
    frozen: bool = False

    @property
    def name(self) -> str:
        return self.prior.name


class Status(NamedTuple):
    """A copy of the figures that a service reports. σ is taken over the free parameters."""

    position: int
    counts: Counts
    held: int
    sigma_mean: float
    sigma_max: float
    updates: Updates

    def tallies(self) -> dict[str, Any]:
        return self.counts.tallies(self.held)


class _Staged(NamedTuple):
    event: Event
    case: CaseEvent
    mark: int


class Processor:
    def __init__(self, spec: ModelSpec, snapshot: Snapshot | None = None, partition: int | None = None) -> None:
        self.spec = spec
        self._partition = partition
        self._families = families_of(spec.prior)
        self._staged: list[_Staged] = []
        self._outcomes: list[Outcome] = []
        if snapshot is None:
            self.learner = self._learner_for(spec.prior)
            self.position, self.counts, self._origins = 0, Counts(), dict[int, int]()
            self._retries = RetryWindow(spec.stream.retry_window)
            self._held = HeldCases(spec.stream)
        else:
            self.learner = self._learner_for(edits.resume(spec.prior, self._families, snapshot, spec.accept_edits))
            self.position, self.counts, self._origins = (
                snapshot.position,
                replace(snapshot.counts),
                {**snapshot.origins},
            )
            self._retries = RetryWindow(spec.stream.retry_window, snapshot.retries)
            self._held = HeldCases(spec.stream, snapshot.held, snapshot.event_time)

    def process(self, events: Iterable[Event]) -> list[Outcome]:
        """Take events in the order of their positions. Those below `position` were seen, and are skipped."""
        for event in events:
            if event.position >= self.position:
                self.position = event.position + 1
                if event.origin is None or self._is_first_copy(*event.origin):
                    self._take(event)
        return self._finish()

    def close_held(self) -> list[Outcome]:
        """Learn every held case as it stands."""
        for case in list(self._held.cases.values()):
            self._expire(case, self.position - 1)
        return self._finish()

    def snapshot(self) -> Snapshot:
        return Snapshot(
            model=self.spec.name,
            position=self.position,
            rule=self.spec.rule,
            targets=self.spec.prior.targets,
            window=self.spec.prior.window,
            nodes=self._families,
            counts=replace(self.counts),
            retries=self._retries.to_bytes(),
            held=list(self._held.cases.values()),
            event_time=self._held.event_time,
            origins=self._origins,
            **packed_parameters(self.learner.network),
        )

    def status(self) -> Status:
        sigmas = self.learner.free_sigmas()
        mean, largest = (float(sigmas.mean()), float(sigmas.max())) if len(sigmas) else (0.0, 0.0)
        return Status(self.position, replace(self.counts), len(self._held.cases), mean, largest, self.learner.updates)

    def _learner_for(self, network: Network) -> Learner:
        return Learner(network, self.spec.rule, memory_limit=self.spec.memory_limit)

    def _finish(self) -> list[Outcome]:
        self._flush()
        outcomes, self._outcomes = self._outcomes, []
        return outcomes

    def _is_first_copy(self, partition: int, offset: int) -> bool:
        if offset < self._origins.get(partition, 0):
            return False
        self._origins[partition] = offset + 1
        return True

    def _take(self, event: Event) -> None:
        self._retries.advance()
        try:
            if isinstance(event.payload, Rollback):
                self._flush()
                self._roll_back(event.payload)
                return
            case = decode(event.payload)
        except CaseError as error:
            self._flush()
            self._reject(event, error, None)
            return

        mark = fingerprint(case) if case.learn and case.id is not None else 0
        if mark and self._is_retry(mark):
            self.counts.dropped += 1
            return
        if case.learn and case.time is not None:
            self._held.observe(case.time)
        held = self._held.get(case.id)
        if held is None and not (case.open and case.learn):
            if self._staged and self._staged[-1].case.learn != case.learn:
                self._flush()
            self._staged.append(_Staged(event, case, mark))
        else:
            self._take_piece(_Staged(event, case, mark), held)
        while self._held.cases and (overdue := self._held.overdue()):
            self._expire(overdue, event.position)

    def _is_retry(self, mark: int) -> bool:
        if mark in self._retries:
            self._flush()  # the first copy may be staged, and does not count if it is rejected
        if mark in self._retries:
            return True
        self._retries.add(mark)
        return False

    def _flush(self) -> None:
        """Run the staged cases. They are whole, so no one's fate depends on another's outcome."""
        if self._staged:
            staged, self._staged = self._staged, []
            learn = staged[0].case.learn
            predictions = self._run([item.case.evidence for item in staged], learn)
            for item, prediction in zip(staged, predictions, strict=True):
                self._record(item, prediction, "learned" if learn else "diagnosed")

    def _take_piece(self, piece: _Staged, held: HeldCase | None) -> None:
        """A piece that is rejected leaves its case held as it was, so that a corrected one can follow."""
        self._flush()
        case = piece.case
        evidence = held.evidence | case.evidence if held else case.evidence
        outcome = "diagnosed" if not case.learn else "held" if case.open else "learned"
        (prediction,) = self._run([evidence], learn=outcome == "learned")
        if self._record(piece, prediction, outcome) and case.learn and case.id is not None:
            self.counts.merged += held is not None
            if case.open:
                self._held.hold(case.id, evidence)
            elif held:
                self._held.release(held)

    def _expire(self, held: HeldCase, position: int) -> None:
        self._flush()
        self._held.release(held)
        fields = {"id": held.id, "evidence": held.evidence}
        (prediction,) = self._run([held.evidence], learn=True)
        self.counts.expired += self._record(_Staged(Event(position, fields), decode(fields), 0), prediction, "expired")

    def _run(self, cases: list[dict[str, Any]], learn: bool) -> list[Prediction | CaseError]:
        return self.learner.run(cases, learn=learn and not self.spec.frozen, targets=self.spec.targets)

    def _record(self, item: _Staged, prediction: Prediction | CaseError, outcome: Any) -> bool:
        if isinstance(prediction, CaseError):
            self._retries.forget(item.mark)
            self._reject(item.event, prediction, item.case.id)
            return False
        if outcome in ("learned", "expired"):
            self.counts.add_learned(-prediction.log_likelihood)
        elif outcome == "diagnosed":
            self.counts.diagnosed += 1
        position = item.event.position
        self._outcomes.append(Result(item.case.id, self.spec.name, self._partition, position, outcome, *prediction))
        return True

    def _reject(self, event: Event, error: CaseError, identifier: str | int | None) -> None:
        self.counts.rejected += 1
        value = payload_bytes(event.payload)
        self._outcomes.append(dead_letter(self.spec.name, self._partition, event.position, value, error, identifier))

    def _roll_back(self, order: Rollback) -> None:
        """Held cases stay. The retry window goes back too, so that the undone cases can be sent again."""
        try:
            past = Snapshot.from_bytes(order.snapshot)
            if changes := edits.differences(past.nodes, self._families):
                raise BeliefstreamError(f"the network was edited since that snapshot: {edits.describe(changes)}")
            self.learner = self._learner_for(edits.resume(self.spec.prior, self._families, past, False))
        except BeliefstreamError as error:
            raise CaseError(f"cannot roll back: {error}", "bad_rollback") from None
        self.counts.go_back_to(past.counts)
        self._retries = RetryWindow(self.spec.stream.retry_window, past.retries)
