"""The first stage: drops what was seen before, joins pieces, and lets overdue cases expire."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from beliefstream.cases.batch import FIELD_DEFAULTS, CaseBatch, Origin, rows_where
from beliefstream.cases.decoding import decode
from beliefstream.cases.events import CaseEvent, member_named
from beliefstream.cases.findings_column import FindingsColumn
from beliefstream.common.errors import CaseError
from beliefstream.common.notices import Notice
from beliefstream.network.findings import TABLE_ROW_KEY
from beliefstream.network.spelling import Names
from beliefstream.stream.counts import Counts
from beliefstream.stream.dedup import DedupWindow, SendNumbers, fingerprints
from beliefstream.stream.event_time import EventClock
from beliefstream.stream.grouping import Limit
from beliefstream.stream.pending_cases import PendingCase, PendingCases, case_key, case_keys
from beliefstream.stream.producer_warnings import MisplacedFindings, ReusedIds
from beliefstream.stream.snapshot import Snapshot
from beliefstream.stream.spec import ModelSpec
from beliefstream.stream.split_cases import SplitCases

_FLAGS = ("learn", "open", "reviewed", "partial")
_RETIRED = "the model is retired. Put its network again, and then send this case again"


class AdmitStage:
    """Decides which events count, and what case each stands for.

    A batch is first `prepared`. Each of its groups then goes through `accept` and `joined`, and
    once the later stages have seen it, through `settle` and `expire_overdue`.
    """

    def __init__(self, spec: ModelSpec, counts: Counts, past: Snapshot | None) -> None:
        self._spec = spec
        self._counts = counts
        names = Names(spec.prior.index)
        self._flags_that_are_nodes = [flag for flag in _FLAGS if names.matching(flag)]

        #: The first position of the log that has not been seen.
        self.position = past.position if past else 0
        # For each partition that events were copied from, the next offset to accept.
        self._next_offsets = dict(past.origins) if past else {}
        if past:
            clock = EventClock(spec.stream.hold_for, past.event_time, replace(past.clock_votes))
        else:
            clock = EventClock(spec.stream.hold_for)
        self.pending = PendingCases(spec.stream, clock, past.held if past else ())
        self.restore_dedup(past)

        # These only give notices, and start afresh with the process.
        self._reused_ids = ReusedIds()
        self._misplaced = MisplacedFindings(spec.prior.index)
        self._splits = SplitCases(spec.stream)

    def restore_dedup(self, past: Snapshot | None) -> None:
        """Remember just the events that this snapshot did.

        A rollback restores nothing else here.
        """
        self._dedup = DedupWindow(self._spec.stream.retry_window, past.retries if past else b"")
        self._send_numbers = SendNumbers(past.runs if past else {})

    def age_dedup_window(self) -> None:
        """Count an entry of the log that is no case, as if it were an event."""
        self._dedup.add([0], is_accepted=[False])

    def save(self) -> dict[str, Any]:
        """This stage's fields of a `Snapshot`."""
        return {
            "position": self.position,
            "origins": self._next_offsets,
            "retries": self._dedup.to_bytes(),
            "runs": self._send_numbers.highest,
            "held": list(self.pending.cases.values()),
            "event_time": self.pending.clock.now,
            "clock_votes": replace(self.pending.clock.votes),
        }

    def notices(self) -> Iterator[Notice]:
        """What the producers seem to be doing wrong."""
        yield from self._reused_ids.notices()
        yield from self._misplaced.notices()
        yield from self._splits.notices()

    def prepared(self, batch: CaseBatch) -> CaseBatch:
        """The batch as this model reads it, with its fingerprints. No state depends on this."""
        if self._spec.is_retired:
            return replace(batch, error=[CaseError(_RETIRED, "retired")] * len(batch))
        self._misplaced.add(batch.unknown_fields)
        batch = self._without_flags_that_are_nodes(self._with_members(batch))
        if self._spec.stream.retry_window:
            batch = replace(batch, fingerprint=fingerprints(batch))
        return batch

    @property
    def limit(self) -> Limit:
        """Where a group has to end, lest it join a pending case or make one overdue."""
        return self.pending.unaffected_until

    def accept(self, group: CaseBatch) -> CaseBatch:
        """The events of a group that have not been seen before. The others are gone for good."""
        group = group.filter(list(map(self._is_unseen, group.position, group.origin)))
        if self._spec.is_retired:
            return group
        return self._without_retries(self._without_second_sendings(group))

    def joined(self, events: CaseBatch) -> CaseBatch:
        """The cases that the events stand for. A piece comes with its case's earlier pieces."""
        if len(events) > 1 or events.error[0]:  # a piece is always a group by itself
            return events
        earlier = self.pending.get(case_keys(events)[0])
        if earlier is None:
            return events.as_partial() if events.open[0] else events
        piece = events.event(0)
        if piece.learn:
            evidence, _ = earlier.joined(piece)
        else:  # a question's own findings always count, as it adds nothing to the case
            evidence = earlier.evidence | piece.evidence
        return replace(
            events,
            findings=FindingsColumn.of([evidence]),
            raw=[events.payload(0)],
            weight=[earlier.weight if piece.weight is None else piece.weight],
            partial=[piece.partial or piece.open or not piece.learn],
        )

    def settle(self, events: CaseBatch, errors: Sequence[CaseError | None]) -> None:
        """Take note of accepted events, now that the later stages have found their `errors`.

        A rejected event leaves no trace here, so that a corrected one can follow.
        """
        for row in rows_where(errors):
            self._dedup.forget(events.fingerprint[row])
        if not events.learn[0]:
            return
        events = replace(events, error=errors).without_errors() if any(errors) else events
        if events.time.count(None) < len(events):
            self.pending.observe(time for time in events.time if time is not None)
        if events.id.count(None) == len(events):
            return
        if events.open[0]:
            self._hold(events.event(0))
        else:
            self._close(events)

    def expire_overdue(self) -> Iterator[CaseBatch]:
        """Give up on each pending case that has waited too long, or for which there is no room."""
        while overdue := self.pending.overdue():
            self._splits.expired(overdue.key, self.pending.is_crowded)
            yield self._expire(overdue)

    def expire_all(self) -> Iterator[CaseBatch]:
        """Give up on every pending case."""
        return map(self._expire, list(self.pending.cases.values()))

    def _with_members(self, batch: CaseBatch) -> CaseBatch:
        """Only a fleet reads `member`."""
        members: list[str | None] = [None] * len(batch)
        errors = {}
        if self._spec.prior.fleet:
            for row, value in enumerate(batch.member):
                try:
                    members[row] = member_named(value)
                except CaseError as error:
                    errors[row] = error.with_traceback(None)
        return replace(batch, member=members).rejecting(errors)

    def _without_flags_that_are_nodes(self, batch: CaseBatch) -> CaseBatch:
        """A sender that does not know the nodes takes a column named `open` for the flag too."""
        if not self._flags_that_are_nodes:
            return batch
        is_table_row = [TABLE_ROW_KEY in evidence for evidence in batch.findings]
        columns: dict[str, Any] = {}
        for flag in self._flags_that_are_nodes:
            stated = zip(getattr(batch, flag), is_table_row, strict=True)
            columns[flag] = [FIELD_DEFAULTS[flag] if is_row else value for value, is_row in stated]
        return replace(batch, **columns)

    def _is_unseen(self, position: int, origin: Origin | None) -> bool:
        """A recovery reads some of the log again, and may copy an event to it a second time."""
        if position < self.position:
            return False
        self.position = position + 1
        if origin is None:
            return True
        partition, offset = origin
        if offset < self._next_offsets.get(str(partition), 0):
            return False
        self._next_offsets[str(partition)] = offset + 1
        return True

    def _without_second_sendings(self, group: CaseBatch) -> CaseBatch:
        """They do not even age the dedup window, so the rest fares as in an unbroken `send`."""
        if not any(group.sent_as):
            return group
        is_new = [stamp is None or self._send_numbers.take(*stamp) for stamp in group.sent_as]
        self._counts.dropped += is_new.count(False)
        return group.filter(is_new)

    def _without_retries(self, group: CaseBatch) -> CaseBatch:
        is_kept = [True] * len(group)
        for row in self._dedup.repeats_in(group):
            event = group.event(row)
            if self._is_retry(event):
                is_kept[row] = False
                self._counts.dropped += 1
                self._reused_ids.dropped(event)
        self._dedup.add(group.fingerprint, is_kept)
        return group.filter(is_kept)

    def _is_retry(self, repeat: CaseEvent) -> bool:
        """A repeat is a retry, unless it is a timed piece that takes a finding back to a value."""
        earlier = self.pending.get(case_key(repeat))
        if earlier and repeat.open and repeat.time is not None:
            evidence, _ = earlier.joined(repeat)
            if evidence != earlier.evidence:
                return False
            self.pending.hold(repeat)  # its time may be the newest
        return True

    def _hold(self, piece: CaseEvent) -> None:
        if self.pending.get(case_key(piece)):
            self._counts.merged += 1
        else:
            self._splits.opened(case_key(piece))
        self.pending.hold(piece)

    def _close(self, events: CaseBatch) -> None:
        keys = case_keys(events)
        self._splits.closed(keys)
        self._reused_ids.closed(events, keys)
        earlier = self.pending.get(keys[0])  # a piece is always a group by itself
        if earlier:
            self._counts.merged += 1
            self._splits.joined(keys[0])
            self.pending.release(earlier)

    def _expire(self, case: PendingCase) -> CaseBatch:
        """The case as it stands, at the position of the event that made it overdue."""
        self.pending.release(case)
        optional = {"source": case.source or None, "weight": case.weight, "member": case.member}
        event: dict[str, Any] = {"id": case.id, "evidence": case.evidence}
        event |= {name: value for name, value in optional.items() if value is not None}
        return decode([event], [self.position - 1]).as_partial()
