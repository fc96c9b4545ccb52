"""The one processor inside replay, the embedded service and the Kafka worker.

A case passes four stages, once and in order: admit, diagnose, learn, record. The state depends only on the
events and their order, never on how they were cut into batches.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from beliefstream.errors import BeliefstreamError, CaseError
from beliefstream.evaluation.scorer import Scorer
from beliefstream.inference.evidence import Evidence
from beliefstream.learning.engine import Engine
from beliefstream.learning.fading import windows
from beliefstream.learning.learner import Learner
from beliefstream.network.blanks import unfolded
from beliefstream.stream import edits
from beliefstream.stream.admitting import Admission
from beliefstream.stream.counts import Counts
from beliefstream.stream.diagnosing import diagnose
from beliefstream.stream.events import Event, Rollback, payload_bytes
from beliefstream.stream.learning import Teacher
from beliefstream.stream.outcomes import Outcome
from beliefstream.stream.recording import Recorder
from beliefstream.stream.snapshot import Drift, Snapshot, families_of, packed_held_prior, packed_parameters
from beliefstream.stream.spec import ModelSpec as ModelSpec
from beliefstream.stream.status import Status
from beliefstream.stream.ticket import Run, Ticket


class Processor:
    def __init__(self, spec: ModelSpec, snapshot: Snapshot | None = None, partition: int | None = None) -> None:
        self.spec = spec
        self._families = families_of(spec.prior)
        #: With `keep_cases`: for each edited node, what of its cases could not be kept.
        self.edit_notes: dict[str, str] = {}
        self._teacher = self._teacher_from(snapshot)
        self.counts = replace(snapshot.counts) if snapshot else Counts()
        self._admission = Admission(spec, self.counts, snapshot)
        self._recorder = Recorder(spec, self.counts, partition)
        #: Called with each run of cases that was learned, and the number learned before them.
        self.on_learned: Callable[[Sequence[Evidence], int], object] | None = None

    @property
    def engine(self) -> Engine:
        return self._teacher.engine

    @property
    def learner(self) -> Learner:
        return self._teacher.learner

    @property
    def scorer(self) -> Scorer:
        return self._teacher.scorer

    @property
    def position(self) -> int:
        """The first position of the log that has not been seen."""
        return self._admission.position

    @position.setter
    def position(self, position: int) -> None:
        self._admission.position = position

    def process(self, events: Iterable[Event]) -> list[Outcome]:
        """Take events in the order of their positions. Those below `position` were seen, and are skipped."""
        return self._pass(self._admission.admit(events))

    def close_held(self) -> list[Outcome]:
        """Learn every held case as it stands."""
        return self._pass(self._admission.expire_all())

    def snapshot(self) -> Snapshot:
        engine, admission, reviewer = self.engine, self._admission, self.engine.reviewer
        network = engine.structure.with_parameters(engine.rows.mean, engine.rows.sigma)
        is_held = reviewer.acts or any(windows(network)) or any(node.held_prior for node in network.nodes)
        return Snapshot(
            model=self.spec.name,
            position=self.position,
            rule=self.spec.rule,
            targets=self.spec.prior.targets,
            window=self.spec.prior.window,
            blank=self.spec.prior.blank,
            trust=self.spec.prior.trust,
            nodes=self._families,
            prior=self._teacher.packed_prior,
            held_prior=packed_held_prior(reviewer.ledger.held, reviewer.ledger.ceiling) if is_held else b"",
            weight_learned=reviewer.weight,
            counts=replace(self.counts),
            drift=Drift.of(self.learner.drift, network.flat_parameters()[1]),
            scores={name: it.stored() for name, it in self.scorer.scores.items() if it.labelled},
            retries=admission.retries.to_bytes(),
            held=list(admission.held.cases.values()),
            event_time=admission.held.clock.now,
            clock_votes=replace(admission.held.clock.votes),
            runs=admission.runs.highest,
            origins=admission.origins,
            **packed_parameters(network),
        )

    def status(self) -> Status:
        notices = (
            *self._admission.notices(),
            *self._teacher.survey.notices(self.engine),
            *self.engine.reviewer.notices(),
        )
        return Status.of(
            self.engine,
            self.position,
            replace(self.counts),
            len(self._admission.held.cases),
            notices,
            dict(self.scorer.scores),
        )

    def _pass(self, admitted: Iterable[Run | Event]) -> list[Outcome]:
        outcomes: list[Outcome] = []
        for item in admitted:
            if run := self._obey(item) if isinstance(item, Event) else item:
                diagnose(run, self.learner, self.spec)
                lesson = self._teacher.teach(run)
                outcomes += self._recorder.record(run, lesson)
                if lesson.learned and self.on_learned:
                    self.on_learned(lesson.learned, lesson.before)
        return outcomes

    def _obey(self, order: Event) -> Run:
        """Carry out an order to the model. One that fails comes back, to be recorded as a dead letter."""
        try:
            self._roll_back(Rollback(payload_bytes(order.payload)))
        except BeliefstreamError as error:
            return [Ticket.rejected(order, CaseError(f"cannot roll back: {error}", "bad_rollback"))]
        return []

    def _roll_back(self, order: Rollback) -> None:
        """Held cases stay. The retry window goes back too, so that the undone cases can be sent again."""
        past = Snapshot.from_bytes(order.snapshot)
        if changes := edits.differences(past.nodes, self._families):
            raise BeliefstreamError(f"the network was edited since that snapshot: {edits.describe(changes)}")
        teacher = self._teacher_from(past)
        teacher.engine.drift.alarm_counts = self.learner.drift.alarm_counts  # exported as counters, which must not fall
        self._teacher = teacher
        self.counts.go_back_to(past.counts)
        self._admission.remember_retries(past)

    def _teacher_from(self, past: Snapshot | None) -> Teacher:
        spec = self.spec
        if past is None:
            return Teacher(spec, Learner(spec.prior, spec.rule, memory_limit=spec.memory_limit), {})
        network, self.edit_notes = edits.resume(spec, self._families, past)
        learner = Learner(
            network, spec.rule, memory_limit=spec.memory_limit, prior=spec.prior, learned=past.counts.learned
        )
        if past.drift:
            past.drift.restore(learner.drift, unfolded(past.network()), edits.differences(past.nodes, self._families))
        return Teacher(spec, learner, past.restored_scores())
