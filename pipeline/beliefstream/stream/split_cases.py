"""Notices cases that were learned in two halves. None of this is in the snapshot, or changes the model."""

from collections import Counter
from collections.abc import Iterable, Iterator

from beliefstream.common.notices import Kind, Notice
from beliefstream.common.options import StreamRules, format_size
from beliefstream.stream.events import CaseEvent
from beliefstream.stream.pending_cases import MAX_HELD_BYTES, PendingCase

#: The notices that this module gives.
SPLIT_KINDS: tuple[Kind, ...] = ("too_many_held", "late_pieces", "early_labels")


class _Recent:
    """A set that remembers at least its last `size` members."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._newer: set[object] = set()
        self._older: set[object] = set()

    def __bool__(self) -> bool:
        return bool(self._newer or self._older)

    def add(self, keys: Iterable[object]) -> None:
        if len(self._newer) >= self._size:
            self._older, self._newer = self._newer, set()
        self._newer.update(keys)

    def pop(self, key: object) -> bool:
        """Whether it was a member."""
        was_member = key in self._newer or key in self._older
        self._newer.discard(key)
        self._older.discard(key)
        return was_member


class SplitCases:
    def __init__(self, rules: StreamRules) -> None:
        self._rules = rules
        self._closed = _Recent(1000)
        self._timed_out = _Recent(20_000)
        self._seen = Counter[Kind]()

    def expired(self, case: PendingCase, is_crowded_out: bool) -> None:
        if is_crowded_out:
            self._seen["too_many_held"] += 1
        else:
            self._timed_out.add([_key(case)])

    def closed(self, case: CaseEvent) -> None:
        self._closed.add([key := _key(case)])
        self._seen["late_pieces"] += self._timed_out.pop(key)

    def closed_plainly(self, ids: Iterable[str | int | None]) -> None:
        """For cases that have only findings and an id."""
        keys = [str(it) for it in ids if it is not None]
        self._closed.add(keys)
        self._seen["late_pieces"] += sum(map(self._timed_out.pop, keys)) if self._timed_out else 0

    def joined(self, case: CaseEvent) -> None:
        """The case that was just closed had been open, so a later piece under its id begins another."""
        self._closed.pop(_key(case))

    def opened(self, case: CaseEvent) -> None:
        self._seen["early_labels"] += self._closed.pop(_key(case))
        self._seen["late_pieces"] += self._timed_out.pop(_key(case))

    def notices(self) -> Iterator[Notice]:
        count = self._seen["too_many_held"]
        if count:
            yield Notice(
                "too_many_held",
                f"{count:,} open cases were learned as they stood, because more than {self._rules.max_held:,} were "
                f"open, or more than {format_size(MAX_HELD_BYTES)} of them. A later piece of such a case counts as a "
                "second case. Raise --max-held above the number of cases that are open at once",
            )
        count = self._seen["late_pieces"]
        if count:
            yield Notice(
                "late_pieces",
                f"{count:,} pieces came after their case had been learned as it stood, and count as second cases. "
                f"A case waits for {self._rules.hold_for / 86400:.3g} days of event time. Raise --hold-for",
            )
        count = self._seen["early_labels"]
        if count:
            yield Notice(
                "early_labels",
                f"{count:,} cases were opened just after an event with their id had been learned by itself, so each "
                "counts as two. Send the piece that closes a case last. For mapped topics, raise --label-wait, or "
                "mark both streams `open` and let --hold-for close the cases",
            )


def _key(case: CaseEvent | PendingCase) -> object:
    name = str(case.id)
    return (
        name if not case.source and case.member is None else (str(case.source), case.member, name)
    )
