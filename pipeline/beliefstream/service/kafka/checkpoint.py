"""Where to resume a partition, given what the changelog holds."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from pydantic import BaseModel, ValidationError

from beliefstream.stream.snapshot import SnapshotError


class Checkpoint(BaseModel):
    """Everything below `offset` is done, provided that each model's snapshot has reached its position here."""

    version: Literal[1] = 1
    offset: int
    models: dict[str, int]
    topic_id: str | None = None

    @staticmethod
    def key(partition: int) -> bytes:
        return b"partition/%d" % partition

    @staticmethod
    def from_bytes(data: bytes) -> "Checkpoint":
        try:
            return Checkpoint.model_validate_json(data)
        except ValidationError:
            raise SnapshotError(
                "a checkpoint in the changelog is damaged or from a later release. Upgrade beliefstream, "
                "or `export` each model and serve those files under a new --app"
            ) from None


class Resumption(NamedTuple):
    """Read from `offset`. Each model skips what lies below its own start."""

    offset: int
    starts: dict[str, int]


def plan_resumption(
    checkpoint: Checkpoint | None, snapshots: Mapping[str, int | None], earliest: int
) -> Resumption:
    """`snapshots` gives each model's position, or None if it is new.

    A worker that was frozen can write an old snapshot over a newer one. Every snapshot is a true prefix of
    the log, so that needs no fencing: reading simply goes back to it.
    """
    expected = checkpoint.models if checkpoint else {}
    known = [position for position in snapshots.values() if position is not None]
    done = checkpoint.offset if checkpoint else min(known, default=earliest)
    starts = {}
    for model, position in snapshots.items():
        if position is None:
            starts[model] = done
        elif position >= expected.get(model, position + 1):
            starts[model] = max(position, done)
        else:
            starts[model] = position
    return Resumption(min([done, *starts.values()]), starts)
