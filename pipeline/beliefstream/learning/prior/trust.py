"""How much the expert's numbers are worth, judged by the cases.

Each row's prior may be worth one of a few shares of what was stated. The cases give each share its evidence, and
the rows of a node, like the nodes of the network, are taken to be alike until they show otherwise.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from beliefstream.learning.prior.counts import MOST_COUNTED, Counts
from beliefstream.learning.prior.sufficient_stats import PriorLedger, SufficientStats, per_row
from beliefstream.network.model import Floats, Integers

SHARES = np.array([0.0, *2.0 ** np.arange(-8, 1), *4.0 ** np.arange(1, 5)])
_STATED = int(np.flatnonzero(SHARES == 1)[0])
_FAR_LESS = SHARES <= 1 / 4
_LEAST_WORTH = 0.5
# Before any case, this much belief is on "as stated". Each level leans on the one above as on so many rows.
_BELIEF_IN_STATED = 0.9
_LEANING = 2.0
_ROUNDS = 30
# A row whose evidence varies by fewer nats says nothing about the shares.
_TELLING = 0.1
# A family is wrong at these odds for each family that is judged. Its rows are all wrong, or this part of them.
_ODDS_AGAINST = 1000.0
_SOME_ROWS = 0.2
_SHIFT = 3


class FamilyWorth(NamedTuple):
    """The cases that a typical row of a node's prior is `stated` to be worth, and what it turns out to be `worth`.

    `is_wrong` says that the evidence is strong that some of its rows are worth far less than stated. The figures
    are then about those rows.
    """

    node: str
    stated: float
    worth: float
    is_wrong: bool


class Verdict:
    """What some cases say of a ledger's prior. Nothing is worked out until it is asked for."""

    def __init__(self, ledger: PriorLedger, seen: SufficientStats) -> None:
        self._expert = ledger.expert
        self._sticks = ledger.sticks
        self._prior = ledger.stated
        self._cases = seen.counts
        nodes = ledger.expert.nodes
        sticks = ledger.sticks
        self._node: Integers = per_row(ledger.expert, sticks, range(len(nodes)))
        self._stated = stated = sticks.experience(ledger.stated)
        exempt = per_row(
            ledger.expert,
            sticks,
            [node.traits.frozen or bool(node.traits.records) for node in nodes],
        )
        #: For each row, whether its prior is judged.
        self.judged = ~exempt & (stated < MOST_COUNTED)
        least = np.minimum(stated, _LEAST_WORTH)
        most = np.maximum(stated, np.minimum(ledger.window, MOST_COUNTED / 2))
        self._worths = np.clip(stated[:, None] * SHARES, least[:, None], most[:, None])

    def counts(self) -> Counts:
        """The rows that follow from the cases and the prior at its worth."""
        each = self._priors() + self._cases[self._sticks.entries, None]
        return self._sticks.mixed(each, self._weights)

    def row_worths(self) -> Floats:
        """The one count that leaves each row's prior as wide as the mixture does."""
        return np.asarray(1 / (self._weights / (self._worths + 1)).sum(axis=1) - 1)

    @cached_property
    def families(self) -> tuple[FamilyWorth, ...]:
        """For each node that is judged, in the network's order."""
        rows = np.flatnonzero(self.judged)
        if not len(rows):
            return ()
        nodes, first, of_row = np.unique(self._node[rows], return_index=True, return_inverse=True)
        gain = self._evidence[rows][:, _FAR_LESS] - self._evidence[rows, _STATED, None]
        all_wrong = _log_mean(np.add.reduceat(gain, first))
        some_wrong = np.logaddexp(math.log(1 - _SOME_ROWS), math.log(_SOME_ROWS) + _log_mean(gain))
        odds = _log_mean(np.stack([all_wrong, np.add.reduceat(some_wrong, first)], axis=1))
        is_wrong = odds > math.log(_ODDS_AGAINST * len(nodes))

        weights = self._weights[rows] * np.where(is_wrong[of_row, None], _FAR_LESS, 1.0) + 1e-300
        total = np.add.reduceat(weights.sum(axis=1), first)
        stated, worth = (
            np.exp(np.add.reduceat((weights * np.log(it)).sum(axis=1), first) / total).tolist()
            for it in (self._stated[rows, None], self._worths[rows])
        )
        names = [self._expert.nodes[node].name for node in nodes]
        return tuple(map(FamilyWorth, names, stated, worth, is_wrong.tolist()))

    def _priors(self) -> Floats:
        """The two counts of each free parameter at each share."""
        shares = (self._worths / self._stated[:, None])[self._sticks.row]
        return np.asarray(self._prior[self._sticks.entries, None] * shares[..., None])

    @cached_property
    def _evidence(self) -> Floats:
        """ln P(cases | share) for each row, up to a constant: a product of Beta-binomials."""
        cases = self._cases[self._sticks.entries, None]
        at = cases.any(axis=(1, 2)) & self.judged[self._sticks.row]
        priors = self._priors()[at]
        cases = cases[at]
        each = np.zeros((len(at), len(SHARES)))
        each[at] = log_rising(priors, cases).sum(axis=2) - log_rising(
            priors.sum(axis=2), cases.sum(axis=2)
        )
        return self._sticks.summed(each)

    @cached_property
    def _weights(self) -> Floats:
        """How likely each share is, for each row."""
        evidence = self._evidence - self._evidence.max(axis=1, keepdims=True)
        likelihood = np.exp(evidence)
        telling = evidence.min(axis=1) < -_TELLING
        belief = np.full(len(SHARES), (1 - _BELIEF_IN_STATED) / (len(SHARES) - 1))
        belief[_STATED] = _BELIEF_IN_STATED
        of_network = _fitted(likelihood[telling], np.zeros(telling.sum(), np.int64), 1, belief)[0]
        of_nodes = _fitted(
            likelihood[telling], self._node[telling], len(self._expert.nodes), of_network
        )
        weights = likelihood * of_nodes[self._node]
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def log_rising(start: Floats, steps: Floats) -> Floats:
    """ln Γ(start + steps) − ln Γ(start) by Stirling's series, in a form that keeps its digits when `start` is large."""
    start = np.maximum(start, 1e-200)
    low = start + _SHIFT
    high = start + steps + _SHIFT
    shifted = math.prod(1 + steps / (start + k) for k in range(_SHIFT))
    series = (
        (low - 0.5) * np.log1p(steps / low) + steps * (np.log(high) - 1) + (1 / high - 1 / low) / 12
    )
    return np.asarray(series - np.log(shifted))


def _fitted(likelihood: Floats, group: Integers, groups: int, above: Floats) -> Floats:
    """Each group's mixture over the shares, by EM. `group` does not fall from one row to the next."""
    mixtures = np.tile(above, (groups, 1))
    present, first, sizes = np.unique(group, return_index=True, return_counts=True)
    for _ in range(_ROUNDS if len(group) else 0):
        joint = likelihood * mixtures[group]
        found = np.add.reduceat(joint / joint.sum(axis=1, keepdims=True), first)
        mixtures[present] = (found + _LEANING * above) / (sizes[:, None] + _LEANING)
    return mixtures


def _log_mean(logs: Floats) -> Floats:
    return np.asarray(np.logaddexp.reduce(logs, axis=1) - math.log(logs.shape[1]))
