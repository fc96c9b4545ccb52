"""Under learned trust, the prior is not what was stated but what the cases have found it to be worth."""

from dataclasses import replace

import numpy as np

from beliefstream.common.options import Rule, Trust
from beliefstream.learning.prior.counts import Counts
from beliefstream.learning.prior.sufficient_stats import PriorLedger, expert_of
from beliefstream.network.model import Network

_LEAST_WORTH = 0.5


def held_counts(ledger: PriorLedger) -> Counts:
    """The prior's part of each row. A mixture can leave a count below 0, which EM cannot take."""
    sticks = ledger.sticks
    least = np.minimum(_LEAST_WORTH / sticks.experience(ledger.stated), 1)
    return np.maximum(ledger.held, ledger.stated * sticks.spread(least[sticks.row])[:, None])


def judged_prior(prior: Network, learned: Network, rule: Rule) -> Network:
    """An unfolded prior under stated trust, with the worth that it came to have in `learned`."""
    if learned.trust == Trust.STATED:
        return prior
    expert = expert_of(learned, prior)
    (mean, sigma) = prior.flat_parameters()
    ledger = PriorLedger(learned, expert, rule)
    earlier = PriorLedger(prior, expert, rule).seen(mean, sigma)
    sticks = ledger.sticks
    sticks.write(
        held_counts(ledger) + earlier.counts, np.ones(len(sticks.rows), np.bool_), mean, sigma, rule
    )
    nodes = tuple(
        replace(node, held_prior=None) for node in prior.with_parameters(mean, sigma).nodes
    )
    return replace(prior, nodes=nodes, trust=Trust.STATED, weight_learned=0.0)
