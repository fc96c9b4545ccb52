"""What the command line can ask of stored models, wherever they are kept."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator

import orjson

from beliefstream.errors import BeliefstreamError, quoted
from beliefstream.runtime.history import BEFORE_ROLLBACK, in_order
from beliefstream.stream import edits, fleets
from beliefstream.stream.snapshot import Snapshot


class ModelStore(ABC):
    """One model in a state folder or on a broker. It works whether or not a service is running."""

    model: str

    @abstractmethod
    def newest(self) -> Snapshot: ...

    @abstractmethod
    def dead_letters(self) -> Iterator[bytes]: ...

    @abstractmethod
    def _kept(self) -> list[Snapshot]: ...

    @abstractmethod
    def _keep(self, slot: str, snapshot: Snapshot) -> None: ...

    @abstractmethod
    def _append_order(self, body: bytes) -> int:
        """Put the order in the model's log, and return its position."""

    def for_member(self, member: str) -> "ModelStore":
        """The part of a fleet that holds this member."""
        return self

    def other_parts(self) -> list["ModelStore"]:
        return []

    def history(self) -> list[Snapshot]:
        return in_order([self.newest(), *self._kept()])

    def snapshot_at(self, position: int) -> Snapshot:
        history = {snapshot.position: snapshot for snapshot in self.history()}
        if position not in history:
            raise BeliefstreamError(
                f"model {quoted(self.model)} has no snapshot at position {position}. The latest are at "
                f"{', '.join(map(str, list(history)[-10:]))}; `beliefstream snapshots` lists them all"
            )
        return history[position]

    def roll_back(self, position: int, member: str | None = None) -> tuple[Snapshot, int]:
        """Order a return to the snapshot at `position`, for all or one member. Give it and the order's position."""
        past, newest = self.snapshot_at(position), self.newest()
        if changes := edits.differences(past.nodes, newest.nodes):
            raise BeliefstreamError(
                f"the network was edited after the snapshot at {position}: {edits.describe(changes)}. "
                f"Choose a later one, or take this one out with `export --at {position}` and serve it afresh"
            )
        self._keep(BEFORE_ROLLBACK, newest)
        if member is None:
            return past, self._append_order(past.model_copy(update={"held": [], "put": None}).to_bytes())
        fleets.require_member(fleets.members_in(newest), member)
        return past, self._append_order(fleets.rollback_of(member, past).to_bytes())

    def position_by(self, past: Snapshot) -> int:
        """That of this part's last snapshot from no later than another part's, and with the same network."""
        fitting = [it for it in self.history() if not edits.differences(it.nodes, past.nodes)]
        earlier = [it for it in fitting if it.time and past.time and it.time <= past.time]
        return (earlier[-1] if earlier else fitting[0] if fitting else self.newest()).position

    def wait_until_applied(self, order: int, seconds: float) -> bool:
        """Whether a service has stored a snapshot beyond the rollback at position `order` in that time."""
        deadline = time.monotonic() + seconds
        while self.newest().position <= order:
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.3)
        for letter in map(orjson.loads, self.dead_letters()):
            if (letter["position"], letter["code"]) == (order, "bad_rollback"):
                raise BeliefstreamError(f"the service refused: {letter['reason']}. Choose a later snapshot")
        return True
