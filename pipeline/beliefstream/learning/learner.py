"""The library's main class."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice, repeat
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

from beliefstream.case_logs.frames import as_cases
from beliefstream.errors import BeliefstreamError, CaseError, quoted, suggestion
from beliefstream.inference.evidence import Evidence
from beliefstream.learning.drift import DriftDetector
from beliefstream.learning.engine import Answers, Engine, Updates
from beliefstream.network.model import Floats, Network
from beliefstream.network_files.formats import write_network
from beliefstream.options import DEFAULT_MEMORY_LIMIT, SHORTEST_WINDOW, Rule

Posteriors = dict[str, dict[str, float]]

# The shells' machinery, which the first release had as members of Learner. Those names keep working.
_ENGINE_MEMBERS = frozenset(
    ("batch_size", "flat_parameters", "free_sigmas", "learnable", "on_kernel_start", "prior_log_likelihoods")
) | {"slopes", "warm_up", "run_flat"}


class Prediction(NamedTuple):
    """ln P(e) and the posteriors of the nodes asked for, from before any update."""

    log_likelihood: float
    posteriors: Posteriors


@dataclass
class Summary:
    learned: int = 0
    rejected: int = 0
    total_log_loss: float = 0.0

    @property
    def mean_log_loss(self) -> float | None:
        return self.total_log_loss / self.learned if self.learned else None


class Learner:
    """A network that learns from one case after another. Use it from one thread at a time.

    `window` replaces the network's own. To go on from a network that has `learned` some cases already,
    give the `prior` that it started from, since fading keeps each σ within the prior's.
    """

    def __init__(
        self,
        network: Network,
        rule: Rule | str = Rule.AUTO,
        *,
        memory_limit: int = DEFAULT_MEMORY_LIMIT,
        window: float | None = None,
        prior: Network | None = None,
        learned: int = 0,
    ) -> None:
        if rule not in tuple(Rule):
            raise BeliefstreamError(f"unknown rule {quoted(rule)}. {suggestion(rule, [r.value for r in Rule])}")
        network = with_window(network, window)
        if prior is not None:
            _check_same_rows(network, prior)
        self._engine = Engine(network, Rule(rule), memory_limit, prior or network, learned)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name not in _ENGINE_MEMBERS:
                raise AttributeError(f"'Learner' object has no attribute {name!r}")
            return self._run_flat if name == "run_flat" else getattr(self._engine, name)

        def __setattr__(self, name: str, value: Any) -> None:
            is_engines = name in _ENGINE_MEMBERS or name in ("learned", "rule")
            object.__setattr__(self._engine if is_engines else self, name, value)

    @property
    def rule(self) -> Rule:
        return self._engine.rule

    @property
    def network(self) -> Network:
        """A copy of the network as it stands now."""
        return self._engine.network

    @property
    def learned(self) -> int:
        """How many cases have been learned."""
        return self._engine.learned

    @property
    def updates(self) -> Updates:
        return self._engine.updates

    @property
    def drift(self) -> DriftDetector:
        return self._engine.drift

    def query(self, evidence: Evidence, targets: Sequence[str] | None = None) -> Prediction:
        """ln P(e) and the posteriors of `targets`, by default every node. Learns nothing."""
        targets = list(self._engine.structure.index) if targets is None else targets
        return _raised(self.run([evidence], learn=False, targets=targets)[0])

    def predict_one(self, evidence: Evidence) -> Posteriors:
        return self.query(evidence).posteriors

    def predict_many(self, cases: Iterable[Evidence], targets: Sequence[str] | None = None) -> dict[str, Floats]:
        """For each target, by default every node, an array of posteriors: a line for each case. A bad case raises."""
        targets = list(self._engine.structure.index) if targets is None else targets
        columns = self._engine.columns(targets)
        _, posteriors, errors = self._engine.run(cases, learn=False, targets=targets, stop_at_error=True)
        if errors:
            raise _at_index(errors[min(errors)], min(errors))
        return {name: posteriors[:, at] for name, (_, at) in zip(targets, columns, strict=True)}

    def learn_one(self, evidence: Evidence) -> float:
        """Learn a case and return its ln P(e) from before. A CaseError means that nothing changed."""
        return _raised(self.run([evidence])[0]).log_likelihood

    def learn_many(
        self, cases: Iterable[Evidence], on_reject: Callable[[int, CaseError], object] | None = None
    ) -> Summary:
        """Equal to `learn_one` on each case in order, so the first bad case raises and stops it.

        With `on_reject`, that is called with the case's index and the error, and learning goes on.
        """
        summary = Summary()
        remaining = iter(as_cases(cases, self._engine.structure.states))
        while True:
            # Encoded as they come, since a generator may yield one dict again and again.
            batch = islice(remaining, self._engine.batch_size)
            log_likelihoods, _, errors = self._engine.run(batch, learn=True, stop_at_error=on_reject is None)
            if not log_likelihoods:
                return summary
            for index, log_likelihood in enumerate(log_likelihoods):
                if index not in errors:
                    summary.learned += 1
                    summary.total_log_loss -= log_likelihood
                    continue
                number, error = summary.learned + summary.rejected, errors[index]
                if on_reject is None:
                    raise _at_index(error, number, ". The cases before it were learned")
                summary.rejected += 1
                on_reject(number, error)

    def run(
        self, cases: Sequence[Evidence], *, learn: bool = True, targets: Sequence[str] = ()
    ) -> list[Prediction | CaseError]:
        """Predict each case and then learn it. A bad case changes nothing, and gives its error instead."""
        columns = self._engine.columns(targets)
        log_likelihoods, posteriors, errors = self._engine.run(cases, learn=learn, targets=targets)
        # Node by node, which leaves the loop over the cases to the interpreter's own iterators.
        by_node = [map(dict, map(zip, repeat(states), posteriors[:, at].tolist())) for states, at in columns]
        by_case = map(zip, repeat(targets), zip(*by_node, strict=True)) if columns else repeat(())
        outcomes: list[Prediction | CaseError] = list(map(Prediction, log_likelihoods, map(dict, by_case)))
        for index, error in errors.items():
            outcomes[index] = error
        return outcomes

    def save(self, path: str | PathLike[str]) -> None:
        """Write the network file, as JSON if the name ends in .json and else as YAML."""
        write_network(self.network, path)

    def _run_flat(self, cases: Sequence[Evidence], *, learn: bool, targets: Sequence[str]) -> Answers:
        return self._engine.run(cases, learn=learn, targets=targets)


def engine_of(learner: Learner) -> Engine:
    """The machinery behind a learner. It is not public."""
    return learner._engine


def with_window(network: Network, window: float | None) -> Network:
    """The network with another window, or as it is for None. A node's own window still overrules it."""
    if window is None:
        return network
    if not SHORTEST_WINDOW <= window < math.inf:
        raise BeliefstreamError(f"the window is {window:g}. Give a finite number of cases, {SHORTEST_WINDOW} or more")
    return replace(network, window=window)


def _check_same_rows(network: Network, prior: Network) -> None:
    def layout(it: Network) -> list[tuple[str, tuple[int, ...], bytes]]:
        return [(node.name, node.sigma.shape, (node.sigma > 0).tobytes()) for node in it.nodes]

    if layout(network) != layout(prior):
        raise BeliefstreamError(
            "the prior has other nodes or free parameters than the network. Give the network that learning began with"
        )


def _at_index(error: CaseError, index: int, remark: str = "") -> CaseError:
    error.args = (f"case at index {index}: {error}{remark}",)
    return error


def _raised(outcome: Prediction | CaseError) -> Prediction:
    if isinstance(outcome, CaseError):
        raise outcome
    return outcome
