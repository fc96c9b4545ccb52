"""`Processor`: the one way of a case through a model, in `replay`, the embedded service and Kafka.

Cases come as a `CaseBatch`, and pass four stages in order: admit, diagnose, learn and record.
`_process_group` is that way in a dozen lines. A processor does no I/O and reads no clock. Its state
depends only on its events and their order, and never on how they were cut into batches.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.findings_column import FindingsColumn
from beliefstream.common.errors import BeliefstreamError, CaseError, quoted
from beliefstream.evaluation.scorer import Scorer
from beliefstream.learning.engine import Engine
from beliefstream.learning.fleet.members import Members, Standing
from beliefstream.model.learner import Learner
from beliefstream.stream import edits, fleets
from beliefstream.stream.admit import AdmitStage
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
from beliefstream.stream.diagnose import DiagnoseStage
from beliefstream.stream.events import Event, batches_and_commands, payload_bytes
from beliefstream.stream.grouping import groups
from beliefstream.stream.history_slots import slot_before_member_rollback, slot_before_rollback
from beliefstream.stream.learn import BatchResult
from beliefstream.stream.outcomes import Outcomes, Purpose
from beliefstream.stream.record import RecordStage
from beliefstream.stream.restoring import resumed
from beliefstream.stream.snapshot import Rollbacks, Snapshot, families_of
from beliefstream.stream.spec import ModelSpec as ModelSpec
from beliefstream.stream.status import STANDINGS_KEPT, Status

# What was decoded and not reached in time is decoded again by the next call.
_EVENTS_DECODED_AT_ONCE = 1000


class Processor:
    """One model, or one part of a model that is learned on several partitions.

    It goes on from the `snapshot`, if there is one. A network that was put, as the snapshot
    records, overrules the one in `spec`.
    """

    def __init__(
        self, spec: ModelSpec, snapshot: Snapshot | None = None, partition: int | None = None
    ) -> None:
        self._partition = partition
        if snapshot and snapshot.put:
            spec = spec.following(snapshot.put)
        self._open(spec, snapshot)
        if snapshot and snapshot.has_left_parts_behind and self.is_in_parts:
            raise BeliefstreamError(
                f"model {quoted(spec.name)} was edited while it was served whole, and its old "
                "parts would count their cases again. Nothing was changed. Serve it whole, or "
                "`export` it and serve that under a new --app"
            )
        #: That of the last command that put a network.
        self.revision = max(snapshot.revision if snapshot else 0, spec.revision)
        #: Called with each group of cases that was learned, and the number learned before them.
        self.on_learned: Callable[[CaseBatch, int], object] | None = None
        #: Called just before a command at which the history keeps a copy of the state, with the
        #: history's slots for it and the cut.
        self.on_cut: Callable[[Sequence[str], int], object] | None = None
        self._last_cut = snapshot.last_cut if snapshot else NO_CUT
        self._rollbacks = snapshot.rollbacks.model_copy() if snapshot else Rollbacks()

    def _open(self, spec: ModelSpec, past: Snapshot | None) -> None:
        """Build the stages. Nothing is changed if that fails."""
        families = families_of(spec.prior)
        self._learn, self._exchange, self.edit_notes = resumed(spec, families, past)
        self._diagnose = DiagnoseStage(spec, self.learner)
        self._record = RecordStage(spec, self._partition, past)
        self._admit = AdmitStage(spec, self.counts, past)
        self.spec = spec
        self.families = families
        self._standings: tuple[Standing, ...] = ()
        self._counts_at_survey = 0, 0

    @property
    def engine(self) -> Engine:
        return self._learn.engine

    @property
    def learner(self) -> Learner:
        return self._learn.learner

    @property
    def scorer(self) -> Scorer:
        return self._learn.scorer

    @property
    def counts(self) -> Counts:
        return self._record.counts

    @property
    def is_in_parts(self) -> bool:
        """Whether it is one part of a model that has a log on each partition."""
        return self.spec.is_shared and self._partition is not None

    @property
    def position(self) -> int:
        """The first position of the log that has not been seen."""
        return self._admit.position

    @position.setter
    def position(self, position: int) -> None:
        self._admit.position = position

    # The way of a case

    def process(
        self, events: Iterable[Event], has_time: Callable[[], bool] | None = None
    ) -> Outcomes:
        """Take a log's entries in the order of their positions. Those below `position` are skipped.

        Once `has_time` says no, the rest are left for another call, and `position` tells which they
        are. At least one is always taken.
        """
        outcomes = Outcomes()
        for entry in batches_and_commands(events, _EVENTS_DECODED_AT_ONCE):
            steps = [self._apply(entry)] if isinstance(entry, Event) else self.steps(entry)
            for step in steps:
                outcomes.extend(step)
                if has_time and not has_time():
                    return outcomes
        return outcomes

    def process_batch(self, batch: CaseBatch) -> Outcomes:
        """As `process`, for cases that are decoded already."""
        return Outcomes.joined(self.steps(batch))

    def close_held(self) -> Outcomes:
        """Learn every pending case as it stands."""
        return self._expire(self._admit.expire_all())

    def steps(self, batch: CaseBatch) -> Iterator[Outcomes]:
        """Process a batch a group at a time. The caller may stop after any group."""
        limits = [self._admit.limit, self._diagnose.limit, self._limit_of_fleet]
        prepared = self._admit.prepared(batch)
        return map(self._process_group, groups(prepared, self.engine.batch_size, limits))

    def _process_group(self, group: CaseBatch) -> Outcomes:
        events = self._admit.accept(group)
        if not events:
            return Outcomes()
        cases, outcomes = self._process_cases(self._admit.joined(events), Purpose.of(events))
        self._admit.settle(events, cases.error)
        if not all(events.error):
            outcomes.extend(self._expire(self._admit.expire_overdue()))
        return outcomes

    def _process_cases(self, cases: CaseBatch, purpose: Purpose) -> tuple[CaseBatch, Outcomes]:
        """Diagnose, learn and record. The cases come back with the errors that were found."""
        self._exchange.told.clear()
        learned_before = self.engine.learned
        members = self.engine.members
        if members is not None:
            cases = fleets.within_room(cases, purpose, members, self._room(members))
        cases, explanation = self._diagnose.run(cases, purpose)
        result = self._learn.run(cases, purpose)
        outcomes = self._record.run(result, purpose, explanation)
        if self.on_learned and self.engine.learned > learned_before:
            self.on_learned(result.cases.without_errors(), learned_before)
        return result.cases, outcomes

    def _expire(self, expired: Iterable[CaseBatch]) -> Outcomes:
        outcomes = Outcomes()
        for case in expired:
            _, own = self._process_cases(case, Purpose.EXPIRED)
            outcomes.extend(own)
        return outcomes

    def _limit_of_fleet(self, batch: CaseBatch, start: int, stop: int) -> int:
        members = self.engine.members
        if members is None:
            return stop
        return fleets.fitting_until(batch, start, stop, members, self._room(members))

    def _room(self, members: Members) -> int:
        """How many members this part may have."""
        return min(members.room, members.most - self._exchange.members_elsewhere)

    # Its state

    def snapshot(self, borrow: bool = False) -> Snapshot:
        """All that is needed to go on from here.

        With `borrow` it shares the memory of a fleet's members, so it is good only for `to_buffer`,
        before the next case.
        """
        prior = self.spec.prior
        return Snapshot(
            model=self.spec.name,
            rule=self.spec.rule,
            nodes=self.families,
            targets=prior.targets,
            window=prior.window,
            blank=prior.blank,
            trust=prior.trust,
            fleet_settings=prior.fleet,
            put=self.spec.put,
            revision=self.revision,
            in_parts=self.is_in_parts,
            last_cut=self._last_cut,
            rollbacks=self._rollbacks.model_copy(),
            **self._admit.save(),
            **self._learn.save(borrow),
            **self._record.save(),
            **self._exchange.save(self.is_in_parts),
        )

    def status(self) -> Status:
        """That of the whole model, as far as its other parts have reported."""
        reviewer = self.engine.reviewer
        notices = [*self._admit.notices(), *self._learn.survey.notices(self.engine)]
        if not self.spec.frozen:
            notices += reviewer.notices()
        own = self._own_progress()._replace(
            notices=tuple(notices),
            worth=() if self.spec.frozen else reviewer.worth(fresh=False),
            members=len(self.engine.members or ()) + self._exchange.members_elsewhere,
            standings=self._standings,
        )
        reports = [stats.report for stats in self._exchange.heard.values() if stats.report]
        return own.joined(reports, self._exchange.scores.values()) if reports else own

    def progress(self) -> Status:
        """The status without the notices and the worths, which take long on a large network."""
        return self._own_progress()

    def survey(self) -> None:
        """Find the fleet's members that differ most, for `status`.

        It takes time in their number.
        """
        if self.engine.members is None:
            return
        self._standings = tuple(self.engine.members.standings(STANDINGS_KEPT))
        # Other parts' cases call for no new report, or the reports would go round for ever.
        counts = self.counts.learned, self.counts.undone
        if counts != self._counts_at_survey:
            self._counts_at_survey = counts
            self._exchange.told.clear()

    def _own_progress(self) -> Status:
        pending = len(self._admit.pending.cases)
        scores = dict(self.scorer.scores)
        return Status.of(self.engine, self.position, replace(self.counts), pending, scores)

    # The other parts of its model

    def merge_stats(self, stats: PartitionStats) -> None:
        """Take in another part's cases directly, where there is no log to carry them."""
        self._exchange.replace(stats)

    def stats_to_send(
        self, sender: int, neighbours: Iterable[int], reporting: bool = False, again: bool = False
    ) -> dict[int, PartitionStats]:
        """The stats for each neighbour that has not had the latest, or with `again` for all."""
        due = [part for part in neighbours if again or part not in self._exchange.told]
        report = self._report() if due and reporting else None
        return {
            part: self._exchange.stats_for(sender, part, self.position, report, self._last_cut)
            for part in due
        }

    def _report(self) -> PartitionReport:
        """The home judges the prior for all parts, but only this one sees how its events come."""
        notices = tuple(self._admit.notices())
        return self._own_progress()._replace(standings=self._standings, notices=notices).report()

    # Commands

    def _apply(self, event: Event) -> Outcomes:
        """Carry out a command. One that fails becomes a dead letter."""
        if event.position < self.position:
            return Outcomes()
        body = payload_bytes(event.payload)
        try:
            self._carry_out(body, event.position)
        except BeliefstreamError as error:
            return self._reject_command(body, event.position, error)
        finally:
            self.position = event.position + 1
        return Outcomes()

    def _reject_command(self, body: bytes, position: int, cause: BeliefstreamError) -> Outcomes:
        if is_snapshot(body):
            self._admit.age_dedup_window()  # as stored snapshots have counted it
        if is_rollback(body):
            error = CaseError(f"cannot roll back: {cause}", "bad_rollback")
        else:
            error = CaseError(f"cannot carry out the command: {cause}", "bad_order")
        self._exchange.told.clear()
        rejected = CaseBatch.of_columns(
            FindingsColumn.of([{}]), position=[position], raw=[body], error=[error]
        )
        return self._record.run(BatchResult(rejected), Purpose.LEARNED)

    def _carry_out(self, body: bytes, position: int) -> None:
        match Snapshot.from_bytes(body) if is_snapshot(body) else read_command(body):
            case PartitionStats() as stats:
                # Stats from before the latest rollback hold cases that were undone.
                if stats.last_cut >= self._rollbacks.latest:
                    self._exchange.merge_stats(stats)
            case PutNetwork() as put:
                if put.revision > self.revision:
                    self.revision = put.revision
                    self._open(self.spec.following(put), self.snapshot())
            case CutMarker() | Rollback() as command:
                self._pass_cut(command, position if command.cut is None else command.cut)
            case Snapshot() as past:  # the rollback of a model that is in one part
                self._keep_in_history([slot_before_rollback(self._rollbacks.of_model)], position)
                self._rollbacks.of_model += 1
                self._roll_back(past)
            case MemberRollback() as command:
                slot = slot_before_member_rollback(self._rollbacks.of_members)
                self._keep_in_history([slot], position)
                self._rollbacks.of_members += 1
                self._roll_back_member(command)

    def _pass_cut(self, command: CutMarker | Rollback, cut: int) -> None:
        if cut <= self._last_cut:  # a home that recovers passes its commands on again
            return
        if isinstance(command, CutMarker):
            self._keep_in_history(command.slots, cut)
            self._last_cut = cut
            return
        self._keep_in_history([slot_before_rollback(self._rollbacks.of_model)], cut)
        self._last_cut = cut
        self._rollbacks.of_model += 1
        self._rollbacks.latest = cut
        self._roll_back(Snapshot.from_bytes(command.own.snapshot.encode()), command.own.shares, cut)

    def _keep_in_history(self, slots: Sequence[str], cut: int) -> None:
        if self.on_cut:
            self.on_cut(slots, cut)

    def _roll_back(
        self, past: Snapshot, past_stats: Sequence[PartitionStats] = (), cut: int | None = None
    ) -> None:
        """Pending cases stay. The dedup window goes back, so the undone cases can be sent again."""
        changes = edits.differences(past.nodes, self.families)
        if changes:
            raise BeliefstreamError(
                f"the network was edited since that snapshot: {edits.describe(changes)}"
            )
        learn, exchange, _ = resumed(self.spec, self.families, past)
        # They are exported as counters, which must not fall.
        learn.engine.drift.alarm_counts = self.engine.drift.alarm_counts
        exchange.go_back(past_stats, self._exchange.heard.values(), cut)
        self._learn = learn
        self._exchange = exchange
        self._diagnose = DiagnoseStage(self.spec, self.learner)
        self.counts.go_back_to(past.counts)
        self._admit.restore_dedup(past)

    def _roll_back_member(self, command: MemberRollback) -> None:
        undone = fleets.roll_back(self.engine.members, command, self._exchange.layout)
        self.counts.undo(undone)
        self.engine.learned = self.counts.learned
        self._exchange.told.clear()
