"""Notices habits of producers that lose findings or cases. None of this is in the snapshot, or changes the model."""

from collections.abc import Collection, Iterator, Sequence

from beliefstream.common.errors import listing
from beliefstream.common.notices import Notice
from beliefstream.network.spelling import Names
from beliefstream.stream.events import CaseEvent

_IDS_KEPT = 20_000
_FIELDS_KEPT = 1000
# A producer that stamps each attempt afresh does so within this many seconds.
_LONGEST_RETRY = 3600.0


class ReusedIds:
    """A dropped event is suspect if its id has closed different cases, or if it is much later than its first copy."""

    def __init__(self) -> None:
        # Of the last case that each id has closed.
        self._marks: dict[object, int] = {}
        self._times: dict[object, float | None] = {}
        self._reused: set[object] = set()
        self._waiting: dict[object, int] = {}  # drops under ids that have closed one case so far
        self._dropped = self._suspect = 0

    def closed(self, case: CaseEvent, mark: int) -> None:
        self._closed(_key(case), mark, case.seconds)

    def closed_plainly(self, labels: Sequence[object], marks: Sequence[int]) -> None:
        """For cases that have only findings and an id. One with the mark 0 does not count."""
        new = dict(zip(labels, marks, strict=True))
        are_new = len(new) == len(marks) and all(marks) and self._marks.keys().isdisjoint(new)
        if are_new and len(self._marks) + len(new) <= _IDS_KEPT:
            self._marks |= new
            return
        for label, mark in zip(labels, marks, strict=True):
            if mark:
                self._closed(label, mark, None)

    def _closed(self, key: object, mark: int, seconds: float | None) -> None:
        if key in self._marks:
            if self._marks[key] != mark:
                self._reused.add(key)
                self._suspect += self._waiting.pop(key, 0)
        elif len(self._marks) >= _IDS_KEPT:
            self._marks, self._times, self._reused, self._waiting = {}, {}, set(), {}
        self._marks[key] = mark
        self._times[key] = seconds

    def dropped(self, case: CaseEvent) -> None:
        self._dropped += 1
        if case.open or (key := _key(case)) not in self._marks:
            return
        then = self._times.get(key)
        now = case.seconds
        if key in self._reused or (
            then is not None and now is not None and abs(now - then) > _LONGEST_RETRY
        ):
            self._suspect += 1
        else:
            self._waiting[key] = self._waiting.get(key, 0) + 1

    def notices(self) -> Iterator[Notice]:
        if self._suspect and 2 * self._suspect >= self._dropped:
            yield Notice(
                "reused_ids",
                f"{self._suspect:,} of the {self._dropped:,} events that were dropped as retries look like new cases "
                "under an old id, such as a patient's or a machine's. Give each case an id of its own or none, give a "
                'table a `time` column, or send "dated": true with a `time`. --retry-window 0 drops nothing',
            )


def _key(case: CaseEvent) -> object:
    return (
        case.id
        if case.source is None and case.member is None
        else (case.source, case.member, case.id)
    )


class MisplacedFindings:
    """Fields beside `evidence` that are named like a node."""

    def __init__(self, nodes: Collection[str]) -> None:
        self._names = Names(nodes)
        self._seen: set[str] = set()
        self._found: dict[str, None] = {}

    def add(self, fields: Collection[str]) -> None:
        for field in fields:
            if field not in self._seen and len(self._seen) < _FIELDS_KEPT:
                self._seen.add(field)
                self._found |= dict.fromkeys(self._names.matching(field))

    def notices(self) -> Iterator[Notice]:
        nodes = tuple(self._found)
        if nodes:
            yield Notice(
                "misplaced_findings",
                f"ignoring {listing(nodes)} beside `evidence`, where only fields about the event belong. "
                'Put findings inside it, as in {"evidence": {"node": "state"}}',
                nodes,
            )
