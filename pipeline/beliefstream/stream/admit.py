"""The first stage: decodes events, drops retries, joins pieces and lets overdue cases expire."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from beliefstream.cases.blocks import Block
from beliefstream.common.errors import CaseError
from beliefstream.common.notices import Notice
from beliefstream.network.findings import COLUMNS_MARK
from beliefstream.network.marks import marked
from beliefstream.network.spelling import Names
from beliefstream.stream.counts import Counts
from beliefstream.stream.dedup import DedupWindow, SendNumbers, fingerprint, fingerprints
from beliefstream.stream.event_time import EventClock
from beliefstream.stream.events import (
    CaseEvent,
    Command,
    Event,
    decode,
    member_named,
    one_by_one,
    sending_of,
)
from beliefstream.stream.pending_cases import PendingCase, PendingCases
from beliefstream.stream.producer_warnings import MisplacedFindings, ReusedIds
from beliefstream.stream.snapshot import Snapshot
from beliefstream.stream.spec import ModelSpec
from beliefstream.stream.split_cases import SplitCases
from beliefstream.stream.ticket import BlockRun, Purpose, Run, Ticket

# A sender that does not know the nodes takes a column with such a name for the event's field too.
_FLAGS: dict[str, Any] = {"learn": True, "open": False, "reviewed": False, "partial": False}
_RETIRED = "the model is retired. Put its network again, and then send this case again"


class Admission:
    """Its generators hand out a run, and take note of its errors when they are resumed."""

    def __init__(
        self, spec: ModelSpec, counts: Counts, past: Snapshot | None, batch_size: int
    ) -> None:
        self._spec = spec
        self._counts = counts
        # A weight is learned as that many repeats. A run ends once they add up to a batch, so that it stays short.
        self._most_repeats = batch_size
        self._repeats_waiting = 0.0
        # A case's conflict depends on all that was learned before it.
        self._takes_runs = spec.stream.max_conflict is None
        self._is_retired = spec.is_retired
        self.takes_blocks = self._takes_runs and not (spec.is_retired or spec.prior.fleet)
        self._waiting: list[Ticket] = []
        self._latest_waiting = -math.inf
        self._reused_ids = ReusedIds()
        self._misplaced = MisplacedFindings(spec.prior.index)
        self._splits = SplitCases(spec.stream)
        names = Names(spec.prior.index)
        self._fields_that_are_nodes = {
            field: usual for field, usual in _FLAGS.items() if names.matching(field)
        }
        self.position = past.position if past else 0
        self.origins = dict(past.origins) if past else {}
        span = spec.stream.hold_for
        clock = (
            EventClock(span, past.event_time, replace(past.clock_votes))
            if past
            else EventClock(span)
        )
        self.held = PendingCases(spec.stream, clock, past.held if past else ())
        self.remember_retries(past)

    def remember_retries(self, past: Snapshot | None) -> None:
        self.retries = DedupWindow(self._spec.stream.retry_window, past.retries if past else b"")
        self.runs = SendNumbers(past.runs if past else {})

    def admit(self, events: Iterable[Event]) -> Iterator[Run | Event]:
        """Runs of cases, and as they are the events that hold an order. Who obeys one moves `position` past it."""
        for event in events:
            if type(event.payload) is Block:
                yield from self._admit_block(event, event.payload)
                continue
            if isinstance(event.payload, Command):
                if event.position >= self.position:
                    yield from self._release()
                    yield event
                continue
            if not self._is_new(event):
                continue
            if self._is_retired:
                yield from self._alone(Ticket.rejected(event, CaseError(_RETIRED, "retired")))
                continue
            try:
                case = decode(event.payload)
                if case.member is not None:
                    case.member = member_named(case.member) if self._spec.prior.fleet else None
            except CaseError as error:
                if self._is_first_sending(sending_of(event.payload)):
                    yield from self._alone(Ticket.rejected(event, error))
                continue
            if not self._is_first_sending(case.sent_as):
                continue
            if self._fields_that_are_nodes and COLUMNS_MARK in case.evidence:
                case = replace(case, **self._fields_that_are_nodes)
            if case.others:
                self._misplaced.add(case.others)

            held = self.held.get(case) if self.held.cases else None
            mark = fingerprint(case) if case.learn and case.id is not None else 0
            if mark and self.retries.has_without_row_digest(case) and self._drops(case, held):
                continue
            if mark and mark in self.retries:
                yield from self._release()  # the first copy may be waiting, and does not count if it is rejected
                if mark in self.retries and self._drops(case, held):
                    continue
            if mark:
                self.retries.add(mark)

            ticket = self._ticket(event, case, held, mark)
            if held or ticket.purpose == "held" or not self._can_wait(case):
                yield from self._alone(ticket)
                self._keep_piece(ticket, held)
                while self.held.cases and (overdue := self.held.overdue()):
                    self._splits.expired(overdue, self.held.is_crowded)
                    yield from self._expire(overdue)
            else:
                if self._waiting and self._waiting[-1].purpose != ticket.purpose:
                    yield from self._release()
                self._waiting.append(ticket)
                self._repeats_waiting += case.weight or 0.0
                if self._repeats_waiting > self._most_repeats:
                    yield from self._release()
        yield from self._release()

    def expire_all(self) -> Iterator[Run]:
        for case in list(self.held.cases.values()):
            yield from self._expire(case)

    def notices(self) -> Iterator[Notice]:
        yield from self._reused_ids.notices()
        yield from self._misplaced.notices()
        yield from self._splits.notices()

    def _admit_block(self, event: Event, block: Block) -> Iterator[Run | Event]:
        """Its cases have no time, so no held case expires by them. If one may be a retry or a piece, all go singly."""
        yield from self._release()
        is_whole = self.takes_blocks and block.positions[0] >= self.position
        is_whole = is_whole and not (self.held.cases if block.ids else self.held.overdue())
        has_marks = is_whole and block.ids and self._spec.stream.retry_window
        marks = fingerprints(block) if has_marks else [0] * len(block)
        origins = self._origins_after(block)
        if not (is_whole and origins is not None and self.retries.take_new(marks)):
            yield from self.admit(one_by_one(event))
            return
        self.position, self.origins, run = block.positions[-1] + 1, origins, BlockRun(block)
        yield run
        for at, ticket in run.tickets.items():
            if ticket.error:
                self.retries.forget(marks[at])
                marks[at] = 0
        self._splits.closed_plainly(block.ids or ())
        if has_marks:
            self._reused_ids.closed_plainly(block.ids or (), marks)

    def _origins_after(self, block: Block) -> dict[str, int] | None:
        """None if one of its events was copied before."""
        origins = self.origins.copy() if block.origins else self.origins
        for place, offset in filter(None, block.origins or ()):
            if offset < origins.get(partition := str(place), 0):
                return None
            origins[partition] = offset + 1
        return origins

    def _is_new(self, event: Event) -> bool:
        if event.position < self.position:
            return False
        self.position = event.position + 1
        if event.origin is None:
            return True
        partition = str(event.origin[0])
        offset = event.origin[1]
        if offset < self.origins.get(partition, 0):
            return False
        self.origins[partition] = offset + 1
        return True

    def _is_first_sending(self, sent_as: tuple[str, int] | None) -> bool:
        """A second sending does not even age the retry window, so the rest fares as in an unbroken run."""
        if sent_as is not None and not self.runs.take(*sent_as):
            self._counts.dropped += 1
            return False
        self.retries.advance()
        return True

    def _drops(self, case: CaseEvent, held: PendingCase | None) -> bool:
        """Drop what looks like a retry, unless it is a timed piece whose findings are newer than those held."""
        if held and case.open and case.time is not None:
            if held.joined(case)[0] != held.evidence:
                return False
            self.held.hold(case, held)  # its time may be the newest
        self._counts.dropped += 1
        self._reused_ids.dropped(case)
        return True

    def _ticket(self, event: Event, case: CaseEvent, held: PendingCase | None, mark: int) -> Ticket:
        purpose: Purpose = "diagnosed" if not case.learn else "held" if case.open else "learned"
        evidence: Mapping[str, Any] = case.evidence
        weight = case.weight
        if held:
            # A question's own findings always count, as it adds nothing to the case.
            evidence = held.joined(case)[0] if case.learn else held.evidence | case.evidence
            weight = held.weight if weight is None else weight
        is_partial = case.partial or case.open or (held is not None and not case.learn)
        if is_partial or weight is not None:
            evidence = marked(evidence, is_partial, 1 if weight is None else weight)
        return Ticket(event, case, evidence, purpose, mark)

    def _can_wait(self, case: CaseEvent) -> bool:
        """Whether a whole case can join a run: nothing but the kernel needs it, and no held case can expire by it."""
        if case.explain is not None or not self._takes_runs:
            return False
        if not self.held.cases:
            return True
        if self.held.overdue():  # the limits were lowered at a restart
            return False
        time = case.seconds
        if time is None or not case.learn:
            return True
        is_calm = self.held.is_calm(time, self._latest_waiting)
        self._latest_waiting = max(self._latest_waiting, time)
        return is_calm

    def _release(self) -> Iterator[Run]:
        run = self._waiting
        self._waiting = []
        self._latest_waiting = -math.inf
        self._repeats_waiting = 0.0
        if run:
            yield run
        for ticket in run:
            case = ticket.case
            if ticket.error:
                self.retries.forget(ticket.mark)
            elif case.learn:
                if case.seconds is not None:
                    self.held.observe(case.seconds)
                if case.id is not None and ticket.purpose == "learned":
                    self._splits.closed(case)
                if ticket.mark and not case.open and not case.dated:
                    self._reused_ids.closed(case, ticket.mark)

    def _alone(self, ticket: Ticket) -> Iterator[Run]:
        yield from self._release()
        self._waiting.append(ticket)
        yield from self._release()

    def _keep_piece(self, ticket: Ticket, held: PendingCase | None) -> None:
        """A piece that is rejected leaves its case held as it was, so that a corrected one can follow."""
        if not ticket.error and ticket.case.learn:
            self._counts.merged += held is not None
            if ticket.case.open and not held:
                self._splits.opened(ticket.case)
            if ticket.case.open:
                self.held.hold(
                    ticket.case, self.held.get(ticket.case)
                )  # afresh, as the clock may have leapt
            elif held:
                self._splits.joined(ticket.case)
                self.held.release(held)

    def _expire(self, held: PendingCase) -> Iterator[Run]:
        self.held.release(held)
        case = CaseEvent(held.evidence, held.id, source=held.source or None, member=held.member)
        details = {"source": case.source, "weight": held.weight, "member": held.member}
        fields = {"id": held.id, "evidence": held.evidence} | {
            key: it for key, it in details.items() if it is not None
        }
        evidence = marked(held.evidence, True, 1 if held.weight is None else held.weight)
        yield from self._alone(Ticket(Event(self.position - 1, fields), case, evidence, "expired"))
