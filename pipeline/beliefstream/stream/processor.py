"""The one processor inside replay, the embedded service and the Kafka worker.

Its state depends only on the events and their order, never on how they were cut into batches.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from beliefstream.diagnosis.explanation import Explanation, explain
from beliefstream.errors import BeliefstreamError, CaseError, ImpossibleCaseError, quoted, suggestion
from beliefstream.inference.evidence import Evidence
from beliefstream.learning.learner import Learner
from beliefstream.network.model import Network
from beliefstream.options import DEFAULT_MEMORY_LIMIT, Rule, StreamRules
from beliefstream.stream import edits
from beliefstream.stream.counts import Counts
from beliefstream.stream.events import CaseEvent, Event, Rollback, decode, payload_bytes
from beliefstream.stream.held import HeldCase, HeldCases
from beliefstream.stream.outcomes import ExplainedResult, Outcome, PosteriorWriter, Result, dead_letter
from beliefstream.stream.retries import RetryWindow, fingerprint
from beliefstream.stream.review import set_aside, with_contradiction
from beliefstream.stream.snapshot import Drift, Snapshot, families_of, packed_parameters
from beliefstream.stream.status import Status

# The prior scores each of the first cases, and then one in so many.
_ALL_SAMPLED = 200
# It is a prime, so that it does not fall in step with a stream that takes its sources in turn.
SAMPLE_STRIDE = 31
_LEARNED = ("learned", "expired")

# ln P(e), and the posteriors as JSON.
_Answer = tuple[float, Any]


@dataclass(frozen=True)
class ModelSpec:
    """A model as its operator configured it.

    With `frozen`, cases are scored and nothing moves. Without `results`, only dead letters come out.
    """

    prior: Network
    rule: Rule = Rule.AUTO
    targets: tuple[str, ...] = ()
    stream: StreamRules = field(default_factory=StreamRules)
    memory_limit: int = DEFAULT_MEMORY_LIMIT
    accept_edits: bool = False
    frozen: bool = False
    results: bool = True

    @property
    def name(self) -> str:
        return self.prior.name


def sampled(before: int, count: int, first: int = _ALL_SAMPLED) -> list[int]:
    """Which of `count` cases to sample after `before` others: all of a stream's `first`, then at a stride."""
    head = min(max(first - before, 0), count)
    return [*range(head), *range(head + -(before + head) % SAMPLE_STRIDE, count, SAMPLE_STRIDE)]


@dataclass(slots=True)
class _Staged:
    event: Event
    case: CaseEvent
    mark: int


