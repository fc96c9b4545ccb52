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

# Running workers need a moment to store each part after a change. This is how long a command waits for that.
_PARTS_WAIT = 10.0
_POLL_INTERVAL = 0.3


class NoSnapshotError(BeliefstreamError):
    """No worker has stored this model."""


class OrderedRollback(NamedTuple):
    """`position` is the order's, in the home's log. Unless it `is_in_every_log`, a worker will pass it on."""

    cut: Cut
    position: int
    is_in_every_log: bool


class ModelStore(ABC):
    """One model in a state folder or on a broker. It works whether or not a service is running.

    Snapshots and the history are those of one log. Cuts are of the whole model, and are asked of its home.
    """

    model: str

    @abstractmethod
    def newest(self) -> Snapshot: ...

    @abstractmethod
    def dead_letters(self) -> Iterator[bytes]: ...

    @abstractmethod
    def _kept(self) -> dict[str, Snapshot]:
        """The history, by slot."""

    @abstractmethod
    def _append_command(self, body: bytes) -> int:
        """Put the order in the model's log, and return its position."""

    @property
    def partition(self) -> int:
        return 0

    def for_member(self, member: str) -> "ModelStore":
        """The part of a fleet that holds this member."""
        return self

    def other_parts(self, newest: Snapshot) -> Sequence["ModelStore"]:
        """Those of a model in parts, given its home's newest snapshot."""
        return []

    def _pass_on(self, body: bytes, position: int, newest: Snapshot) -> bool:
        """Give the other parts the order at this position now, if that is safe. Return whether it was."""
        return True

    def history(self) -> list[Snapshot]:
        return in_order([self.newest(), *self._kept().values()])

    def snapshot_at(self, position: int | None) -> Snapshot:
        """By default, the newest."""
        return self.newest() if position is None else self._chosen(self.history(), position)

    def cuts(self) -> list[Cut]:
        """Every state of the whole model that is stored, from the oldest to the newest."""
        newest = self._newest_cut()
        return [*self._past_cuts(self._earlier_homes(newest), newest), newest]

    def cut_at(self, position: int | None, is_enough: Callable[[Cut], bool]) -> Cut:
        """The cut at a position of the home's log, or the newest. It waits a little for one that `is_enough`."""
        deadline = time.monotonic() + _PARTS_WAIT
        while True:
            cut = newest = self._newest_cut()
            if position not in (None, newest.home.position):
                homes = [*self._earlier_homes(newest), newest.home]
                (cut,) = self._past_cuts([self._chosen(homes, position)], newest)
            if is_enough(cut) or time.monotonic() >= deadline:
                return cut
            time.sleep(_POLL_INTERVAL)

    def roll_back(self, position: int) -> OrderedRollback:
        """Order the whole model back to the cut at `position`."""
        newest = self.newest()
        if newest.is_whole_again:
            cut = Cut(self.snapshot_at(position))
            if not cut.home.is_whole_again:
                raise BeliefstreamError(
                    f"model {quoted(self.model)} was learned in parts after that snapshot and is now served whole, so "
                    "its parts cannot go back with it. Nothing was changed. Start it with --spread or --fleet as "
                    f"before, or take that snapshot out with `export --at {position}` and serve it afresh"
                )
        else:
            # A cut that crosses an edit is refused at once, whatever it lacks.
            cut = self.cut_at(
                position,
                lambda it: not it.missing or bool(edits.differences(it.home.nodes, newest.nodes)),
            )
        _require_same_network(cut.home, newest)
        body = cut.rollback()
        order = self._append_command(body)
        return OrderedRollback(cut, order, not cut.parts or self._pass_on(body, order, newest))

    def roll_back_member(self, position: int, member: str) -> tuple[Snapshot, int]:
        """As `roll_back`, for one member of the part of a fleet that this is."""
        past = self.snapshot_at(position)
        newest = self.newest()
        _require_same_network(past, newest)
        fleets.require_member(fleets.members_in(newest), member)
        return past, self._append_command(fleets.rollback_of(member, past).to_bytes())

    def wait_until_applied(self, order: int, seconds: float, parts: Iterable[int] = ()) -> bool:
        """Whether this log and those `parts` store a snapshot beyond the rollback at position `order` in that time."""
        deadline = time.monotonic() + seconds
        partitions = set(parts)

        def is_applied() -> bool:
            newest = self.newest()
            others = (it for it in self.other_parts(newest) if it.partition in partitions)
            return newest.position > order and all(
                it.newest().rollbacks.latest >= order for it in others
            )

        while not is_applied():
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL_INTERVAL)
        for letter in map(orjson.loads, self.dead_letters()):
            is_here = (letter["partition"] or 0, letter["position"]) == (self.partition, order)
            if is_here and letter["code"] == "bad_rollback":
                raise BeliefstreamError(
                    f"the service refused: {letter['reason']}. Choose a later snapshot"
                )
        return True

    def position_before(self, order: int, of_member: bool) -> int | None:
        """That of the copy which a service kept just before it applied the rollback at position `order`."""
        copies = (it for slot, it in self._kept().items() if is_of_member(slot) == of_member)
        return next((it.position for it in copies if it.cut == order), None)

    def _newest_cut(self) -> Cut:
        home = self.newest()
        parts: dict[int, Snapshot | None] = {}
        for part in self.other_parts(home):
            parts[part.partition] = None
            with suppress(NoSnapshotError):
                parts[part.partition] = part.newest()
        return newest_cut(home, self.partition, parts)

    def _earlier_homes(self, newest: Cut) -> list[Snapshot]:
        """A copy from before a member's rollback is of one partition alone, and so is no cut of a model in parts."""
        copies = (
            it for slot, it in self._kept().items() if not (it.in_parts and is_of_member(slot))
        )
        return [it for it in in_order(copies) if it.position < newest.home.position]

    def _past_cuts(self, homes: Iterable[Snapshot], newest: Cut) -> list[Cut]:
        kept = {
            part.partition: {
                slot: it for slot, it in part._kept().items() if not is_of_member(slot)
            }
            for part in self.other_parts(newest.home)
        }
        return [past_cut(home, newest, kept) for home in homes]

    def _chosen(self, history: list[Snapshot], position: int | None) -> Snapshot:
        for snapshot in history:
            if snapshot.position == position:
                return snapshot
        latest = ", ".join(str(it.position) for it in history[-10:])
        raise BeliefstreamError(
            f"model {quoted(self.model)} has no snapshot at position {position}. The latest are at {latest}; "
            "`beliefstream snapshots` lists them all"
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
            f"the network was edited after the snapshot at {past.position}: {edits.describe(changes)}. "
            f"Choose a later one, or take this one out with `export --at {past.position}` and serve it afresh"
        )
