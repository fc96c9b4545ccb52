"""The copies of one log's state that are on their way into the history."""

from collections.abc import Sequence
from datetime import UTC, datetime

from beliefstream.stream.history_slots import START, slots_due
from beliefstream.stream.processor import Processor
from beliefstream.stream.snapshot import Snapshot


class HistoryKeeper:
    """Collects the copies of one processor's state that the history should get.

    A model with one log is copied whenever a slot is due. A model in parts is copied at a cut, in
    every part.
    """

    def __init__(self, processor: Processor, stored: Snapshot | None, is_home: bool) -> None:
        self._processor = processor
        self._is_home = is_home
        self._last_time = stored.time if stored else None
        self._last_state: object = None
        self._copies: list[tuple[str, bytearray]] = []
        # How many of the first `_copies` are in the write that is under way.
        self._being_stored = 0
        processor.on_cut = self._copy_at_cut

    def copy_start(self) -> None:
        """Copy the starting state of a part now.

        Its first snapshot would not do, as by then the parts may have learned different amounts.
        """
        self._copy_at_cut([START], None)
        self._last_time = datetime.now(UTC)

    def copies_to_store(self, snapshot: bytearray, now: datetime) -> dict[str, bytearray]:
        """What is to be stored with a new snapshot, by slot."""
        if self._last_time is None or not self._processor.is_in_parts:
            self._copies += [(slot, snapshot) for slot in slots_due(self._last_time, now)]
            self._last_time = now
        self._being_stored = len(self._copies)
        return dict(self._copies)

    def were_stored(self) -> None:
        """Forget the copies that `copies_to_store` last gave, now that they are stored."""
        del self._copies[: self._being_stored]
        self._being_stored = 0

    def slots_for_cut(self, snapshot: Snapshot, now: datetime) -> list[str]:
        """The slots for which a model's home should write a `CutMarker`, given its new snapshot.

        A marker is an entry in the log, and so leads to a new snapshot itself. That alone must not
        call for the next marker, so none is due unless the model has changed.
        """
        if not (self._is_home and self._processor.is_in_parts):
            return []
        counts_elsewhere = [stats.report.counts for stats in snapshot.heard if stats.report]
        state = (snapshot.counts, snapshot.revision, counts_elsewhere)
        if state == self._last_state:
            return []
        slots = slots_due(self._last_time, now)
        self._last_time = now
        self._last_state = state
        return slots

    def _copy_at_cut(self, slots: Sequence[str], cut: int | None) -> None:
        snapshot = self._processor.snapshot(borrow=True)
        snapshot.time = datetime.now(UTC)
        snapshot.cut = cut
        data = snapshot.to_buffer()
        self._copies += [(slot, data) for slot in slots]
