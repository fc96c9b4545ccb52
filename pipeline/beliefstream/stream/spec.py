"""A model as its operator configured it."""

from dataclasses import dataclass, field
from functools import cached_property

from beliefstream.network.blanks import unfolded
from beliefstream.network.model import Network
from beliefstream.options import DEFAULT_MEMORY_LIMIT, Rule, StreamRules


@dataclass(frozen=True)
class ModelSpec:
    """With `frozen`, cases are scored and nothing moves. Without `results`, only dead letters come out.

    The diagnoses of the `targets` are scored, on a sample or with `scores_all` on every labelled case. With
    `predicts`, their values are hidden instead, and each case is only diagnosed.

    `keep_cases` accepts edits as `accept_edits` does, but the changed families keep their cases where they can.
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
