"""Cases that are waiting for more pieces."""

from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

import orjson
from pydantic import BaseModel, ConfigDict, Field

from beliefstream.common.options import StreamRules
from beliefstream.stream.event_time import EventClock
from beliefstream.stream.events import CaseEvent

# Held cases go into every snapshot, so their size has a cap as well as their number.
MAX_HELD_BYTES = 16 * 2**20
#: The source of the cases that a snapshot of version 1 holds. It kept none, so a piece from any source joins them.
ANY_SOURCE = ""

_Key = tuple[str | None, str, str | None]


class PendingCase(BaseModel):
    """Times are in seconds since 1970."""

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

    def joined(self, piece: CaseEvent) -> tuple[dict[str, Any], dict[str, float]]:
        """The findings and their times with a piece added. The newest wins, and of two untimed ones the later."""
        time = piece.seconds
        if time is None:
            return self.evidence | piece.evidence, self.times
        newer = {
            name: it for name, it in piece.evidence.items() if time >= self.times.get(name, time)
        }
        return self.evidence | newer, self.times | dict.fromkeys(newer, time)


class PendingCases:
    """Open cases, oldest first."""

    def __init__(
        self, rules: StreamRules, clock: EventClock, cases: Iterable[PendingCase] = ()
    ) -> None:
        self._rules = rules
        self.clock = clock
        self.cases = OrderedDict((_key(case), case) for case in cases)
        self._bytes = sum(map(_size, self.cases.values()))

    def get(self, piece: CaseEvent) -> PendingCase | None:
        if piece.id is None:
            return None
        return self.cases.get(_key(piece)) or self.cases.get(
            (ANY_SOURCE, str(piece.id), piece.member)
        )

    def observe(self, time: float) -> None:
        """Move the clock by an event that was accepted. No case is left waiting for a time that it has left."""
        now = self.clock.observe(time)
        if now is not None:
            for key, case in list(self.cases.items()):
                opened = next(it for it in (case.claimed, case.since, now) if it is not None)
                dates = {"since": min(opened, now), "claimed": opened if opened > now else None}
                self.cases[key] = case.model_copy(update=dates)

    def is_calm(self, time: float, latest: float) -> bool:
        """Whether `time` can neither move the clock back nor make a case overdue, after times up to `latest`."""
        since = next(iter(self.cases.values())).since
        span = self._rules.hold_for
        if since is None or self.clock.now is None:
            return False
        return (
            time >= max(self.clock.now, latest) - span
            and time - since <= span
            and time <= self.clock.now + span
        )

    def hold(self, piece: CaseEvent, earlier: PendingCase | None) -> None:
        time = piece.seconds
        now = self.clock.now
        claimed = time if time is not None and now is not None and time > now else None
        case = earlier or PendingCase(
            id=piece.id or 0,
            source=piece.source,
            member=piece.member,
            since=now,
            claimed=claimed,
            evidence={},
        )
        evidence, times = case.joined(piece)
        weight = case.weight if piece.weight is None else piece.weight
        case = case.model_copy(
            update={"id": piece.id, "evidence": evidence, "times": times, "weight": weight}
        )
        self._bytes += _size(case) - (_size(earlier) if earlier else 0)
        self.cases[_key(case)] = case

    def release(self, case: PendingCase) -> None:
        self._bytes -= _size(self.cases.pop(_key(case)))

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


def _key(case: PendingCase | CaseEvent) -> _Key:
    return None if case.source is None else str(case.source), str(case.id), case.member


def _size(case: PendingCase) -> int:
    return len(orjson.dumps(case.evidence))
