"""Deduplication: recognizes an event that a producer sent twice."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from hashlib import blake2b
from itertools import compress

import numpy as np
import orjson

from beliefstream.cases.batch import CaseBatch, rows_where
from beliefstream.io.mappings.debezium import ROW_DIGEST_PREFIX

_RUNS_KEPT = 1000
_EMPTY_HASH = blake2b(digest_size=8)


def fingerprints(batch: CaseBatch) -> list[int]:
    """For each case, a hash of what a retry would repeat. Snapshots store these.

    It is 0 for a case that cannot be a retry: one with no id, or that is not to be learned. Unless
    an event is `dated`, its time is left out, as a producer may stamp each attempt afresh.
    """
    found = [0] * len(batch)
    if batch.id.count(None) == len(batch):
        return found
    findings = map(orjson.Fragment, batch.findings.sorted_json())
    rows = zip(findings, batch.id, batch.source, batch.dated, batch.member, strict=True)
    for row, (evidence, identifier, source, dated, member) in enumerate(rows):
        if identifier is None or not batch.learn[row] or batch.error[row]:
            continue
        content: list[object] = [str(identifier), batch.open[row], evidence]
        if source is not None or dated:
            content += str(source), batch.time[row] if dated is True else dated or None
        if member is not None:
            content.append({"member": member})
        state = _EMPTY_HASH.copy()  # quicker than a new one
        state.update(orjson.dumps(content))
        found[row] = int.from_bytes(state.digest(), "little") or 1
    return found


class SendNumbers:
    """For each of the latest runs of `send`, the highest number that has arrived."""

    def __init__(self, highest: Mapping[str, int]) -> None:
        self.highest = dict(highest)

    def take(self, run: str, number: int) -> bool:
        """Note an event's number, and return whether the event is new."""
        highest = self.highest.pop(run, -1)  # so that the run comes last, as the latest
        self.highest[run] = max(highest, number)
        if len(self.highest) > _RUNS_KEPT:
            del self.highest[next(iter(self.highest))]
        return number > highest


class DedupWindow:
    """The fingerprints of the cases that were accepted among the last `size` events.

    Events are numbered from 1, whether or not they have a fingerprint. So forgetting a rejected
    case leaves the others' ages alone.
    """

    def __init__(self, size: int, stored: bytes = b"") -> None:
        self._size = size
        slots = np.frombuffer(stored, dtype="<u8").tolist()
        self._last_number = len(slots)
        # For each fingerprint, the number of its event. Some may have left the window.
        self._numbers: dict[int, int] = {
            fingerprint: number for number, fingerprint in enumerate(slots, start=1) if fingerprint
        }

    def repeats_in(self, group: CaseBatch) -> list[int]:
        """The rows of the next events whose fingerprints are in the window at their turn."""
        rows = set()
        for column in (group.fingerprint, fingerprints_without_row_digest(group)):
            if self._numbers.keys().isdisjoint(column):
                continue
            for row, number in enumerate(map(self._numbers.get, column)):
                if number is not None and self._last_number + 1 + row - number <= self._size:
                    rows.add(row)
        return sorted(rows)

    def add(self, fingerprints: Sequence[int], is_accepted: Sequence[bool]) -> None:
        """Move the window on by these events, and remember those that were accepted."""
        numbers = range(self._last_number + 1, self._last_number + 1 + len(fingerprints))
        self._last_number += len(fingerprints)
        if not any(fingerprints):
            return
        self._numbers.update(compress(zip(fingerprints, numbers, strict=True), is_accepted))
        self.forget(0)
        if len(self._numbers) > 2 * self._size:
            oldest = self._last_number - self._size
            self._numbers = {
                key: number for key, number in self._numbers.items() if number > oldest
            }

    def forget(self, fingerprint: int) -> None:
        """An event with this fingerprint will be new again."""
        self._numbers.pop(fingerprint, None)

    def to_bytes(self) -> bytes:
        """A slot for each event from the oldest remembered one on: its fingerprint, or 0."""
        fingerprints = np.fromiter(self._numbers, np.uint64)
        numbers = np.fromiter(self._numbers.values(), np.int64)
        is_recent = numbers > self._last_number - self._size
        oldest = int(numbers[is_recent].min(initial=self._last_number + 1))
        slots = np.zeros(self._last_number + 1 - oldest, dtype="<u8")
        slots[numbers[is_recent] - oldest] = fingerprints[is_recent]
        return slots.tobytes()


def fingerprints_without_row_digest(group: CaseBatch) -> list[int]:
    """Those that release 6c0a20b stored for Debezium's changes, and 0 for other cases.

    That release had no digest of the row.
    """
    found = [0] * len(group)
    if str not in set(map(type, group.dated)):
        return found
    rows = rows_where([str(dated).startswith(ROW_DIGEST_PREFIX) for dated in group.dated])
    changes = group.take(rows)
    changes = replace(changes, dated=[time is not None for time in changes.time])
    for row, fingerprint in zip(rows, fingerprints(changes), strict=True):
        found[row] = fingerprint
    return found
