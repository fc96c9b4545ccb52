"""Pending cases: those that were opened by a piece, and wait for more. Users know them as held."""

import math
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

import orjson
from pydantic import BaseModel, ConfigDict, Field

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.events import CaseEvent
from beliefstream.common.options import StreamRules
from beliefstream.stream.event_time import EventClock

#: Pending cases go into every snapshot, so their size has a cap as well as their number.
MAX_HELD_BYTES = 16 * 2**20
#: The source of the cases in a snapshot of version 1. It kept none, so any source's piece joins.
ANY_SOURCE = ""

#: What the pieces of one case share: its source, id and member. None for an event with no id.
CaseKey = tuple[str | None, str, str | None] | None


def case_key(event: "CaseEvent | PendingCase") -> CaseKey:
    """The key of the case that an event belongs to."""
    return _key(event.source, event.id, event.member)


def case_keys(batch: CaseBatch) -> list[CaseKey]:
    """As `case_key`, for each row."""
    return list(map(_key, batch.source, batch.id, batch.member))


def _key(source: str | int | None, identifier: str | int | None, member: str | None) -> CaseKey:
    if identifier is None:
        return None
    return None if source is None else str(source), str(identifier), member


class PendingCase(BaseModel):
    """An open case, with its pieces so far joined. Times are in seconds since 1970."""

    model_config = ConfigDict(frozen=True)

    id: str | int
    source: str | int | None = None
    member: str | None = None
    since: float | None = Field(description="The stream's event time when the case opened.")
    claimed: float | None = Field(
        None, description="A later `since`, for when the clock gets there."
    )
    evidence: dict[str, Any]
    times: dict[str, float] = Field(
        default={}, description="For each finding, the time of its newest timed piece."
    )
    weight: float | None = None

    @property
    def key(self) -> CaseKey:
        return case_key(self)

    def joined(self, piece: CaseEvent) -> tuple[dict[str, Any], dict[str, float]]:
        """The findings and their times with a piece added.

        Of two findings on one node the newer wins, and if either has no time, the later to arrive.
        """
        time = piece.time
        if time is None:
            return self.evidence | piece.evidence, self.times
        newer = {
            name: finding
            for name, finding in piece.evidence.items()
            if time >= self.times.get(name, time)
        }
        return self.evidence | newer, self.times | dict.fromkeys(newer, time)


class PendingCases:
    """The open cases, oldest first, and the clock by which they expire."""

    def __init__(
        self, rules: StreamRules, clock: EventClock, cases: Iterable[PendingCase] = ()
    ) -> None:
        self._rules = rules
        self.clock = clock
        self.cases = OrderedDict((case.key, case) for case in cases)
        self._bytes = sum(map(_size, self.cases.values()))

    def get(self, key: CaseKey) -> PendingCase | None:
        """The case that a piece with this key would join."""
        if key is None:
            return None
        _, identifier, member = key
        return self.cases.get(key) or self.cases.get((ANY_SOURCE, identifier, member))

    def unaffected_until(self, batch: CaseBatch, start: int, stop: int) -> int:
        """The first row from `start` on that may join a case or make one overdue, or `stop`."""
        if not self.cases:
            return stop
        if self.overdue():  # the limits were lowered at a restart
            return start
        latest = -math.inf
        for row in range(start, stop):
            if self.get(_key(batch.source[row], batch.id[row], batch.member[row])):
                return row
            time = batch.time[row]
            if time is not None and batch.learn[row]:
                if not self._is_calm(time, latest):
                    return row
                latest = max(latest, time)
        return stop

    def observe(self, times: Iterable[float]) -> None:
        """Move the clock by the times of accepted events."""
        for leapt_to in map(self.clock.observe, times):
            if leapt_to is not None:
                self._date_again(leapt_to)

    def hold(self, piece: CaseEvent) -> None:
        """Open a case with this piece, or add it to the one that is open."""
        earlier = self.get(case_key(piece))
        case = earlier or self._opened_by(piece)
        evidence, times = case.joined(piece)
        weight = case.weight if piece.weight is None else piece.weight
        changes = {"id": piece.id, "evidence": evidence, "times": times, "weight": weight}
        case = case.model_copy(update=changes)
        self._bytes += _size(case) - (_size(earlier) if earlier else 0)
        self.cases[case.key] = case

    def release(self, case: PendingCase) -> None:
        """The case is closed, or has expired."""
        self._bytes -= _size(self.cases.pop(case.key))

    @property
    def is_crowded(self) -> bool:
        return len(self.cases) > self._rules.max_held or self._bytes > MAX_HELD_BYTES

    def overdue(self) -> PendingCase | None:
        """The oldest case, if it has waited too long or there are too many."""
        oldest = next(iter(self.cases.values()), None)
        if oldest is None or self.is_crowded:
            return oldest
        if oldest.since is None or self.clock.now is None:
            return None
        return oldest if self.clock.now - oldest.since > self._rules.hold_for else None

    def _opened_by(self, piece: CaseEvent) -> PendingCase:
        now = self.clock.now
        is_ahead = piece.time is not None and now is not None and piece.time > now
        return PendingCase(
            id=piece.id or 0,
            source=piece.source,
            member=piece.member,
            since=now,
            claimed=piece.time if is_ahead else None,
            evidence={},
        )

    def _date_again(self, now: float) -> None:
        """The clock has leapt. No case must be left waiting for a time that it has left."""
        for key, case in list(self.cases.items()):
            opened = next(time for time in (case.claimed, case.since, now) if time is not None)
            dates = {"since": min(opened, now), "claimed": opened if opened > now else None}
            self.cases[key] = case.model_copy(update=dates)

    def _is_calm(self, time: float, latest: float) -> bool:
        """Whether `time`, after others up to `latest`, can neither make the clock leap nor a case
        overdue."""
        since = next(iter(self.cases.values())).since
        now = self.clock.now
        if since is None or now is None:
            return False
        span = self._rules.hold_for
        is_near = max(now, latest) - span <= time <= now + span
        return is_near and time - since <= span


def _size(case: PendingCase) -> int:
    return len(orjson.dumps(case.evidence))
