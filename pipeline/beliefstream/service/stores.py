"""What the command line can ask of stored models, wherever they are kept."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import orjson

from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.stream import edits, fleets
from beliefstream.stream.cuts import Cut, newest_cut, past_cut
from beliefstream.stream.history_slots import is_of_member
from beliefstream.stream.snapshot import Snapshot

# How many seconds the command line waits for running workers to store every part after a change.
_PARTS_WAIT = 10.0
_POLL_INTERVAL = 0.3


class NoSnapshotError(BeliefstreamError):
    """No worker has stored this model."""


class RequestedRollback(NamedTuple):
    """A rollback to `cut` whose command stands at `position` in the home's log.

    Unless it `is_in_every_log`, a worker has yet to pass it on to the other parts.
    """

    cut: Cut
    position: int
    is_in_every_log: bool


class ModelStore(ABC):
    """One model in a state folder or on a broker. It works whether or not a service is running.

    Snapshots and the history are those of one log. Cuts are of the whole model, and are asked of
    the store for its home partition.
    """

    model: str

    @abstractmethod
    def newest(self) -> Snapshot:
        """This log's newest snapshot."""

    @abstractmethod
    def dead_letters(self) -> Iterator[bytes]:
        """The model's dead letters, each as JSON."""

    @abstractmethod
    def _history_by_slot(self) -> dict[str, Snapshot]:
        """The copies in this log's history."""

    @abstractmethod
    def _append_command(self, body: bytes) -> int:
        """Append a command to this log, and return its position."""

    @property
    def partition(self) -> int:
        """The partition that holds this log."""
        return 0

    def for_member(self, member: str) -> "ModelStore":
        """The part of a fleet that holds this member."""
        return self

    def other_parts(self, newest: Snapshot) -> Sequence["ModelStore"]:
        """The stores of a model's other parts, given its home's newest snapshot."""
        return []

    def _pass_on(self, body: bytes, position: int, newest: Snapshot) -> bool:
        """Give the other parts the command at `position` now, if safe. Return whether it was."""
        return True

    def history(self) -> list[Snapshot]:
        """Every stored snapshot of this log, from the oldest to the newest."""
        return in_order([self.newest(), *self._history_by_slot().values()])

    def snapshot_at(self, position: int | None) -> Snapshot:
        """This log's snapshot at a position, or its newest if that is None."""
        return self.newest() if position is None else self._snapshot_in(self.history(), position)

    def cuts(self) -> list[Cut]:
        """Every state of the whole model that is stored, from the oldest to the newest."""
        newest = self._newest_cut()
        return [*self._past_cuts(self._earlier_homes(newest), newest), newest]

    def cut_at(self, position: int | None, is_enough: Callable[[Cut], bool]) -> Cut:
        """The cut at a position of the home's log, or the newest if that is None.

        Workers may still be storing its parts, so this waits a little for one that `is_enough`.
        """
        deadline = time.monotonic() + _PARTS_WAIT
        while True:
            cut = newest = self._newest_cut()
            if position not in (None, newest.home.position):
                homes = [*self._earlier_homes(newest), newest.home]
                (cut,) = self._past_cuts([self._snapshot_in(homes, position)], newest)
            if is_enough(cut) or time.monotonic() >= deadline:
                return cut
            time.sleep(_POLL_INTERVAL)

    def roll_back(self, position: int) -> RequestedRollback:
        """Write the command that takes the whole model back to the cut at `position`."""
        newest = self.newest()
        if newest.is_whole_again:
            cut = Cut(self.snapshot_at(position))
            if not cut.home.is_whole_again:
                raise BeliefstreamError(
                    f"model {quoted(self.model)} was learned in parts after that snapshot and is "
                    "now served whole, so its parts cannot go back with it. Nothing was changed. "
                    "Start it with --spread or --fleet as before, or take that snapshot out with "
                    f"`export --at {position}` and serve it afresh"
                )
        else:

            def is_enough(cut: Cut) -> bool:
                # A cut from before an edit will be refused, so its missing parts are not awaited.
                return not cut.missing or bool(edits.differences(cut.home.nodes, newest.nodes))

            cut = self.cut_at(position, is_enough)
        _require_same_network(cut.home, newest)
        body = cut.rollback()
        command_position = self._append_command(body)
        is_in_every_log = not cut.parts or self._pass_on(body, command_position, newest)
        return RequestedRollback(cut, command_position, is_in_every_log)

    def roll_back_member(self, position: int, member: str) -> tuple[Snapshot, int]:
        """As `roll_back`, for one member of this part of a fleet.

        Return the snapshot that the member goes back to, and the command's position.
        """
        past = self.snapshot_at(position)
        newest = self.newest()
        _require_same_network(past, newest)
        fleets.require_member(fleets.members_in(newest), member)
        return past, self._append_command(fleets.rollback_of(member, past).to_bytes())

    def wait_until_applied(self, position: int, seconds: float, parts: Iterable[int] = ()) -> bool:
        """Wait up to `seconds` for the rollback at `position`, and return whether it was applied.

        It is once this log, and those on the partitions `parts`, have stored a snapshot beyond it.
        If the service refused the rollback, this raises its reason.
        """
        deadline = time.monotonic() + seconds
        partitions = set(parts)

        def is_applied() -> bool:
            newest = self.newest()
            others = [part for part in self.other_parts(newest) if part.partition in partitions]
            return newest.position > position and all(
                part.newest().rollbacks.latest >= position for part in others
            )

        while not is_applied():
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL_INTERVAL)
        for letter in map(orjson.loads, self.dead_letters()):
            is_here = (letter["partition"] or 0, letter["position"]) == (self.partition, position)
            if is_here and letter["code"] == "bad_rollback":
                raise BeliefstreamError(
                    f"the service refused: {letter['reason']}. Choose a later snapshot"
                )
        return True

    def position_before(self, rollback: int, of_member: bool) -> int | None:
        """The position to go back to in order to undo the rollback at position `rollback`.

        It is that of the copy which the service kept just before it, or None if there is none.
        """
        for slot, copy in self._history_by_slot().items():
            if is_of_member(slot) == of_member and copy.cut == rollback:
                return copy.position
        return None

    def _newest_cut(self) -> Cut:
        home = self.newest()
        parts: dict[int, Snapshot | None] = {}
        for part in self.other_parts(home):
            parts[part.partition] = None
            with suppress(NoSnapshotError):
                parts[part.partition] = part.newest()
        return newest_cut(home, self.partition, parts)

    def _earlier_homes(self, newest: Cut) -> list[Snapshot]:
        """The copies in the home's history that belong to a cut before the newest."""
        # A copy from before a member's rollback is of one partition alone, and so is in no cut.
        copies = [
            copy
            for slot, copy in self._history_by_slot().items()
            if not (copy.in_parts and is_of_member(slot))
        ]
        return [copy for copy in in_order(copies) if copy.position < newest.home.position]

    def _past_cuts(self, homes: Iterable[Snapshot], newest: Cut) -> list[Cut]:
        histories = {}
        for part in self.other_parts(newest.home):
            slots = part._history_by_slot()
            histories[part.partition] = {
                slot: copy for slot, copy in slots.items() if not is_of_member(slot)
            }
        return [past_cut(home, newest, histories) for home in homes]

    def _snapshot_in(self, history: list[Snapshot], position: int | None) -> Snapshot:
        for snapshot in history:
            if snapshot.position == position:
                return snapshot
        latest = ", ".join(str(snapshot.position) for snapshot in history[-10:])
        raise BeliefstreamError(
            f"model {quoted(self.model)} has no snapshot at position {position}. The latest are "
            f"at {latest}; `beliefstream snapshots` lists them all"
        )


def in_order(snapshots: Iterable[Snapshot]) -> list[Snapshot]:
    """One snapshot for each position, the last written, from the oldest position to the newest."""
    ordered = sorted(
        snapshots,
        key=lambda snapshot: (snapshot.position, snapshot.time and snapshot.time.timestamp()),
    )
    return list({snapshot.position: snapshot for snapshot in ordered}.values())


def _require_same_network(past: Snapshot, newest: Snapshot) -> None:
    changes = edits.differences(past.nodes, newest.nodes)
    if changes:
        raise BeliefstreamError(
            f"the network was edited after the snapshot at {past.position}: "
            f"{edits.describe(changes)}. Choose a later one, or take this one out with `export "
            f"--at {past.position}` and serve it afresh"
        )
