"""Notices cases that were learned in two halves.

None of this is in the snapshot, or changes the model.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from beliefstream.common.notices import Kind, Notice
from beliefstream.common.options import StreamRules, format_size
from beliefstream.stream.pending_cases import MAX_HELD_BYTES, CaseKey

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
    """Remembers recent cases, to count the pieces that came too early or too late to join."""

    def __init__(self, rules: StreamRules) -> None:
        self._rules = rules
        self._closed = _Recent(1000)
        self._timed_out = _Recent(20_000)
        self._seen = Counter[Kind]()

    def expired(self, key: CaseKey, is_crowded_out: bool) -> None:
        """A pending case was learned as it stood."""
        if is_crowded_out:
            self._seen["too_many_held"] += 1
        else:
            self._timed_out.add([key])

    def closed(self, keys: Sequence[CaseKey]) -> None:
        """Events with these keys were learned."""
        self._closed.add(keys)
        if self._timed_out:
            self._seen["late_pieces"] += sum(map(self._timed_out.pop, keys))

    def joined(self, key: CaseKey) -> None:
        """The case that was just closed had been open, so a later piece begins another."""
        self._closed.pop(key)

    def opened(self, key: CaseKey) -> None:
        """A piece has opened a case."""
        if self._closed.pop(key):
            self._seen["early_labels"] += 1
        if self._timed_out.pop(key):
            self._seen["late_pieces"] += 1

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
