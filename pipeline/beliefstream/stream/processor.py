"""The one processor inside replay, the embedded service and the Kafka worker.

A case passes four stages, once and in order: admit, diagnose, learn, record. The state depends only on the
events and their order, never on how they were cut into batches.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain, islice, takewhile

from beliefstream.cases.encoding import Evidence
from beliefstream.common.errors import BeliefstreamError, CaseError, quoted
from beliefstream.evaluation.scorer import Scorer
from beliefstream.learning.engine import Engine
from beliefstream.learning.fleet.members import Members, Standing
from beliefstream.learning.rules.fading import windows
from beliefstream.model.learner import Learner
from beliefstream.stream import edits, fleets
from beliefstream.stream.admit import Admission
from beliefstream.stream.commands import (
    NO_CUT,
    CutMarker,
    MemberRollback,
    PartitionReport,
    PartitionStats,
    PutNetwork,
    Rollback,
    is_rollback,
    is_snapshot,
    read_command,
)
from beliefstream.stream.counts import Counts
from beliefstream.stream.diagnose import diagnose
from beliefstream.stream.events import Event, payload_bytes
from beliefstream.stream.gathering import gathered
from beliefstream.stream.history_slots import slot_before_member_rollback, slot_before_rollback
from beliefstream.stream.learn import Lesson
from beliefstream.stream.outcomes import Outcome
from beliefstream.stream.record import Recorder
from beliefstream.stream.restoring import resumed
from beliefstream.stream.snapshot import (
    Drift,
    Rollbacks,
    Snapshot,
    families_of,
    packed_effective_prior,
    packed_parameters,
)
from beliefstream.stream.spec import ModelSpec as ModelSpec
from beliefstream.stream.status import STANDINGS_KEPT, Status
from beliefstream.stream.ticket import Run, Ticket


class Processor:
    def __init__(
        self, spec: ModelSpec, snapshot: Snapshot | None = None, partition: int | None = None
    ) -> None:
        """A network that was put, as the snapshot records, overrules the one in `spec`."""
        self._partition = partition
        self._open(spec.following(snapshot.put) if snapshot and snapshot.put else spec, snapshot)
        if snapshot and snapshot.has_left_parts_behind and self.is_in_parts:
            raise BeliefstreamError(
                f"model {quoted(spec.name)} was edited while it was served whole, and its old parts would count their "
                "cases again. Nothing was changed. Serve it whole, or `export` it and serve that under a new --app"
            )
        #: That of the last order that put a network.
        self.revision = max(snapshot.revision if snapshot else 0, self.spec.revision)
        #: Called with each run of cases that was learned, and the number learned before them.
        self.on_learned: Callable[[Sequence[Evidence], int], object] | None = None
        #: Called just before an order at which the history keeps a copy of the state: with its slots, and the cut.
        self.on_cut: Callable[[Sequence[str], int], object] | None = None
        self._last_cut = snapshot.last_cut if snapshot else NO_CUT
        self._rollbacks = snapshot.rollbacks.model_copy() if snapshot else Rollbacks()

    def _open(self, spec: ModelSpec, past: Snapshot | None) -> None:
        """Nothing is changed if it fails."""
        families = families_of(spec.prior)
        self._teacher, self._sharing, self.edit_notes = resumed(spec, families, past)
        self.spec = spec
        self.families = families
        self.counts = replace(past.counts) if past else Counts()
        self._admission = Admission(spec, self.counts, past, self.engine.batch_size)
        self._recorder = Recorder(spec, self.counts, self._partition)
        self._standings: tuple[Standing, ...] = ()
        self._surveyed = 0, 0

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
    def is_in_parts(self) -> bool:
        """Whether it is one part of a model that has a log on each partition."""
        return self.spec.is_shared and self._partition is not None

    @property
    def position(self) -> int:
        """The first position of the log that has not been seen."""
        return self._admission.position

    @position.setter
    def position(self, position: int) -> None:
        self._admission.position = position

    def process(
        self,
        events: Iterable[Event],
        as_text: bool = False,
        has_time: Callable[[], bool] | None = None,
    ) -> list[Outcome]:
        """Take events in the order of their positions. Those below `position` were seen, and are skipped.

        With `as_text`, results may come `Written`. Once `has_time` says no, the later events are left for
        another call, and `position` tells which they are. The first event is always taken.
        """
        remaining = iter(self.gathered(list(events)))
        if has_time:
            remaining = chain(islice(remaining, 1), takewhile(lambda _: has_time(), remaining))
        outcomes = list[Outcome]()
        admission = None
        while admission is not self._admission:
            admission = self._admission
            outcomes += self._pass(admission.admit(remaining), as_text)
        return outcomes

    def gathered(self, events: Sequence[Event]) -> Sequence[Event]:
        """With stretches of plain ones as blocks, which are quicker to process. Any thread may call it."""
        return (
            gathered(events, len(self.spec.prior.nodes)) if self._admission.takes_blocks else events
        )

    def close_held(self) -> list[Outcome]:
        """Learn every held case as it stands."""
        return self._pass(self._admission.expire_all())

    def snapshot(self, borrow: bool = False) -> Snapshot:
        """With `borrow` it shares the memory of a fleet's members, and is good only for `to_buffer`, at once."""
        engine = self.engine
        admission = self._admission
        reviewer = self.engine.reviewer
        network = engine.structure.with_parameters(engine.rows.mean, engine.rows.sigma)
        is_held = (
            reviewer.acts or any(windows(network)) or any(node.held_prior for node in network.nodes)
        )
        return Snapshot(
            model=self.spec.name,
            position=self.position,
            rule=self.spec.rule,
            targets=self.spec.prior.targets,
            window=self.spec.prior.window,
            blank=self.spec.prior.blank,
            trust=self.spec.prior.trust,
            nodes=self.families,
            prior=self._teacher.packed_prior,
            held_prior=packed_effective_prior(reviewer.ledger.held, reviewer.ledger.ceiling)
            if is_held
            else b"",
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
            fleet_settings=self.spec.prior.fleet,
            fleet=None if engine.members is None else fleets.stored(engine.members, borrow),
            heard=sorted(self._sharing.heard.values(), key=lambda it: it.sender),
            put=self.spec.put,
            revision=self.revision,
            in_parts=self.is_in_parts,
            inherited=self._sharing.inherited if self.is_in_parts else None,
            last_cut=self._last_cut,
            rollbacks=self._rollbacks.model_copy(),
            **packed_parameters(network),
        )

    def merge_stats(self, share: PartitionStats) -> None:
        """Take in another log's cases, where there is no log to put the order in."""
        self._sharing.replace(share)

    def shares(
        self, me: int, neighbours: Iterable[int], reporting: bool = False, again: bool = False
    ) -> dict[int, PartitionStats]:
        """For each neighbour that has not had the latest, or `again` for all."""
        due = [it for it in neighbours if again or it not in self._sharing.told]
        report = self._report() if due and reporting else None
        return {
            it: self._sharing.share(me, it, self.position, report, self._last_cut) for it in due
        }

    def survey(self) -> None:
        """Find the members that differ most, for `status`. It takes time in their number."""
        if self.engine.members is not None:
            self._standings = tuple(self.engine.members.standings(STANDINGS_KEPT))
            # Not for other logs' cases, or the reports would go round for ever.
            if self._surveyed != (now := (self.counts.learned, self.counts.undone)):
                self._surveyed = now
                self._sharing.told.clear()

    def status(self) -> Status:
        """Of the whole model, as far as its other logs have reported."""
        reports = [share.report for share in self._sharing.heard.values() if share.report]
        return (
            self._own_status().joined(reports, self._sharing.scores.values())
            if reports
            else self._own_status()
        )

    def progress(self) -> Status:
        """The status without the notices and the worths, which take long on a large network."""
        return self._own_progress()

    def _report(self) -> PartitionReport:
        """The home judges the prior for all parts, but only this one sees how its own events come."""
        notices = tuple(self._admission.notices())
        return self._own_progress()._replace(standings=self._standings, notices=notices).report()

    def _own_progress(self) -> Status:
        held = len(self._admission.held.cases)
        scores = dict(self.scorer.scores)
        return Status.of(self.engine, self.position, replace(self.counts), held, scores)

    def _own_status(self) -> Status:
        reviewer = self.engine.reviewer
        is_judged = not self.spec.frozen
        notices = *self._admission.notices(), *self._teacher.survey.notices(self.engine)
        return self._own_progress()._replace(
            notices=(*notices, *reviewer.notices()) if is_judged else notices,
            worth=reviewer.worth(fresh=False) if is_judged else (),
            members=len(self.engine.members or ()) + self._sharing.members_elsewhere,
            standings=self._standings,
        )

    def _pass(self, admitted: Iterable[Run | Event], as_text: bool = False) -> list[Outcome]:
        """Ends early at an order that has replaced the stages."""
        outcomes: list[Outcome] = []
        admission = self._admission
        for item in admitted:
            run = self._obey(item) if isinstance(item, Event) else item
            if run:
                self._sharing.told.clear()
                members = self.engine.members
                for part in (
                    (run,)
                    if members is None
                    else fleets.within_room(run, members, self._room(members))
                ):
                    lesson = (
                        self._teach(part) if members is None else self._teach_members(part, members)
                    )
                    outcomes += self._recorder.record(part, lesson, as_text)
                    if lesson.learned and self.on_learned:
                        self.on_learned(lesson.learned, lesson.before)
            if admission is not self._admission:
                break
        return outcomes

    def _teach(self, run: Run) -> Lesson:
        diagnose(run, self.learner, self.spec)
        return self._teacher.teach(run)

    def _teach_members(self, run: Run, members: Members) -> Lesson:
        if run[0].error:
            return Lesson()
        with members.showing(run[0].case.member) if len(run) == 1 else nullcontext():
            diagnose(run, self.learner, self.spec)
        before = len(members)
        lesson = self._teacher.teach(run, fleets.enrol(run, members))
        fleets.settle(run, members, before)
        return lesson

    def _room(self, members: Members) -> int:
        return min(members.room, members.most - self._sharing.members_elsewhere)

    def _obey(self, event: Event) -> Run:
        """Carry out an order to the model. One that fails comes back, to be recorded as a dead letter."""
        body = payload_bytes(event.payload)
        try:
            self._carry_out(body, event.position)
        except BeliefstreamError as error:
            if is_snapshot(body):
                self._admission.retries.advance()  # as stored snapshots have counted it
            if is_rollback(body):
                return [
                    Ticket.rejected(event, CaseError(f"cannot roll back: {error}", "bad_rollback"))
                ]
            return [
                Ticket.rejected(
                    event, CaseError(f"cannot carry out the order: {error}", "bad_order")
                )
            ]
        finally:
            self.position = event.position + 1
        return []

    def _carry_out(self, body: bytes, position: int) -> None:
        match Snapshot.from_bytes(body) if is_snapshot(body) else read_command(body):
            case PartitionStats() as share:
                if (
                    share.last_cut >= self._rollbacks.latest
                ):  # an earlier one holds cases that were undone
                    self._sharing.merge_stats(share)
            case PutNetwork() as put:
                self._put(put)
            case CutMarker() | Rollback() as order:
                self._pass_cut(order, position if order.cut is None else order.cut)
            case Snapshot() as past:
                self._keep([slot_before_rollback(self._rollbacks.of_model)], position)
                self._rollbacks.of_model += 1
                self._roll_back(past)
            case MemberRollback() as order:
                self._keep([slot_before_member_rollback(self._rollbacks.of_members)], position)
                self._rollbacks.of_members += 1
                self._roll_back_member(order)

    def _pass_cut(self, order: CutMarker | Rollback, cut: int) -> None:
        if cut <= self._last_cut:  # a home that recovers passes its orders on again
            return
        self._keep(
            order.slots
            if isinstance(order, CutMarker)
            else [slot_before_rollback(self._rollbacks.of_model)],
            cut,
        )
        self._last_cut = cut
        if isinstance(order, Rollback):
            self._rollbacks.of_model += 1
            self._rollbacks.latest = cut
            self._roll_back(Snapshot.from_bytes(order.own.snapshot.encode()), order.own.shares, cut)

    def _keep(self, slots: Sequence[str], cut: int) -> None:
        if self.on_cut:
            self.on_cut(slots, cut)

    def _put(self, put: PutNetwork) -> None:
        if put.revision > self.revision:
            self.revision = put.revision
            self._open(self.spec.following(put), self.snapshot())

    def _roll_back(
        self, past: Snapshot, shares: Sequence[PartitionStats] = (), cut: int | None = None
    ) -> None:
        """Held cases stay. The retry window goes back, so the undone cases can be sent again."""
        changes = edits.differences(past.nodes, self.families)
        if changes:
            raise BeliefstreamError(
                f"the network was edited since that snapshot: {edits.describe(changes)}"
            )
        teacher, sharing, _ = resumed(self.spec, self.families, past)
        teacher.engine.drift.alarm_counts = (
            self.learner.drift.alarm_counts
        )  # exported as counters, which must not fall
        sharing.go_back(shares, self._sharing.heard.values(), cut)
        self._teacher = teacher
        self._sharing = sharing
        self.counts.go_back_to(past.counts)
        self._admission.remember_retries(past)

    def _roll_back_member(self, order: MemberRollback) -> None:
        undone = fleets.roll_back(self.engine.members, order, self._sharing.layout)
        self.counts.undo(undone)
        self.engine.learned = self.counts.learned
        self._sharing.told.clear()
