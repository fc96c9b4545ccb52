"""Reference learners for Spiegelhalter and Lauritzen's other two models of a row: log-odds, and discretized.

They follow the description in Díez's paper, and are made to be read and not to be quick. Rows are independent. Given
the other rows' means, a case's likelihood is linear in a row, Σ λₖθₖ, and λ follows from the row's slopes. Each
model holds a row as weighted points, multiplies the weights by that likelihood, and goes back to its own form.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache
from itertools import combinations, product
from typing import Protocol

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import digamma, polygamma, softmax

from beliefstream.cases.findings_column import Evidence
from beliefstream.network.model import Floats, Integers, Network
from benchmarks.accuracy.baselines import Propagator
from benchmarks.accuracy.priors import Prior


class RowModel(Protocol):
    """Some rows of one width. `weights` has a line for each row, over the points of `values`."""

    @property
    def weights(self) -> Floats: ...

    @property
    def values(self) -> Floats:
        """By row, point and state."""

    def update(self, rows: Integers, slopes: Floats) -> Floats:
        """Learn from these rows' λs, and give their new means."""


class LogOdds:
    """The log-odds against the last state are jointly normal, and keep the posterior's mean and covariance.

    They start with those of the prior's Dirichlet. Moments come from Gauss-Hermite quadrature.
    """

    def __init__(self, counts: Floats, most_points: int = 400) -> None:
        free = counts.shape[1] - 1
        self.centre = digamma(counts[:, :-1]) - digamma(counts[:, -1:])
        spread = polygamma(1, counts)
        self.covariance = spread[:, :-1, None] * np.eye(free) + spread[:, -1:, None]
        nodes, weights = hermegauss(min(max(int(most_points ** (1 / free)), 3), 40))
        self._nodes = np.array(list(product(nodes, repeat=free)))
        self._weights = np.prod(list(product(weights / weights.sum(), repeat=free)), axis=1)
        self.weights = np.tile(self._weights, (len(counts), 1))
        self.values = self._values(np.arange(len(counts)))

    def update(self, rows: Integers, slopes: Floats) -> Floats:
        weights = self._weights * (self.values[rows] @ slopes[:, :, None])[:, :, 0]
        weights /= weights.sum(axis=1, keepdims=True)
        root = np.linalg.cholesky(self.covariance[rows])
        shift = weights @ self._nodes
        spread = (self._nodes.T * weights[:, None]) @ self._nodes - shift[:, :, None] * shift[:, None]
        self.centre[rows] += (root @ shift[:, :, None])[:, :, 0]
        self.covariance[rows] = root @ spread @ root.mT
        self.values[rows] = self._values(rows)
        return np.asarray(self._weights @ self.values[rows])

    def _values(self, rows: Integers) -> Floats:
        odds = self.centre[rows, :, None] + np.linalg.cholesky(self.covariance[rows]) @ self._nodes.T
        return np.asarray(softmax(np.pad(odds, ((0, 0), (0, 1), (0, 0))), axis=1).mT)


class Discretized:
    """A row is one of the points of a fixed grid, each with its probability. No other form is assumed."""

    def __init__(self, counts: Floats, most_points: int = 2000) -> None:
        self._grid, volume = _grid(counts.shape[1], most_points)
        self.weights = softmax((counts - 1) @ np.log(self._grid).T + np.log(volume), axis=1)
        self.values = np.broadcast_to(self._grid, (len(counts), *self._grid.shape))

    def update(self, rows: Integers, slopes: Floats) -> Floats:
        weights = self.weights[rows] * (slopes @ self._grid.T)
        # Kept above the subnormal numbers, which are slow.
        self.weights[rows] = weights = np.maximum(weights / weights.sum(axis=1, keepdims=True), 1e-200)
        return np.asarray(weights @ self._grid)


def learn(prior: Prior, cases: Iterable[Evidence], make: Callable[[Floats], RowModel]) -> Network:
    """One pass. Rows with a state of probability zero, such as a gate's that have no effect, stay as they are."""
    network, propagator = prior.network, Propagator(prior.network)
    by_width: dict[int, list[Floats]] = {}
    for table in network.by_node(np.arange(len(prior.counts), dtype=np.float64)):
        by_width.setdefault(table.shape[1], []).append(table)
    tables = (np.concatenate(it).astype(np.int64) for it in by_width.values())
    groups = [entries for it in tables if len(entries := it[prior.counts[it].all(axis=1)])]
    models = [(entries, make(prior.counts[entries])) for entries in groups]

    mean, sigma = network.flat_parameters()
    free = sigma > 0
    for entries, model in models:
        mean[entries] = (model.weights[:, None] @ model.values)[:, 0]
    for case in cases:
        slopes = propagator.slopes(mean, case)
        for entries, model in models:
            own = slopes[entries]
            if len(rows := np.flatnonzero(np.ptp(own, axis=1))):
                # The case may not have reached the row, and then its likelihood is the same for every state.
                unreached = np.maximum(1 - (own[rows] * mean[entries[rows]]).sum(axis=1, keepdims=True), 0)
                mean[entries[rows]] = model.update(rows, own[rows] + unreached)
    for entries, model in models:
        sigma[entries] = np.sqrt(model.weights[:, None] @ np.square(model.values - mean[entries][:, None]))[:, 0]
    return network.with_parameters(mean, sigma * free)


@cache
def _grid(states: int, most_points: int) -> tuple[Floats, Floats]:
    """Points whose square roots are evenly spaced, so that rare states get the finer steps, and each one's volume."""
    steps = 1
    while math.comb(steps + states, states - 1) <= most_points:
        steps += 1
    bars = np.array(list(combinations(range(steps + states - 1), states - 1)))
    roots = np.diff(bars, prepend=-1, append=steps + states - 1) - 0.5
    total = np.square(roots).sum(axis=1)
    return np.square(roots) / total[:, None], roots.prod(axis=1) / total**states
