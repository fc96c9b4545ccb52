"""Judges how many cases the expert's numbers are worth, by how well they predict the cases.

Each row's prior may be worth one of a few multiples of its stated equivalent sample size. The cases
give each multiple a marginal likelihood. The model is hierarchical: the rows of a node, like the
nodes of the network, are taken to be alike until the cases show otherwise.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from beliefstream.learning.prior.counts import MOST_COUNTED, Counts
from beliefstream.learning.prior.sufficient_stats import PriorLedger, SufficientStats, per_row
from beliefstream.network.model import Floats, Integers

#: The candidates for a row's worth, as multiples of what was stated.
MULTIPLES = np.array([0.0, *2.0 ** np.arange(-8, 1), *4.0 ** np.arange(1, 5)])
_STATED = int(np.flatnonzero(MULTIPLES == 1)[0])
_FAR_LESS = MULTIPLES <= 1 / 4
_LEAST_WORTH = 0.5  # cases
# The probability of "as stated" before any case.
_BELIEF_IN_STATED = 0.9
# In the mixture of a node or of the network, the level above counts as this many rows.
_PSEUDO_ROWS = 2.0
_EM_ROUNDS = 30
# A row whose log likelihood varies by fewer nats says nothing about the multiples.
_LEAST_INFORMATIVE = 0.1
# A family is called wrong at these odds, times the number of families that are judged.
_ODDS_AGAINST = 1000.0
# In a wrong family, either all rows are wrong or this fraction of them is.
_SOME_ROWS = 0.2
# Stirling's series is used this far above its argument, where it is accurate enough.
_SHIFT = 3


class FamilyWorth(NamedTuple):
    """How many cases a typical row of a node's prior is `stated` to be worth, and is `worth`.

    `is_wrong` says that there is strong evidence that some of its rows are worth far less than
    stated. The two figures are then about those rows.
    """

    node: str
    stated: float
    worth: float
    is_wrong: bool


class Verdict:
    """What some cases say about a ledger's prior. Nothing is computed until it is asked for."""

    def __init__(self, ledger: PriorLedger, seen: SufficientStats) -> None:
        self._expert = ledger.expert
        self._sticks = ledger.sticks
        self._prior = ledger.stated
        self._cases = seen.counts
        nodes = ledger.expert.nodes
        sticks = ledger.sticks
        self._node: Integers = per_row(ledger.expert, sticks, range(len(nodes)))
        self._stated = stated = sticks.sample_sizes(ledger.stated)
        exempt_nodes = [node.traits.frozen or bool(node.traits.records) for node in nodes]
        exempt = per_row(ledger.expert, sticks, exempt_nodes)
        #: For each row, whether its prior is judged.
        self.judged = ~exempt & (stated < MOST_COUNTED)
        least = np.minimum(stated, _LEAST_WORTH)
        most = np.maximum(stated, np.minimum(ledger.window, MOST_COUNTED / 2))
        # For each row and multiple, the equivalent sample size of the prior.
        self._worths = np.clip(stated[:, None] * MULTIPLES, least[:, None], most[:, None])

    def counts(self) -> Counts:
        """The counts of the posterior: the cases plus the prior, averaged over the multiples."""
        components = self._priors() + self._cases[self._sticks.entries, None]
        return self._sticks.mixed(components, self._weights)

    def row_worths(self) -> Floats:
        """For each row, the equivalent sample size that makes its prior as wide as the mixture."""
        return np.asarray(1 / (self._weights / (self._worths + 1)).sum(axis=1) - 1)

    @cached_property
    def families(self) -> tuple[FamilyWorth, ...]:
        """The worth of each node that is judged, in the network's order."""
        rows = np.flatnonzero(self.judged)
        if not len(rows):
            return ()
        nodes, first, family = np.unique(self._node[rows], return_index=True, return_inverse=True)
        is_wrong = self._log_odds_of_wrong(rows, first) > math.log(_ODDS_AGAINST * len(nodes))

        # In a wrong family, only the multiples that are far below 1 count.
        weights = self._weights[rows] * np.where(is_wrong[family, None], _FAR_LESS, 1.0) + 1e-300
        total = np.add.reduceat(weights.sum(axis=1), first)

        def geometric_means(sizes: Floats) -> list[float]:
            log_sums = np.add.reduceat((weights * np.log(sizes)).sum(axis=1), first)
            return list(np.exp(log_sums / total).tolist())

        stated = geometric_means(self._stated[rows, None])
        worth = geometric_means(self._worths[rows])
        names = [self._expert.nodes[node].name for node in nodes]
        return tuple(map(FamilyWorth, names, stated, worth, is_wrong.tolist()))

    def _log_odds_of_wrong(self, rows: Integers, first: Integers) -> Floats:
        """For each family, the log Bayes factor of "worth far less" against "as stated".

        `first` says where each family starts among the `rows`.
        """
        logs = self._log_likelihoods
        gain = logs[rows][:, _FAR_LESS] - logs[rows, _STATED, None]
        all_wrong = _log_mean(np.add.reduceat(gain, first))
        by_row = np.logaddexp(math.log(1 - _SOME_ROWS), math.log(_SOME_ROWS) + _log_mean(gain))
        some_wrong = np.add.reduceat(by_row, first)
        return _log_mean(np.stack([all_wrong, some_wrong], axis=1))

    def _priors(self) -> Floats:
        """The prior's pair of counts, for each free parameter and multiple."""
        multiples = (self._worths / self._stated[:, None])[self._sticks.row]
        return np.asarray(self._prior[self._sticks.entries, None] * multiples[..., None])

    @cached_property
    def _log_likelihoods(self) -> Floats:
        """ln P(cases | multiple) for each row, up to a constant: a product of Beta-binomials."""
        cases = self._cases[self._sticks.entries, None]
        has_cases = cases.any(axis=(1, 2)) & self.judged[self._sticks.row]
        priors = self._priors()[has_cases]
        cases = cases[has_cases]
        logs = np.zeros((len(has_cases), len(MULTIPLES)))
        numerator = log_rising(priors, cases).sum(axis=2)
        denominator = log_rising(priors.sum(axis=2), cases.sum(axis=2))
        logs[has_cases] = numerator - denominator
        return self._sticks.summed(logs)

    @cached_property
    def _weights(self) -> Floats:
        """The posterior probability of each multiple, for each row."""
        logs = self._log_likelihoods - self._log_likelihoods.max(axis=1, keepdims=True)
        likelihood = np.exp(logs)
        is_informative = logs.min(axis=1) < -_LEAST_INFORMATIVE
        belief = np.full(len(MULTIPLES), (1 - _BELIEF_IN_STATED) / (len(MULTIPLES) - 1))
        belief[_STATED] = _BELIEF_IN_STATED
        likelihoods = likelihood[is_informative]
        one_group = np.zeros(len(likelihoods), np.int64)
        network_mixture = _fit_mixtures(likelihoods, group=one_group, groups=1, prior=belief)[0]
        node_mixtures = _fit_mixtures(
            likelihoods,
            group=self._node[is_informative],
            groups=len(self._expert.nodes),
            prior=network_mixture,
        )
        weights = likelihood * node_mixtures[self._node]
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def log_rising(start: Floats, steps: Floats) -> Floats:
    """The logarithm of the rising factorial, ln Γ(start + steps) − ln Γ(start).

    It uses Stirling's series, in a form that keeps its digits when `start` is large.
    """
    start = np.maximum(start, 1e-200)
    low = start + _SHIFT
    high = start + steps + _SHIFT
    shifted = math.prod(1 + steps / (start + k) for k in range(_SHIFT))
    series = (
        (low - 0.5) * np.log1p(steps / low) + steps * (np.log(high) - 1) + (1 / high - 1 / low) / 12
    )
    return np.asarray(series - np.log(shifted))


def _fit_mixtures(likelihood: Floats, group: Integers, groups: int, prior: Floats) -> Floats:
    """Fit a mixture over the multiples for each group of rows, by EM.

    `group` gives each row's group, and must be sorted. A group with no rows keeps `prior`.
    """
    mixtures = np.tile(prior, (groups, 1))
    present, first, sizes = np.unique(group, return_index=True, return_counts=True)
    for _ in range(_EM_ROUNDS if len(group) else 0):
        joint = likelihood * mixtures[group]
        expected_rows = np.add.reduceat(joint / joint.sum(axis=1, keepdims=True), first)
        mixtures[present] = (expected_rows + _PSEUDO_ROWS * prior) / (sizes[:, None] + _PSEUDO_ROWS)
    return mixtures


def _log_mean(logs: Floats) -> Floats:
    """The logarithm of each line's mean, from the logarithms of its values."""
    return np.asarray(np.logaddexp.reduce(logs, axis=1) - math.log(logs.shape[1]))
