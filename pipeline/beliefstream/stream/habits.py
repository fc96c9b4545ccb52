"""Notices habits of producers that lose findings or cases. None of this is in the snapshot, or changes the model."""

from collections.abc import Collection, Iterator

from beliefstream.errors import listing
from beliefstream.network.spelling import Names
from beliefstream.notices import Notice
from beliefstream.stream.events import CaseEvent

_IDS_KEPT = 20_000
_FIELDS_KEPT = 1000
# A producer that stamps each attempt afresh does so within this many seconds.
_LONGEST_RETRY = 3600.0


class ReusedIds:
    """A dropped event is suspect if its id has closed different cases, or if it is much later than its first copy."""

    def __init__(self) -> None:
        self._last: dict[tuple[object, object], tuple[int, float | None]] = {}
        self._reused: set[tuple[object, object]] = set()
        self._waiting: dict[tuple[object, object], int] = {}  # drops under ids that have closed one case so far
        self._dropped = self._suspect = 0

    def closed(self, case: CaseEvent, mark: int) -> None:
        self._closed(((case.source, case.member), case.id), mark, case.seconds)

    def closed_plainly(self, label: object, mark: int) -> None:
        """For a case that has only findings and an id."""
        self._closed(((None, None), label), mark, None)

    def _closed(self, key: tuple[object, object], mark: int, seconds: float | None) -> None:
        if key in self._last:
            if self._last[key][0] != mark:
                self._reused.add(key)
                self._suspect += self._waiting.pop(key, 0)
        elif len(self._last) >= _IDS_KEPT:
            self._last, self._reused, self._waiting = {}, set(), {}
        self._last[key] = mark, seconds

    def dropped(self, case: CaseEvent) -> None:
        self._dropped += 1
        if case.open or (key := ((case.source, case.member), case.id)) not in self._last:
            return
        then, now = self._last[key][1], case.seconds
        if key in self._reused or (then is not None and now is not None and abs(now - then) > _LONGEST_RETRY):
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
        if nodes := tuple(self._found):
            yield Notice(
                "misplaced_findings",
                f"ignoring {listing(nodes)} beside `evidence`, where only fields about the event belong. "
                'Put findings inside it, as in {"evidence": {"node": "state"}}',
                nodes,
            )
