"""Where to resume a partition, given what the changelog holds."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from pydantic import BaseModel, ValidationError

from beliefstream.stream.snapshot import SnapshotError


class Checkpoint(BaseModel):
    """How far one partition of the cases topic has been processed and saved.

    Every record below `offset` is done, provided that each model's snapshot has reached the
    position that `models` gives it. `topic_id` shows whether the topic has been recreated since.
    """

    version: Literal[1] = 1
    offset: int
    models: dict[str, int]
    topic_id: str | None = None

    @staticmethod
    def key(partition: int) -> bytes:
        """The key of a partition's checkpoint in the changelog."""
        return b"partition/%d" % partition

    @staticmethod
    def from_bytes(data: bytes) -> "Checkpoint":
        """Parse a stored checkpoint, or raise `SnapshotError`."""
        try:
            return Checkpoint.model_validate_json(data)
        except ValidationError:
            raise SnapshotError(
                "a checkpoint in the changelog is damaged or from a later release. Upgrade "
                "beliefstream, or `export` each model and serve those files under a new --app"
            ) from None


class Resumption(NamedTuple):
    """The `offset` to read a partition from, and for each model the first offset that it takes."""

    offset: int
    starts: dict[str, int]


def plan_resumption(
    checkpoint: Checkpoint | None, snapshots: Mapping[str, int | None], earliest: int
) -> Resumption:
    """Work out where to resume a partition whose oldest record is at `earliest`.

    `snapshots` gives each model's position, or None if it is new.

    A worker that was frozen can write an old snapshot over a newer one. That needs no fencing:
    every snapshot is the state after some prefix of the log, so reading simply goes back to it.
    """
    expected = checkpoint.models if checkpoint else {}
    known = [position for position in snapshots.values() if position is not None]
    done = checkpoint.offset if checkpoint else min(known, default=earliest)
    starts = {}
    for model, position in snapshots.items():
        if position is None:
            # A new model begins where the others have come to.
            starts[model] = done
        elif model in expected and position >= expected[model]:
            # The checkpoint says that it has no events between its snapshot and `done`.
            starts[model] = max(position, done)
        else:
            # The checkpoint does not know this snapshot, so the model reads all that follows it.
            starts[model] = position
    return Resumption(min([done, *starts.values()]), starts)
