"""A model as its operator configured it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from beliefstream.common.options import DEFAULT_MEMORY_LIMIT, Rule, StreamRules
from beliefstream.network.blanks import unfolded
from beliefstream.network.model import Network
from beliefstream.stream.commands import PutNetwork


@dataclass(frozen=True)
class ModelSpec:
    """With `frozen`, cases are scored and nothing moves. Without `results`, only dead letters come out.

    The diagnoses of the `targets` are scored, on a sample or with `scores_all` on every labelled case. With
    `predicts`, their values are hidden instead, and each case is only diagnosed.

    `keep_cases` accepts edits as `accept_edits` does, but the changed families keep their cases where they can.

    A model that is `spread`, like a fleet, is learned in several logs at once. `put` is the order that gave the prior.
    """

    prior: Network
    rule: Rule = Rule.AUTO
    targets: tuple[str, ...] = ()
    stream: StreamRules = field(default_factory=StreamRules)
    memory_limit: int = DEFAULT_MEMORY_LIMIT
    accept_edits: bool = False
    frozen: bool = False
    results: bool = True
    scores_all: bool = False
    predicts: bool = False
    keep_cases: bool = False
    spread: bool = False
    put: PutNetwork | None = None

    def following(self, put: PutNetwork) -> "ModelSpec":
        if put == self.put:
            return self
        return replace(
            self,
            prior=put.network(),
            targets=put.targets,
            put=put,
            accept_edits=True,
            keep_cases=put.keep_cases,
        )

    @property
    def is_shared(self) -> bool:
        return self.spread or self.prior.fleet is not None

    @property
    def is_retired(self) -> bool:
        return self.put is not None and self.put.retired

    @property
    def revision(self) -> int:
        return self.put.revision if self.put else 0

    @property
    def name(self) -> str:
        return self.prior.name

    @cached_property
    def whole(self) -> Network:
        """The prior with its recorders as nodes, as the flat parameters have it."""
        return unfolded(self.prior)

    @cached_property
    def reported(self) -> tuple[str, ...]:
        """The nodes whose posteriors results carry."""
        return tuple(dict.fromkeys(self.targets)) if self.results else ()
