"""The σ of a posterior, propagated to first order from the σs of the parameters.

σ² = gᵀ C g, where g is the posterior's gradient. Rows are independent (the paper's assumption 2).
Within a row, C is the covariance that the learner's rule assumes.
"""

from typing import NamedTuple, TypedDict

import numpy as np

from beliefstream.cases.findings_column import Evidence
from beliefstream.common.options import Rule
from beliefstream.model.learner import Learner, engine_of
from beliefstream.network.model import Floats, Network, Node

# A smaller difference of two gradients, relative to their size, is rounding.
_ROUNDING = 1e-12


class Contribution(TypedDict):
    """A parameter, the posterior's derivative in it, and its share of the posterior's variance."""

    node: str
    given: dict[str, str]
    leak: bool
    state: str
    mean: float
    sigma: float
    derivative: float
    share: float


class Spread(NamedTuple):
    """The variance of one posterior probability, in terms.

    Each list has an array for each node, shaped like its means. `gradients` holds g, and `terms`
    holds the gᵢ(Cg)ᵢ that sum to the variance.
    """

    gradients: list[Floats]
    terms: list[Floats]

    @property
    def variance(self) -> float:
        """The sum of the terms, which rounding must not take below zero."""
        return max(sum(float(terms.sum()) for terms in self.terms), 0.0)


def spreads(
    learner: Learner, network: Network, evidence: Evidence, target: str, posterior: dict[str, float]
) -> dict[str, Spread]:
    """Return the `Spread` of each state of the target that the case allows.

    It uses ∂P(t | e) = P(t | e) (∂ ln P(e, t) − ∂ ln P(e)).
    """
    possible = [state for state, p in posterior.items() if p > 0]
    of_case = engine_of(learner).gradients([evidence])[0]
    covariances = [_Covariance(node, learner.rule) for node in network.nodes]
    result = {}
    for state in possible:
        of_state = of_case
        if len(possible) > 1:
            of_state = engine_of(learner).gradients([{**evidence, target: state}])[0]
        pairs = zip(network.nodes, network.by_node(of_state), network.by_node(of_case), strict=True)
        gradients = [posterior[state] * _difference(node, one, other) for node, one, other in pairs]
        terms = [
            gradient * covariance.times(gradient)
            for gradient, covariance in zip(gradients, covariances, strict=True)
        ]
        result[state] = Spread(gradients, terms)
    return result


def largest_contributions(network: Network, spread: Spread, count: int) -> list[Contribution]:
    """Return up to `count` parameters that add most to the variance, the largest first."""
    terms = np.concatenate([of_node.ravel() for of_node in spread.terms])
    variance = spread.variance
    contributions: list[Contribution] = []
    for entry in np.argsort(-terms, kind="stable")[:count].tolist():
        if terms[entry] <= 0 or variance == 0:
            break
        node, row, state = network.locate(entry)
        contributions.append(
            {
                "node": node.name,
                "given": network.given(node, row),
                "leak": node.gate is not None and row == len(node.mean) - 1,
                "state": node.states[state],
                "mean": float(node.mean[row, state]),
                "sigma": float(node.sigma[row, state]),
                "derivative": float(spread.gradients[network.index[node.name]][row, state]),
                "share": float(terms[entry]) / variance,
            }
        )
    return contributions


def _difference(node: Node, one: Floats, other: Floats) -> Floats:
    """Return the difference between two cases' b, for the free parameters only.

    The others are left at zero, as the gradient of a fixed zero may be infinite.
    """
    rows, states = np.nonzero(node.sigma)
    both = np.stack([one, other])
    own = both[:, rows, states]
    reference = both[:, rows, node.reference[rows]]
    b = own - reference
    result = np.zeros_like(node.mean)
    noise = _ROUNDING * np.maximum(own, reference).max(axis=0)
    result[rows, states] = np.where(np.abs(b[0] - b[1]) > noise, b[0] - b[1], 0.0)
    return result


class _Covariance:
    """The covariance of the free parameters in each row of a node.

    The paper takes them as independent. The other rules take them as independent stick fractions,
    as in learning/rules/stick_breaking.py, of which a Dirichlet is a special case. Then cov(θj, θk)
    = cj μk for j < k, where cj = (m n V − v(R² + V)) / (n R) in that module's notation, with n = 1
    − m.
    """

    def __init__(self, node: Node, rule: Rule) -> None:
        mean = np.where(node.sigma > 0, node.mean, 0.0)
        self._mean = mean
        self._variance = node.sigma**2
        self._coupling = np.zeros_like(mean)
        if rule == Rule.GAUSSIAN or np.count_nonzero(node.sigma, axis=1).max() < 2:
            return
        reference = node.mean[np.arange(len(mean)), node.reference]
        rests = _sums_after(mean) + reference[:, None]
        if rule == Rule.DIRICHLET:
            # That rule pools a row's σs into one equivalent sample size.
            widest = mean * ((rests + mean)[:, :1] - mean)
            total = widest.sum(axis=1, keepdims=True)
            pooled = self._variance.sum(axis=1, keepdims=True) / np.where(total > 0, total, 1.0)
            self._variance = widest * np.minimum(pooled, 1.0)
        spread = np.zeros(len(mean))
        columns = zip(mean.T, rests.T, self._variance.T, strict=True)
        for k, (own, rest, variance) in enumerate(columns):
            m = own / (own + rest)
            n = rest / (own + rest)
            added = np.maximum(variance - m * m * spread, 0.0)  # v(R² + V)
            self._coupling[:, k] = (m * n * spread - added) / rest
            spread = n * n * spread + added

    def times(self, vectors: Floats) -> Floats:
        """Multiply each row's covariance matrix by that row of `vectors`."""
        later = _sums_after(self._mean * vectors)
        earlier = _sums_after((self._coupling * vectors)[:, ::-1])[:, ::-1]
        return self._variance * vectors + self._coupling * later + self._mean * earlier


def _sums_after(rows: Floats) -> Floats:
    """Return, for each entry, the sum of the later entries in its row."""
    sums = np.zeros_like(rows)
    sums[:, :-1] = np.cumsum(rows[:, :0:-1], axis=1)[:, ::-1]
    return sums
