"""The effective prior under learned trust, where the cases decide what the prior is worth."""

from dataclasses import replace

import numpy as np

from beliefstream.common.options import Rule, Trust
from beliefstream.learning.prior.counts import Counts
from beliefstream.learning.prior.sufficient_stats import PriorLedger, expert_of
from beliefstream.network.model import Network

_LEAST_WORTH = 0.5


def effective_prior_counts(ledger: PriorLedger) -> Counts:
    """Return the prior's part of each row's counts, raised to a small positive floor.

    A mixture can leave a count below 0, which EM cannot use.
    """
    sticks = ledger.sticks
    least = np.minimum(_LEAST_WORTH / sticks.sample_sizes(ledger.stated), 1)
    return np.maximum(
        ledger.effective_prior, ledger.stated * sticks.spread(least[sticks.row])[:, None]
    )


def judged_prior(prior: Network, learned: Network, rule: Rule) -> Network:
    """Return the unfolded `prior` with the weight that it came to have in `learned`.

    The result is under stated trust, so that a fit leaves that weight as it is.
    """
    if learned.trust == Trust.STATED:
        return prior
    expert = expert_of(learned, prior)
    mean, sigma = prior.flat_parameters()
    ledger = PriorLedger(learned, expert, rule)
    earlier = PriorLedger(prior, expert, rule).seen(mean, sigma)
    sticks = ledger.sticks
    counts = effective_prior_counts(ledger) + earlier.counts
    every_row = np.ones(len(sticks.rows), np.bool_)
    sticks.write(counts, every_row, mean, sigma, rule)
    nodes = tuple(
        replace(node, effective_prior=None) for node in prior.with_parameters(mean, sigma).nodes
    )
    return replace(prior, nodes=nodes, trust=Trust.STATED, weight_learned=0.0)
