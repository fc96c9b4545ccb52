"""Which models a service has: those of its files, and those that were put or retired since."""

from collections.abc import Sequence

from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.stream.commands import PutNetwork
from beliefstream.stream.spec import ModelSpec

_PART = "#partition-"


def part_name(model: str, partition: int) -> str:
    """The name under which a fleet's or a spread model's state is kept on a partition other than its home."""
    return f"{model}{_PART}{partition}"


def partition_in(part: str) -> int | None:
    _, mark, partition = part.rpartition(_PART)
    return int(partition) if mark and partition.isascii() and partition.isdigit() else None


class Catalogue:
    def __init__(self, specs: Sequence[ModelSpec]) -> None:
        self.files: dict[str, ModelSpec] = {}
        for spec in specs:
            if self.files.setdefault(spec.name, spec) is not spec:
                raise BeliefstreamError(
                    f"two networks are named {quoted(spec.name)}. Give each its own `name`"
                )
        #: Each model by its latest network, and those of them that are not retired.
        self.known = dict(self.files)
        self.served = dict(self.files)
        #: Rises with each change.
        self.changes = 0

    def following(self, put: PutNetwork) -> ModelSpec:
        """All models of a service have the same settings. This takes time in the network's size."""
        return (self.known.get(put.model) or next(iter(self.files.values()))).following(put)

    def note(self, spec: ModelSpec) -> None:
        if spec.name not in self.known or spec.revision > self.known[spec.name].revision:
            self.known[spec.name], self.changes = spec, self.changes + 1
            if spec.is_retired:
                self.served.pop(spec.name, None)
            else:
                self.served[spec.name] = spec

    def to_open(self, name: str, has_snapshot: bool) -> ModelSpec:
        """A stored model gets a new network only by an order in its log, so that recovery gives the same state."""
        return self.files[name] if has_snapshot and name in self.files else self.known[name]
