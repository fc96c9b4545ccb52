"""Cases that are waiting for more pieces."""

from collections import OrderedDict
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

import orjson
from pydantic import BaseModel, ConfigDict

from beliefstream.options import StreamRules

# Held cases go into every snapshot, so their size has a cap as well as their number.
MAX_HELD_BYTES = 16 * 2**20


class HeldCase(BaseModel):
    """`since` is the stream's event time when the case opened, in seconds since 1970."""

    model_config = ConfigDict(frozen=True)

    id: str | int
    since: float | None
    evidence: dict[str, Any]


class HeldCases:
    """Open cases, oldest first. Event time is the latest `time` that the stream has carried."""

    def __init__(self, rules: StreamRules, cases: Iterable[HeldCase] = (), event_time: float | None = None) -> None:
        self._rules = rules
        self.event_time = event_time
        self.cases = OrderedDict((str(case.id), case) for case in cases)
        self._bytes = sum(map(_size, self.cases.values()))

    def get(self, identifier: str | int | None) -> HeldCase | None:
        return None if identifier is None else self.cases.get(str(identifier))

    def observe(self, time: datetime) -> None:
        seconds = (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
        if self.event_time is None:
            for key, case in list(self.cases.items()):
                self.cases[key] = case.model_copy(update={"since": seconds})
        self.event_time = seconds if self.event_time is None else max(self.event_time, seconds)

    def hold(self, identifier: str | int, evidence: dict[str, Any]) -> None:
        earlier = self.get(identifier)
        case = HeldCase(id=identifier, since=earlier.since if earlier else self.event_time, evidence=evidence)
        self._bytes += _size(case) - (_size(earlier) if earlier else 0)
        self.cases[str(identifier)] = case

    def release(self, case: HeldCase) -> None:
        self._bytes -= _size(self.cases.pop(str(case.id)))

    def overdue(self) -> HeldCase | None:
        """The oldest case, if it has waited too long or there are too many."""
        oldest = next(iter(self.cases.values()), None)
        if oldest is None or len(self.cases) > self._rules.max_held or self._bytes > MAX_HELD_BYTES:
            return oldest
        if oldest.since is None or self.event_time is None:
            return None
        return oldest if self.event_time - oldest.since > self._rules.hold_for else None


def _size(case: HeldCase) -> int:
    return len(orjson.dumps(case.evidence))
