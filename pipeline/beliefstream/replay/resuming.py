"""The files that an interrupted replay leaves beside its output, and how `--resume` uses them."""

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
    """All that is needed to continue a replay exactly.

    `settings` are the options that must not change. `last` is a digest of the last event that the
    `snapshot` has seen, and `rejects` holds the dead letters so far.
    """

    version: Literal[1] = 1
    settings: dict[str, Any]
    last: str
    snapshot: str
    rejects: str = ""
    helpers: list[str] = []  # with --jobs, the other parts' snapshots


class ResumeFiles:
    """The two files of an interrupted replay: the network learned so far, and the `Bookmark`.

    They are named after `out`. If that is a stream, they are named after `name`, in the working
    folder.
    """

    def __init__(self, out: Path, name: str) -> None:
        is_stream = str(out) == "-" or (out.exists() and not out.is_file())
        base = Path(stem(name)) if is_stream else out.with_name(stem(out))
        self.network = Path(f"{base}.partial.yaml")
        self.bookmark = Path(f"{base}.partial.resume")

    def save(self, processor: Processor, last: CaseBatch, rejects: str) -> None:
        """Write both files. `last` is the last batch that was processed."""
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
        """Restore the processor from the bookmark. Refuse if the options have changed since."""
        if not self.bookmark.exists():
            raise BeliefstreamError(
                f"{self.bookmark}: there is no replay to resume. Give the same --out, "
                "or drop --resume"
            )
        try:
            with reading(self.bookmark):
                bookmark = Bookmark.model_validate_json(self.bookmark.read_bytes())
        except ValidationError:
            raise BeliefstreamError(
                f"{self.bookmark}: it is damaged, or from a later release. Replay from the start, "
                "without --resume"
            ) from None
        changed = [
            name
            for name, value in _settings(spec, jobs).items()
            if bookmark.settings.get(name) != value
        ]
        if changed:
            raise BeliefstreamError(
                f"{self.bookmark}: that replay had another {listing(changed)}. "
                "Give the same options, or drop --resume"
            )
        snapshots = [
            Snapshot.from_bytes(text.encode()) for text in (bookmark.snapshot, *bookmark.helpers)
        ]
        if jobs > 1:
            return ParallelProcessor(spec, jobs, snapshots), bookmark
        return Processor(spec, snapshots[0]), bookmark

    def remove(self) -> None:
        """Delete both files."""
        self.bookmark.unlink(missing_ok=True)
        self.network.unlink(missing_ok=True)


def after_bookmark(
    batches: Iterable[CaseBatch], position: int, bookmark: Bookmark, source: str
) -> tuple[CaseBatch, Iterator[CaseBatch]]:
    """Skip the cases before `position`. Return the last of those, and the batches that follow.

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
    """The options that a resumed replay must have in common with the interrupted one."""
    prior = spec.prior
    return {
        "rule": spec.rule.value,
        "window": prior.window,
        "trust": prior.trust.value,
        "jobs": jobs if jobs > 1 else None,
        "fleet": vars(prior.fleet) if prior.fleet else None,
        **vars(spec.stream),
    }


def _digest(batch: CaseBatch, row: int) -> str:
    """A short hash of one case's position and event."""
    data = orjson.dumps(batch.position[row]) + payload_bytes(batch.payload(row)).strip()
    return base64.b64encode(blake2b(data, digest_size=12).digest()).decode()
