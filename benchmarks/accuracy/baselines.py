"""Fractional counting, on the same propagation as the rules.

A parameter's mean times its slope is its expected count in a case. A family with no finding at or below it
gets no counts, which spares it false experience.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from beliefstream import Learner
from beliefstream.cases.findings_column import Evidence
from beliefstream.model.learner import engine_of
from beliefstream.network.model import Floats, Network
from benchmarks.accuracy.priors import Prior, from_counts, row_totals


class Propagator:
    """A case's slopes at any means, on one compiled plan. A new Learner would take twenty times as long."""

    def __init__(self, network: Network) -> None:
        self._engine = engine_of(Learner(network))

    def slopes(self, mean: Floats, case: Evidence) -> Floats:
        self._engine.rows.mean[:] = mean
        return np.asarray(self._engine.gradients([case])[0])


def log_likelihoods(learner: Learner, cases: Sequence[Evidence]) -> Floats:
    outcomes = learner.run(cases, learn=False)
    return np.array([-np.inf if isinstance(it, Exception) else it.log_likelihood for it in outcomes])


def fractional_counts(prior: Prior, cases: Iterable[Evidence]) -> Network:
    """Add each case's expected counts, under the means so far, as if they had been seen."""
    propagator, totals, counts = Propagator(prior.network), row_totals(prior.network), prior.counts.copy()
    for case in cases:
        mean = counts / totals(counts)
        counts += mean * propagator.slopes(mean, case)
    return from_counts(prior.network, counts)
