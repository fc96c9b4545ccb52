"""Fractional counting and batch EM, on the same propagation as the rules.

A parameter's mean times its slope is its expected count in a case. A family with no finding at or below it
gets no counts. That leaves EM's fixed points where they are, and spares fractional counting false experience.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from beliefstream import Learner
from beliefstream.inference.evidence import Evidence
from beliefstream.learning.learner import engine_of
from beliefstream.network.model import Floats, Network
from benchmarks.accuracy.priors import Prior, from_counts, row_totals

#: EM has converged when a round of three steps gains less than this many nats per case.
TOLERANCE = 1e-5
_CASES_AT_ONCE = 250


class Fit(NamedTuple):
    network: Network
    steps: int


class _Propagator:
    """Expected counts and ln P(e) at any means, on one compiled plan."""

    def __init__(self, network: Network) -> None:
        self._learner = Learner(network)
        self._engine = engine_of(self._learner)
        self._totals = row_totals(network)

    def move_to(self, counts: Floats) -> None:
        # A new Learner for each case would take twenty times as long as the case.
        np.divide(counts, self._totals(counts), out=self._engine.rows.mean)

    @property
    def mean(self) -> Floats:
        return self._engine.rows.mean

    def expected_counts(self, cases: Sequence[Evidence]) -> Floats:
        parts = (cases[start : start + _CASES_AT_ONCE] for start in range(0, len(cases), _CASES_AT_ONCE))
        return self.mean * sum(self._engine.slopes(part).sum(axis=0) for part in parts)

    def log_likelihood(self, cases: Sequence[Evidence]) -> float:
        return float(log_likelihoods(self._learner, cases).sum())


def log_likelihoods(learner: Learner, cases: Sequence[Evidence]) -> Floats:
    outcomes = learner.run(cases, learn=False)
    return np.array([-np.inf if isinstance(it, Exception) else it.log_likelihood for it in outcomes])


def fractional_counts(prior: Prior, cases: Iterable[Evidence]) -> Network:
    """Add each case's expected counts, under the means so far, as if they had been seen."""
    propagator, counts = _Propagator(prior.network), prior.counts.copy()
    for case in cases:
        propagator.move_to(counts)
        counts += propagator.expected_counts([case])
    return from_counts(prior.network, counts)


def batch_em(
    prior: Prior, cases: Sequence[Evidence], start: Network | None = None, tolerance: float = TOLERANCE
) -> Fit:
    """Repeat θ ∝ prior counts + expected counts, from `start` or the prior's means, until it converges.

    That climbs ln P(cases) + Σ α ln θ. After every two steps it leaps along their path (SQUAREM), and keeps the
    leap only if it climbed. The σs treat the expected counts as seen, since EM gives none of its own.
    """
    propagator, live = _Propagator(prior.network), prior.counts > 0
    totals, steps = row_totals(prior.network), 0

    def step(counts: Floats) -> Floats:
        nonlocal steps
        steps += 1
        propagator.move_to(counts)
        return prior.counts + propagator.expected_counts(cases)

    def height(counts: Floats) -> float:
        propagator.move_to(counts)
        return propagator.log_likelihood(cases) + float(prior.counts[live] @ np.log(propagator.mean[live]))

    counts = step((start or prior.network).flat_parameters()[0])
    reached, longest = height(counts), 4.0
    while True:
        once = step(counts)
        twice = step(once)
        # Square roots keep a leap from making a count negative, and give every count about the same noise.
        first, second, third = (np.sqrt(it / totals(it) * totals(counts)) for it in (counts, once, twice))
        pace, bend = second - first, third - 2 * second + first
        length = float(np.clip(np.linalg.norm(pace) / max(float(np.linalg.norm(bend)), 1e-300), 1, longest))
        counts = step(np.square(first + 2 * length * pace + length**2 * bend))
        if (new := height(counts)) < reached:
            counts, longest = twice, max(length / 4, 1)
            new = height(counts)
        elif length == longest:
            longest *= 4
        if new - reached < tolerance * len(cases):
            return Fit(from_counts(prior.network, counts), steps)
        reached = new
