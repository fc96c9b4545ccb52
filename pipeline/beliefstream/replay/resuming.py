"""What a replay that was cut short leaves beside its output, and how the next one goes on from it."""

import base64
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from hashlib import blake2b
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import orjson
from pydantic import BaseModel, ValidationError

from beliefstream.cases.batch import CaseBatch
from beliefstream.common.errors import BeliefstreamError, listing
from beliefstream.common.files import reading, replacing, stem
from beliefstream.io.networks.formats import write_network
from beliefstream.replay.parallel_replay import ParallelProcessor, parts_of
from beliefstream.stream.events import payload_bytes
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot


class Bookmark(BaseModel):
    """`last` is a digest of the last event that the snapshot has seen. `rejects` are the dead letters so far."""

    version: Literal[1] = 1
    settings: dict[str, Any]
    last: str
    snapshot: str
    rejects: str = ""
    helpers: list[str] = []  # with --jobs, the other parts' snapshots


class Leftovers:
    """A network file of what was learned, and a bookmark with all else that an exact continuation needs."""

    def __init__(self, out: Path, name: str) -> None:
        is_stream = str(out) == "-" or (out.exists() and not out.is_file())
        base = Path(stem(name)) if is_stream else out.with_name(stem(out))
        self.network = Path(f"{base}.partial.yaml")
        self.bookmark = Path(f"{base}.partial.resume")

    def save(self, processor: Processor, last: CaseBatch, rejects: str) -> None:
        """`last` is the last batch that was processed."""
        snapshot, *helpers = (part.snapshot().to_bytes().decode() for part in parts_of(processor))
        settings = _settings(processor.spec, 1 + len(helpers))
        bookmark = Bookmark(
            settings=settings,
            last=_digest(last, len(last) - 1),
            snapshot=snapshot,
            rejects=rejects,
            helpers=helpers,
        )
        with replacing(self.bookmark) as file:
            file.write(bookmark.model_dump_json())
        if isinstance(processor, ParallelProcessor):
            processor.gather()
        write_network(processor.learner.network, self.network)

    def load(self, spec: ModelSpec, jobs: int = 1) -> tuple[Processor, Bookmark]:
        if not self.bookmark.exists():
            raise BeliefstreamError(
                f"{self.bookmark}: there is no replay to resume. Give the same --out, or drop --resume"
            )
        try:
            with reading(self.bookmark):
                bookmark = Bookmark.model_validate_json(self.bookmark.read_bytes())
        except ValidationError:
            raise BeliefstreamError(
                f"{self.bookmark}: it is damaged, or from a later release. Replay from the start, without --resume"
            ) from None
        changed = [
            name
            for name, value in _settings(spec, jobs).items()
            if bookmark.settings.get(name) != value
        ]
        if changed:
            raise BeliefstreamError(
                f"{self.bookmark}: that replay had another {listing(changed)}. Give the same options, or drop --resume"
            )
        snapshots = [
            Snapshot.from_bytes(it.encode()) for it in (bookmark.snapshot, *bookmark.helpers)
        ]
        if jobs > 1:
            return ParallelProcessor(spec, jobs, snapshots), bookmark
        return Processor(spec, snapshots[0]), bookmark

    def remove(self) -> None:
        self.bookmark.unlink(missing_ok=True)
        self.network.unlink(missing_ok=True)


def after_bookmark(
    batches: Iterable[CaseBatch], position: int, bookmark: Bookmark, source: str
) -> tuple[CaseBatch, Iterator[CaseBatch]]:
    """The last case before `position`, and those from there on.

    The log is refused if that case is not the one at which the replay stopped.
    """
    remaining = iter(batches)
    for batch in remaining:
        row = bisect_left(batch.position, position - 1)
        if row == len(batch):
            continue
        if _digest(batch, row) != bookmark.last:
            break
        return batch.slice(row, row + 1), chain([batch.slice(row + 1, len(batch))], remaining)
    raise BeliefstreamError(
        f"{source}: it no longer has the case at which the replay stopped. "
        "Change only what follows that case, or replay from the start, without --resume"
    )


def _settings(spec: ModelSpec, jobs: int) -> dict[str, Any]:
    prior = spec.prior
    learning = {
        "rule": spec.rule.value,
        "window": prior.window,
        "trust": prior.trust.value,
        "jobs": jobs if jobs > 1 else None,
    }
    return learning | {"fleet": prior.fleet and vars(prior.fleet)} | vars(spec.stream)


def _digest(batch: CaseBatch, row: int) -> str:
    data = orjson.dumps(batch.position[row]) + payload_bytes(batch.payload(row)).strip()
    return base64.b64encode(blake2b(data, digest_size=12).digest()).decode()
