"""Which models a service has: those of its files, and those that were put or retired since."""

from collections.abc import Sequence

from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.stream.commands import PutNetwork
from beliefstream.stream.spec import ModelSpec

_PART = "#partition-"


def part_name(model: str, partition: int) -> str:
    """The name under which a model's state is kept on a partition other than its home."""
    return f"{model}{_PART}{partition}"


def partition_in(part: str) -> int | None:
    """The reverse of `part_name`: the partition in a part's name, or None for a model's name."""
    _, separator, partition = part.rpartition(_PART)
    if separator and partition.isascii() and partition.isdigit():
        return int(partition)
    return None


class Catalogue:
    """The specs of a service's models, by name."""

    def __init__(self, specs: Sequence[ModelSpec]) -> None:
        #: The models that the service was started with.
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
        """The spec that a `PutNetwork` leads to. This is slow for a large network.

        All models of a service have the same settings, so a new one takes them from any file.
        """
        template = self.known.get(put.model) or next(iter(self.files.values()))
        return template.following(put)

    def note(self, spec: ModelSpec) -> None:
        """Take a spec, if its model is new or its revision is later than the known one."""
        if spec.name not in self.known or spec.revision > self.known[spec.name].revision:
            self.known[spec.name] = spec
            self.changes += 1
            if spec.is_retired:
                self.served.pop(spec.name, None)
            else:
                self.served[spec.name] = spec

    def to_open(self, name: str, has_snapshot: bool) -> ModelSpec:
        """The spec with which to open a model.

        A stored model opens with its file even if a later network is known. It gets that one by a
        command in its log, so that recovery gives the same state.
        """
        return self.files[name] if has_snapshot and name in self.files else self.known[name]
