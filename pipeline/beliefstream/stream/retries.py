"""Recognizes an event that a producer sent twice."""

from collections.abc import Mapping, Sequence
from hashlib import blake2b

import numpy as np
import orjson

from beliefstream.case_logs.blocks import Block
from beliefstream.stream.events import CaseEvent

_RUNS_KEPT = 1000


def fingerprint(event: CaseEvent) -> int:
    """Never 0. Unless the event is `dated`, its time is left out, as a producer may stamp each attempt afresh."""
    fields: tuple[object, ...] = str(event.id), event.open, event.evidence
    if event.source is not None or event.dated:
        fields += str(event.source), event.seconds if event.dated is True else event.dated or None
    if event.member is not None:
        fields += ({"member": event.member},)
    return _digest(orjson.dumps(fields, option=orjson.OPT_SORT_KEYS))


def fingerprints(block: Block) -> list[int]:
    """Those of its cases, with 0 where there is no id. The JSON of each distinct finding is written only once."""
    ranks = {name: rank for rank, name in enumerate(sorted({item[0] for item in block.items if item}))}
    columns = np.array([ranks[item[0]] if item else len(ranks) for item in block.items]).take(block.codes)
    members = np.array([b"," + orjson.dumps(dict([it]))[1:-1] if it else b"" for it in (*block.items, None)], object)
    ordered = np.full((len(block), len(ranks) + 1), len(block.items))
    ordered[np.arange(len(block))[:, None], columns] = block.codes  # of a name that comes twice, the last stays
    return [
        0 if label is None else _digest(b"[%b,false,{%b}]" % (orjson.dumps(str(label)), b"".join(row)[1:]))
        for label, row in zip(block.ids or (), members.take(ordered).tolist(), strict=True)
    ]


def _digest(content: bytes) -> int:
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

    def advance(self) -> None:
        self._now += 1

    def __contains__(self, mark: int) -> bool:
        return mark in self._seen and self._now - self._seen[mark] <= self._size

    def add(self, mark: int) -> None:
        self._seen[mark] = self._now
        if len(self._seen) > 2 * self._size:
            self._seen = self._recent()

    def take_new(self, marks: Sequence[int]) -> bool:
        """Advance by these events and add them, unless one of them may be a retry."""
        new = dict(zip(marks, range(self._now + 1, self._now + 1 + len(marks)), strict=True))
        new.pop(0, None)
        if len(new) + marks.count(0) < len(marks) or not self._seen.keys().isdisjoint(new):
            return False
        self._now += len(marks)
        self._seen |= new
        if len(self._seen) > 2 * self._size:
            self._seen = self._recent()
        return True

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
