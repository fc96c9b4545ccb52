"""Warns of habits of producers that lose findings or cases.

None of this is in the snapshot, or changes the model.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.events import CaseEvent
from beliefstream.common.errors import listing
from beliefstream.common.notices import Notice
from beliefstream.network.spelling import Names
from beliefstream.stream.pending_cases import CaseKey, case_key

_IDS_KEPT = 20_000
_FIELDS_KEPT = 1000
# A producer that stamps each attempt afresh does so within this many seconds.
_LONGEST_RETRY = 3600.0


class ReusedIds:
    """Notices ids that name a patient or a machine, so that new cases are dropped as retries.

    A dropped event is suspect if its id has closed different cases, or if it is much later than
    its first copy.
    """

    def __init__(self) -> None:
        # The fingerprint and the time of the last case that each id has closed.
        self._last_cases: dict[CaseKey, tuple[int, float | None]] = {}
        self._reused: set[CaseKey] = set()
        # The drops under ids that have closed only one case so far.
        self._not_yet_suspect = Counter[CaseKey]()
        self._dropped = 0
        self._suspect = 0

    def closed(self, events: CaseBatch, keys: Sequence[CaseKey]) -> None:
        """These events were learned. One that is `dated` reuses its id on purpose."""
        rows = zip(keys, events.fingerprint, events.time, events.dated, strict=True)
        for key, fingerprint, time, is_dated in rows:
            if is_dated or not fingerprint:
                continue
            last = self._last_cases.get(key)
            if last and last[0] != fingerprint:
                self._reused.add(key)
                self._suspect += self._not_yet_suspect.pop(key, 0)
            elif not last and len(self._last_cases) >= _IDS_KEPT:
                self._last_cases.clear()
                self._reused.clear()
                self._not_yet_suspect.clear()
            self._last_cases[key] = fingerprint, time

    def dropped(self, event: CaseEvent) -> None:
        """This event was taken for a retry."""
        self._dropped += 1
        key = case_key(event)
        if event.open or key not in self._last_cases:
            return
        _, then = self._last_cases[key]
        now = event.time
        is_much_later = then is not None and now is not None and abs(now - then) > _LONGEST_RETRY
        if key in self._reused or is_much_later:
            self._suspect += 1
        else:
            self._not_yet_suspect[key] += 1

    def notices(self) -> Iterator[Notice]:
        if self._suspect and 2 * self._suspect >= self._dropped:
            yield Notice(
                "reused_ids",
                f"{self._suspect:,} of the {self._dropped:,} events that were dropped as retries look like new cases "
                "under an old id, such as a patient's or a machine's. Give each case an id of its own or none, give a "
                'table a `time` column, or send "dated": true with a `time`. --retry-window 0 drops nothing',
            )


class MisplacedFindings:
    """Notices fields beside `evidence` that are named like a node, and so are ignored."""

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