class Processor:
    def __init__(self, spec: ModelSpec, snapshot: Snapshot | None = None, partition: int | None = None) -> None:
        self.spec = spec
        self._name, self._partition = spec.name, partition
        self._targets = list(dict.fromkeys(spec.targets))
        self._as_json = PosteriorWriter({name: spec.prior[name].states for name in self._targets})
        self._families = families_of(spec.prior)
        # A case's conflict depends on all that was learned before it.
        self._takes_runs = spec.stream.max_conflict is None
        self._staged: list[_Staged] = []
        self._outcomes: list[Outcome] = []
        #: Called with each run of cases that was learned, and the number learned before them.
        self.on_learned: Callable[[Sequence[Evidence], int], object] | None = None
        if snapshot is None:
            self.learner = Learner(spec.prior, spec.rule, memory_limit=spec.memory_limit)
            self.position, self.counts, self._origins = 0, Counts(), dict[int, int]()
            self._retries = RetryWindow(spec.stream.retry_window)
            self._held = HeldCases(spec.stream)
        else:
            self.learner = self._learner_from(snapshot)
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
            position, _, origin = event
            if position >= self.position:
                self.position = position + 1
                if origin is None or self._is_first_copy(*origin):
                    self._take(event)
        return self._finish()

    def close_held(self) -> list[Outcome]:
        """Learn every held case as it stands."""
        for case in list(self._held.cases.values()):
            self._expire(case, self.position - 1)
        return self._finish()

    def snapshot(self) -> Snapshot:
        network = self.learner.network
        return Snapshot(
            model=self.spec.name,
            position=self.position,
            rule=self.spec.rule,
            targets=self.spec.prior.targets,
            window=self.spec.prior.window,
            nodes=self._families,
            counts=replace(self.counts),
            drift=Drift.of(self.learner.drift, network.flat_parameters()[1]),
            retries=self._retries.to_bytes(),
            held=list(self._held.cases.values()),
            event_time=self._held.event_time,
            origins=self._origins,
            **packed_parameters(network),
        )

    def status(self) -> Status:
        return Status.of(self.learner, self.position, replace(self.counts), len(self._held.cases))

    def _learner_from(self, past: Snapshot) -> Learner:
        spec = self.spec
        network = edits.resume(spec.prior, self._families, past, spec.accept_edits)
        learner = Learner(
            network, spec.rule, memory_limit=spec.memory_limit, prior=spec.prior, learned=past.counts.learned
        )
        if past.drift:
            past.drift.restore(learner.drift, past.network(), edits.differences(past.nodes, self._families))
        return learner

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
        held = self._held.get(case.id) if self._held.cases else None
        if held is None and not (case.open and case.learn) and case.explain is None and self._takes_runs:
            if self._staged and self._staged[-1].case.learn != case.learn:
                self._flush()
            self._staged.append(_Staged(event, case, mark))
        else:
            self._take_alone(_Staged(event, case, mark), held)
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
            only_counted = learn and not self.spec.results
            for item, prediction in zip(staged, predictions, strict=True):
                if only_counted and type(prediction) is tuple:
                    self.counts.add_learned(-prediction[0])
                else:
                    self._record(item, item.case.evidence, prediction, "learned" if learn else "diagnosed")

    def _take_alone(self, item: _Staged, held: HeldCase | None) -> None:
        """A piece that is rejected leaves its case held as it was, so that a corrected one can follow."""
        case = item.case
        evidence = held.evidence | case.evidence if held else case.evidence
        outcome = "diagnosed" if not case.learn else "held" if case.open else "learned"
        if self._run_alone(item, evidence, outcome) and case.learn and case.id is not None:
            self.counts.merged += held is not None
            if case.open:
                self._held.hold(case.id, evidence)
            elif held:
                self._held.release(held)

    def _expire(self, held: HeldCase, position: int) -> None:
        self._held.release(held)
        fields = {"id": held.id, "evidence": held.evidence}
        is_learned = self._run_alone(_Staged(Event(position, fields), decode(fields), 0), held.evidence, "expired")
        self.counts.expired += is_learned

    def _run_alone(self, item: _Staged, evidence: dict[str, Any], outcome: str) -> bool:
        self._flush()
        learn, threshold, target = outcome in _LEARNED, self.spec.stream.max_conflict, item.case.explain
        explanation, prediction = None, None
        if target is not None and target not in self.spec.prior.index:
            remedy = suggestion(target, self.spec.prior.index)
            prediction = CaseError(f"`explain`: unknown node {quoted(target)}. {remedy}", "unknown_node")
        elif learn and threshold is not None and not item.case.reviewed:
            prediction = set_aside(self.learner, evidence, threshold)
        if target is not None and prediction is None and self.spec.results:
            with suppress(CaseError):  # running the case reports it
                explanation = explain(self.learner, evidence, target)
        return self._record(item, evidence, prediction or self._run([evidence], learn)[0], outcome, explanation)

    def _run(self, cases: list[dict[str, Any]], learn: bool) -> list[_Answer | CaseError]:
        before = self.learner.learned
        learn = learn and not self.spec.frozen
        log_likelihoods, posteriors, errors = self.learner.run_flat(cases, learn=learn, targets=self._targets)
        predictions: list[_Answer | CaseError] = list(zip(log_likelihoods, self._as_json(posteriors), strict=False))
        for index, error in errors.items():
            predictions[index] = error
        if count := self.learner.learned - before:
            good: Sequence[int] = range(count)
            if count < len(cases):
                good = [index for index in range(len(cases)) if index not in errors]
            self._compare_with_prior([(cases[good[at]], predictions[good[at]]) for at in sampled(before, count)])
            if self.on_learned:
                self.on_learned(cases if count == len(cases) else [cases[index] for index in good], before)
        return predictions

    def _compare_with_prior(self, sample: list[tuple[Evidence, Any]]) -> None:
        if sample:
            scores = self.learner.prior_log_likelihoods(case for case, _ in sample)
            for (_, prediction), score in zip(sample, scores, strict=True):
                if score > -math.inf:
                    self.counts.add_sampled(-prediction[0], -score)

    def _record(
        self,
        item: _Staged,
        evidence: Evidence,
        prediction: _Answer | CaseError,
        outcome: Any,
        explanation: Explanation | None = None,
    ) -> bool:
        if isinstance(prediction, CaseError):
            if isinstance(prediction, ImpossibleCaseError):
                prediction = with_contradiction(self.learner, evidence, prediction)
            self._retries.forget(item.mark)
            self._reject(item.event, prediction, item.case.id)
            return False
        if outcome in _LEARNED:
            self.counts.add_learned(-prediction[0])
        elif outcome == "diagnosed":
            self.counts.diagnosed += 1
        if self.spec.results:
            fields = item.case.id, self._name, self._partition, item.event.position, outcome, *prediction
            self._outcomes.append(Result(*fields) if explanation is None else ExplainedResult(*fields, explanation))
        return True

    def _reject(self, event: Event, error: CaseError, identifier: str | int | None) -> None:
        self.counts.add_rejected(error.code)
        value = payload_bytes(event.payload)
        self._outcomes.append(dead_letter(self.spec.name, self._partition, event.position, value, error, identifier))

    def _roll_back(self, order: Rollback) -> None:
        """Held cases stay. The retry window goes back too, so that the undone cases can be sent again."""
        try:
            past = Snapshot.from_bytes(order.snapshot)
            if changes := edits.differences(past.nodes, self._families):
                raise BeliefstreamError(f"the network was edited since that snapshot: {edits.describe(changes)}")
            learner = self._learner_from(past)
        except BeliefstreamError as error:
            raise CaseError(f"cannot roll back: {error}", "bad_rollback") from None
        learner.drift.alarm_counts = self.learner.drift.alarm_counts  # exported as counters, which must not fall
        self.learner = learner
        self.counts.go_back_to(past.counts)
        self._retries = RetryWindow(self.spec.stream.retry_window, past.retries)
