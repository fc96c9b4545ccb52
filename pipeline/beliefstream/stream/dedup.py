"""Recognizes an event that a producer sent twice."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from hashlib import blake2b

import numpy as np
import orjson

from beliefstream.cases.blocks import Block
from beliefstream.io.mappings.debezium import ROW_DIGEST_PREFIX
from beliefstream.stream.events import CaseEvent
from beliefstream.stream.outcomes import serialize_all
from beliefstream.stream.texts import sorted_members

_RUNS_KEPT = 1000
_UNUSED = blake2b(digest_size=8)


def fingerprint(event: CaseEvent) -> int:
    """Never 0. Unless the event is `dated`, its time is left out, as a producer may stamp each attempt afresh."""
    fields: tuple[object, ...] = str(event.id), event.open, event.evidence
    if event.source is not None or event.dated:
        fields += str(event.source), event.seconds if event.dated is True else event.dated or None
    if event.member is not None:
        fields += ({"member": event.member},)
    return int.from_bytes(_digest(orjson.dumps(fields, option=orjson.OPT_SORT_KEYS)), "little") or 1


def fingerprints(block: Block) -> list[int]:
    """Those of its cases, with 0 where there is no id. The JSON of each distinct finding is written only once."""
    by_name = {
        name: rank
        for rank, name in enumerate(sorted({item[0] for item in block.items if item}), start=1)
    }
    ranks = np.array([by_name[item[0]] if item else 0 for item in block.items], dtype=np.int64)
    members = [orjson.dumps(dict([item]))[1:-1] if item else b"" for item in block.items]
    labels = block.ids or ()
    findings = sorted_members(members, ranks, block.codes)
    contents = map(
        b"[%b,false,{%b}]".__mod__,
        zip(serialize_all(list(map(str, labels))), findings, strict=True),
    )
    marks: list[int] = np.maximum(
        np.frombuffer(b"".join(map(_digest, contents)), "<u8"), 1
    ).tolist()
    return (
        [0 if it is None else mark for it, mark in zip(labels, marks, strict=True)]
        if None in labels
        else marks
    )


def _digest(content: bytes) -> bytes:
    state = _UNUSED.copy()  # quicker than a new one
    state.update(content)
    return state.digest()


class SendNumbers:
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


class DedupWindow:
    """The fingerprints of the cases accepted among the last `size` events.

    It counts events, not fingerprints, so that forgetting a rejected case leaves the others' ages alone.
    """

    def __init__(self, size: int, stored: bytes = b"") -> None:
        self._size = size
        slots = np.frombuffer(stored, dtype="<u8").tolist()
        self._now = len(slots)
        self._seen: dict[int, int] = {
            mark: time for time, mark in enumerate(slots, start=1) if mark
        }

    def advance(self) -> None:
        self._now += 1

    def __contains__(self, mark: int) -> bool:
        return mark in self._seen and self._now - self._seen[mark] <= self._size

    def has_without_row_digest(self, event: CaseEvent) -> bool:
        """Whether an earlier release accepted this change of Debezium's. Its fingerprints had no digest of the row."""
        if not (isinstance(event.dated, str) and event.dated.startswith(ROW_DIGEST_PREFIX)):
            return False
        return fingerprint(replace(event, dated=event.time is not None)) in self

    def add(self, mark: int) -> None:
        self._seen[mark] = self._now
        if len(self._seen) > 2 * self._size:
            self._seen = self._recent()

    def take_new(self, marks: Sequence[int]) -> bool:
        """Advance by these events and add them, unless one of them may be a retry."""
        if not any(marks):
            self._now += len(marks)
            return True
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
        marks = np.fromiter(self._seen, np.uint64)
        times = np.fromiter(self._seen.values(), np.int64)
        is_recent = times > self._now - self._size
        oldest = int(times[is_recent].min(initial=self._now + 1))
        slots = np.zeros(self._now + 1 - oldest, dtype="<u8")
        slots[times[is_recent] - oldest] = marks[is_recent]
        return slots.tobytes()

    def _recent(self) -> dict[int, int]:
        horizon = self._now - self._size
        return {mark: time for mark, time in self._seen.items() if time > horizon}
