"""The first stage: decodes events, drops retries, joins pieces and lets overdue cases expire."""

from collections.abc import Iterable, Iterator

from beliefstream.errors import CaseError
from beliefstream.stream.counts import Counts
from beliefstream.stream.events import CaseEvent, Event, Rollback, decode
from beliefstream.stream.held import HeldCase, HeldCases
from beliefstream.stream.retries import RetryWindow, fingerprint
from beliefstream.stream.snapshot import Snapshot
from beliefstream.stream.spec import ModelSpec
from beliefstream.stream.ticket import Purpose, Run, Ticket


class Admission:
    """Its generators hand out a run, and take note of its errors when they are resumed."""

    def __init__(self, spec: ModelSpec, counts: Counts, past: Snapshot | None) -> None:
        self._counts = counts
        # A case's conflict depends on all that was learned before it.
        self._takes_runs = spec.stream.max_conflict is None
        self._waiting: Run = []
        self.position = past.position if past else 0
        self.origins = dict(past.origins) if past else {}
        self.retries = RetryWindow(spec.stream.retry_window, past.retries if past else b"")
        self.held = HeldCases(spec.stream, past.held, past.event_time) if past else HeldCases(spec.stream)

    def admit(self, events: Iterable[Event]) -> Iterator[Run | Event]:
        """Runs of cases, and as they are the events that hold an order to the model."""
        for event in events:
            if not self._is_new(event):
                continue
            self.retries.advance()
            if isinstance(event.payload, Rollback):
                yield from self._release()
                yield event
                continue
            try:
                case = decode(event.payload)
            except CaseError as error:
                yield from self._alone(Ticket.rejected(event, error))
                continue

            mark = fingerprint(case) if case.learn and case.id is not None else 0
            if mark:
                if mark in self.retries:
                    yield from self._release()  # the first copy may be waiting, and does not count if it is rejected
                if mark in self.retries:
                    self._counts.dropped += 1
                    continue
                self.retries.add(mark)
            if case.learn and case.time is not None:
                self.held.observe(case.time)

            held = self.held.get(case.id) if self.held.cases else None
            purpose: Purpose = "diagnosed" if not case.learn else "held" if case.open else "learned"
            ticket = Ticket(event, case, held.evidence | case.evidence if held else case.evidence, purpose, mark)
            if held or purpose == "held":
                yield from self._piece(ticket, held)
            elif case.explain is not None or not self._takes_runs:
                yield from self._alone(ticket)
            else:
                if self._waiting and self._waiting[-1].purpose != purpose:
                    yield from self._release()
                self._waiting.append(ticket)
            while self.held.cases and (overdue := self.held.overdue()):
                yield from self._expire(overdue)
        yield from self._release()

    def expire_all(self) -> Iterator[Run]:
        for case in list(self.held.cases.values()):
            yield from self._expire(case)

    def _is_new(self, event: Event) -> bool:
        if event.position < self.position:
            return False
        self.position = event.position + 1
        if event.origin is None:
            return True
        partition, offset = event.origin
        if offset < self.origins.get(partition, 0):
            return False
        self.origins[partition] = offset + 1
        return True

    def _release(self) -> Iterator[Run]:
        if self._waiting:
            run, self._waiting = self._waiting, []
            yield run
            for ticket in run:
                if ticket.error:
                    self.retries.forget(ticket.mark)

    def _alone(self, ticket: Ticket) -> Iterator[Run]:
        yield from self._release()
        self._waiting.append(ticket)
        yield from self._release()

    def _piece(self, ticket: Ticket, held: HeldCase | None) -> Iterator[Run]:
        """A piece that is rejected leaves its case held as it was, so that a corrected one can follow."""
        yield from self._alone(ticket)
        case = ticket.case
        if not ticket.error and case.learn and case.id is not None:
            self._counts.merged += held is not None
            if case.open:
                self.held.hold(case.id, ticket.evidence)
            elif held:
                self.held.release(held)

    def _expire(self, held: HeldCase) -> Iterator[Run]:
        self.held.release(held)
        event = Event(self.position - 1, {"id": held.id, "evidence": held.evidence})
        yield from self._alone(Ticket(event, CaseEvent(held.evidence, held.id), held.evidence, "expired"))
