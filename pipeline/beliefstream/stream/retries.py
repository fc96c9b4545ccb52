"""Recognizes an event that a producer sent twice."""

from collections.abc import Mapping
from hashlib import blake2b

import numpy as np
import orjson

from beliefstream.stream.events import CaseEvent

_RUNS_KEPT = 1000


def fingerprint(event: CaseEvent) -> int:
    """Never 0. Unless the event is `dated`, its time is left out, as a producer may stamp each attempt afresh."""
    fields: tuple[object, ...] = str(event.id), event.open, event.evidence
    if event.source is not None or event.dated:
        fields += str(event.source), event.seconds if event.dated is True else event.dated or None
    if event.member is not None:
        fields += ({"member": event.member},)
    content = orjson.dumps(fields, option=orjson.OPT_SORT_KEYS)
    return int.from_bytes(blake2b(content, digest_size=8).digest(), "little") or 1


class Runs:
    """For each of the latest runs of `send`, the highest number that has arrived."""

    def __init__(self, highest: Mapping[str, int]) -> None:
        self.highest = dict(highest)

    def take(self, run: str, number: int) -> bool:
        """Whether the event is new."""
        highest = self.highest.pop(run, -1)
        self.highest[run] = max(highest, number)
        if len(self.highest) > _RUNS_KEPT:
            del self.highest[next(iter(self.highest))]
        return number > highest


class RetryWindow:
    """The fingerprints of the cases accepted among the last `size` events.

    It counts events, not fingerprints, so that forgetting a rejected case leaves the others' ages alone.
    """

    def __init__(self, size: int, stored: bytes = b"") -> None:
        self._size = size
        slots = np.frombuffer(stored, dtype="<u8").tolist()
        self._now = len(slots)
        self._seen: dict[int, int] = {mark: time for time, mark in enumerate(slots, start=1) if mark}

    def advance(self, events: int = 1) -> None:
        self._now += events

    def __contains__(self, mark: int) -> bool:
        return mark in self._seen and self._now - self._seen[mark] <= self._size

    def add(self, mark: int) -> None:
        self._seen[mark] = self._now
        if len(self._seen) > 2 * self._size:
            self._seen = self._recent()

    def forget(self, mark: int) -> None:
        self._seen.pop(mark, None)

    def to_bytes(self) -> bytes:
        """A slot for each event from the oldest remembered one on, with 0 where there is no fingerprint."""
        recent = self._recent()
        oldest = min(recent.values(), default=self._now + 1)
        slots = np.zeros(self._now + 1 - oldest, dtype="<u8")
        slots[np.fromiter(recent.values(), np.int64) - oldest] = np.fromiter(recent, np.uint64)
        return slots.tobytes()

    def _recent(self) -> dict[int, int]:
        horizon = self._now - self._size
        return {mark: time for mark, time in self._seen.items() if time > horizon}
