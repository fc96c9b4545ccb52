"""One simulated stream, and how each method does on it.

Cases are simulated from the truth, and values go missing at random. "Hidden" also removes every second inner node
from every case. A loss is the log loss on the held-out cases less the true network's, in nats per case. Every method
gets the same prior and the same cases.
"""

from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from beliefstream import Learner, simulate
from beliefstream.common.options import Rule
from beliefstream.fitting.calls import fit
from beliefstream.network.model import Floats, Network
from benchmarks.accuracy.baselines import fractional_counts, log_likelihoods
from benchmarks.accuracy.peers import pgmpy_fit_update
from benchmarks.accuracy.priors import Maker, honest, wrong
from benchmarks.coverage import every_second_inner_node, share_held

SEEDS = range(5)
HELD_OUT = 5000
#: One pass of `auto` should end at most this many nats per case above converged EM.
TARGET = 0.01

Cases = list[dict[str, str]]


class Belief(NamedTuple):
    make: Maker
    experience: float

    def __str__(self) -> str:
        return f"{self.make.__name__}, {self.experience:g}"


FIRM, HONEST, WRONG = Belief(honest, 200), Belief(honest, 20), Belief(wrong, 10)
# These two look for the edge of the target.
VAGUE, STUBBORN = Belief(wrong, 1), Belief(wrong, 100)


@dataclass(frozen=True)
class Setting:
    name: str
    published: Network = field(repr=False)
    belief: Belief
    missing: float
    hidden: bool = False

    @property
    def labels(self) -> list[str]:
        return [self.name, str(self.belief), f"{self.missing:.0%}" + " + hidden" * self.hidden]


class Trial:
    """A prior, a truth and its cases. Held-out cases lack values just as the stream does."""

    def __init__(self, setting: Setting, seed: int) -> None:
        self.setting, self._seed = setting, seed
        random = np.random.default_rng(seed)
        self.prior, self.truth = setting.belief.make(setting.published, setting.belief.experience, random)

    def cases(self, count: int) -> Cases:
        return self._simulate(count, 1000 + self._seed)

    def excess(self, network: Network) -> Floats:
        """Each held-out case's log loss, less the true network's."""
        return self._best - log_likelihoods(Learner(network), self._held_out)

    def loss(self, network: Network) -> float:
        return float(self.excess(network).mean())

    def coverage(self, network: Network) -> float:
        """Over the prior's free parameters, or NaN for a method that gives no σ."""
        free = self.prior.network.flat_parameters()[1] > 0
        mean, sigma = network.flat_parameters()
        if not sigma.any():
            return np.nan
        return share_held(mean[free], sigma[free], self.truth.flat_parameters()[0][free])

    @cached_property
    def _held_out(self) -> Cases:
        return self._simulate(HELD_OUT, 2000 + self._seed)

    @cached_property
    def _best(self) -> Floats:
        return log_likelihoods(Learner(self.truth), self._held_out)

    def _simulate(self, count: int, seed: int) -> Cases:
        hide = every_second_inner_node(self.truth) if self.setting.hidden else ()
        return list(simulate(self.truth, count, missing=self.setting.missing, hide=hide, seed=seed))


class Result(NamedTuple):
    """An entry for each seed. `gap_error` is the standard error of `gap` that the held-out sample leaves."""

    loss: dict[str, Floats]
    coverage: dict[str, Floats]
    gap_error: Floats

    @property
    def gap(self) -> Floats:
        return self.loss["auto"] - self.loss["EM"]


def one_pass(network: Network, cases: Cases, rule: Rule = Rule.AUTO) -> Network:
    learner = Learner(network, rule)
    learner.learn_many(cases)
    return learner.network


def fit_all(trial: Trial, cases: Cases) -> dict[str, Network]:
    prior = trial.prior
    fitted = {"prior": prior.network} | {rule.value: one_pass(prior.network, cases, rule) for rule in Rule}
    fitted["fractional"] = fractional_counts(prior, cases)
    if not any(node.gate for node in prior.network.nodes):
        fitted["pgmpy"] = pgmpy_fit_update(prior.network, trial.setting.belief.experience, cases)
    return fitted | {"EM": fit(prior.network, cases).network}


@cache
def measure(setting: Setting, count: int) -> Result:
    losses, coverages, errors = [], [], []
    for seed in SEEDS:
        trial = Trial(setting, seed)
        fitted = fit_all(trial, trial.cases(count))
        excess = {method: trial.excess(network) for method, network in fitted.items()}
        losses.append({method: float(values.mean()) for method, values in excess.items()})
        coverages.append({method: trial.coverage(network) for method, network in fitted.items()})
        errors.append(np.std(excess["auto"] - excess["EM"]) / np.sqrt(HELD_OUT))
    return Result(by_column(losses), by_column(coverages), np.array(errors))


def by_column(rows: list[dict[str, float]]) -> dict[str, Floats]:
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}
