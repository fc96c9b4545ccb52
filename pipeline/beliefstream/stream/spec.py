"""A model as its operator configured it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from beliefstream.common.options import DEFAULT_MEMORY_LIMIT, Rule, StreamRules
from beliefstream.network.blanks import unfolded
from beliefstream.network.model import Network
from beliefstream.stream.commands import PutNetwork


@dataclass(frozen=True)
class ModelSpec:
    """All that a processor needs to know of a model before its first event.

    Attributes
    ----------
    prior
        The network before it has learned from the log.
    rule
        The update rule.
    targets
        The nodes whose diagnoses are scored and reported.
    stream
        The settings of the stream, such as those for retries and pending cases.
    memory_limit
        The bytes that inference may take.
    accept_edits
        Go on from a snapshot of another network. The families that changed start from their priors.
    keep_cases
        Like `accept_edits`, but the families that changed keep their cases where they can.
    frozen
        Score the cases, but learn nothing.
    results
        Give a result for each case. Without it, only dead letters come out.
    scores_all
        Score the targets on every labelled case, and not only on a sample.
    predicts
        Hide the targets' values, and only diagnose each case.
    spread
        Learn the model in several logs at once, as a fleet is.
    put
        The command that gave the model its prior, if no file did.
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
        """The spec once this command has given the model its network."""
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
        """Whether the model is learned in parts on Kafka, with one on each partition."""
        return self.spread or self.prior.fleet is not None

    @property
    def is_retired(self) -> bool:
        """Whether a command has taken the model out of service."""
        return self.put is not None and self.put.retired

    @property
    def revision(self) -> int:
        """The revision of the network that was put, or 0 for one from a file."""
        return self.put.revision if self.put else 0

    @property
    def name(self) -> str:
        """The model's name, which is that of its network."""
        return self.prior.name

    @cached_property
    def unfolded_prior(self) -> Network:
        """The prior with its recorders as nodes, in the order of the flat arrays of parameters."""
        return unfolded(self.prior)

    @cached_property
    def reported(self) -> tuple[str, ...]:
        """The nodes whose posteriors results carry."""
        return tuple(dict.fromkeys(self.targets)) if self.results else ()
