"""Reviews how much the prior is worth, whenever the weight of the cases has grown by √2.

The schedule depends only on that weight, so neither batches nor restarts change the result.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np

from beliefstream.common.errors import BeliefstreamError, listing
from beliefstream.common.notices import Notice
from beliefstream.common.options import Rule, Trust
from beliefstream.learning.prior.sufficient_stats import PriorLedger, SufficientStats, expert_of
from beliefstream.learning.prior.trust import FamilyWorth, Verdict
from beliefstream.learning.rules.row import Rows, rows_of
from beliefstream.network.blanks import folded, unfolded
from beliefstream.network.model import Floats, Network

#: The weight of the cases at the first review.
FIRST_REVIEW = 8


class PriorReviewer:
    """Keeps the schedule of reviews for an unfolded network, and carries them out.

    Under learned trust, a review changes the means and σs in `rows`. Under stated trust it only
    copies them, so that a wrong prior can be reported later.
    """

    def __init__(
        self, network: Network, prior: Network, rule: Rule, rows: Rows, learned: int = 0
    ) -> None:
        self._network = network
        self._rule = rule
        self._rows = rows
        self.expert = expert_of(network, prior)
        #: Whether reviews change the parameters.
        self.learns_trust = network.trust == Trust.LEARNED
        #: The weight of the cases so far.
        self.weight = network.weight_learned or float(learned)
        # The means, σs and effective prior that `take_note` copied, until they are judged.
        self._noted: tuple[Floats, Floats, Floats | None] | None = None
        # The last review's verdict is large, so it is kept only until its `_worth` is asked for.
        self._verdict: Verdict | None = None
        self._worth: tuple[FamilyWorth, ...] | None = None
        if self.learns_trust and not self.ledger.is_recorded.all():
            self.take_over()
        self._due = _next_review(self.weight)

    @cached_property
    def ledger(self) -> PriorLedger:
        """The ledger of the prior. It is built on first use, which many commands never reach."""
        return PriorLedger(self._network, self.expert, self._rule)

    def lines_until_due(self, weights: Floats) -> int:
        """How many cases of these weights to learn next, up to the one that makes a review due."""
        return min(int(self._running_weights(weights).searchsorted(self._due)), len(weights))

    def add(self, weights: Floats) -> None:
        """Count the weights of cases just learned, and review the prior if that is due."""
        self.weight = float(self._running_weights(weights)[-1])
        if self.weight >= self._due:
            self._due = _next_review(self.weight)
            if self.learns_trust:
                self.review(self._seen())
            else:
                self.take_note()

    def shift(self, weight: float) -> None:
        """Count the weight of cases learned elsewhere. It is negative if they were undone there."""
        self.add(np.array([max(weight, -self.weight)]))
        self._due = _next_review(self.weight)

    def review(self, seen: SufficientStats) -> None:
        """Rebuild each judged row from the cases `seen` and the prior at what it is worth."""
        ledger = self.ledger
        mean = self._rows.mean
        sigma = self._rows.sigma
        sticks = ledger.sticks
        verdict = Verdict(ledger, seen)
        sticks.write(verdict.counts(), verdict.judged, mean, sigma, self._rule)
        ledger.set_effective_prior(seen, mean, sigma)
        # Raise fading's ceiling, so that a prior that is worth little cannot keep a row narrow.
        worths = verdict.row_worths()
        free_states = (sticks.entries, sticks.row)
        reference_states = (sticks.references, np.arange(len(worths)))
        for entries, rows in (free_states, reference_states):
            is_judged = verdict.judged[rows]
            entries = entries[is_judged]
            worth = worths[rows[is_judged]]
            sigma_at_worth = np.sqrt(mean[entries] * (1 - mean[entries]) / (worth + 1))
            ledger.ceiling[entries] = np.maximum(ledger.stated_sigma[entries], sigma_at_worth)
        self._verdict = verdict
        self._worth = None

    def take_note(self) -> None:
        """Copy the parameters, so that `worth` judges this moment until the next review."""
        # If the ledger has not been built yet, nothing can have changed the effective prior.
        held = self.ledger.effective_prior.copy() if "ledger" in vars(self) else None
        self._noted = (self._rows.mean.copy(), self._rows.sigma.copy(), held)
        self._verdict = None
        self._worth = None

    def worth(self, *, fresh: bool) -> tuple[FamilyWorth, ...]:
        """What each family's prior is worth.

        With `fresh`, it is judged now. Otherwise the answer is that of the last review, note or
        restart, which is computed only once.
        """
        if fresh:
            return Verdict(self.ledger, self._seen()).families
        if self._worth is None:
            verdict = self._verdict
            if verdict is None:
                seen = self.ledger.seen(*self._noted) if self._noted else self._seen()
                verdict = Verdict(self.ledger, seen)
            self._worth = verdict.families
            self._verdict = None
            self._noted = None
        return self._worth

    def notices(self) -> Iterator[Notice]:
        """Under stated trust, yield a notice if the cases show the prior to be far too sure."""
        if self.learns_trust:
            return
        wrong = [family for family in self.worth(fresh=False) if family.is_wrong]
        if not wrong:
            return
        wrong.sort(key=lambda family: family.worth / family.stated)
        names = tuple(family.node for family in wrong)
        worst = wrong[0]
        remedy = "--trust learned"
        if self._rule == Rule.GAUSSIAN:
            remedy = "--rule auto and --trust learned"
        yield Notice(
            "wrong_prior",
            f"the cases show that the prior of {listing(names)} is far surer than it should be: "
            f"at the worst, stated {worst.stated:,.0f} cases and worth about {worst.worth:,.1f}. "
            f"Pass {remedy}, so that the model finds what the expert's numbers are worth, or "
            "correct them",
            names,
        )

    def recorded_in(self, network: Network) -> Network:
        """The unfolded network with its prior's record and the weight so far, to resume from."""
        return replace(self.ledger.recorded_in(network), weight_learned=self.weight)

    def _running_weights(self, weights: Floats) -> Floats:
        """The total weight now, and after each of these cases.

        They are added one by one, because the rounding of `sum` would depend on the batches.
        """
        return np.concatenate(((self.weight,), weights)).cumsum()

    def _seen(self) -> SufficientStats:
        return self.ledger.seen(self._rows.mean, self._rows.sigma)

    def take_over(self) -> None:
        """Begin to learn trust.

        A model that has learned cases already is reviewed now, as its next review may be far off.
        """
        seen = self.ledger.seen(self._rows.mean, self._rows.sigma, closely=True)
        self.weight = self.weight or float(round(seen.cases.max(initial=0)))
        if self.weight >= FIRST_REVIEW:
            self.review(seen)
        else:
            self.ledger.set_effective_prior(seen, self._rows.mean, self._rows.sigma)


def check_rule(rule: Rule, trust: Trust) -> None:
    """Raise an error if the rule cannot be used with this kind of trust."""
    if (rule, trust) == (Rule.GAUSSIAN, Trust.LEARNED):
        raise BeliefstreamError(
            "the rule gaussian cannot learn trust, as its steps fail on the wide σs of a prior "
            "that is worth little. Use --rule auto or dirichlet, or --trust stated"
        )


def with_stats(prior: Network, stats: SufficientStats, rule: Rule, weight: float = 0.0) -> Network:
    """The model that results from a prior and sufficient statistics, under that prior's `trust`.

    `weight` is the total weight of the cases behind the statistics.
    """
    learned = unfolded(stats.onto(prior, rule))
    if prior.trust == Trust.STATED:
        return folded(learned)
    # The rows hold the whole prior. Without a record that says so, the ledger would take a part of
    # it to have faded.
    whole = unfolded(prior)
    recorded = PriorLedger(whole, whole, rule).recorded_in(learned)
    return folded(reviewed(recorded, whole, rule, weight))


def reviewed(network: Network, prior: Network, rule: Rule, weight: float) -> Network:
    """Review the prior of an unfolded network now, and return the network under learned trust."""
    rows = rows_of(network)
    # Under stated trust, the constructor does not review by itself.
    network = replace(network, trust=Trust.STATED, weight_learned=weight)
    reviewer = PriorReviewer(network, prior, rule, rows)
    reviewer.take_over()
    network = reviewer.recorded_in(network.with_parameters(rows.mean, rows.sigma))
    return replace(network, trust=Trust.LEARNED)


def as_stated(network: Network, rule: Rule = Rule.AUTO) -> Network:
    """Undo learned trust: return the model that the same cases give with the prior as stated."""
    whole = unfolded(replace(network, trust=Trust.STATED))
    expert = expert_of(whole, whole)
    if expert is whole:
        return folded(whole)
    # A node that was frozen after it had learned keeps its cases too.
    nodes = (replace(node, traits=replace(node.traits, frozen=False)) for node in expert.nodes)
    thawed = replace(expert, nodes=tuple(nodes))
    learned = unfolded(SufficientStats.of(whole, expert, rule).onto(thawed, rule))
    return folded(expert.with_parameters(*learned.flat_parameters()))


def _next_review(weight: float) -> int:
    """The first of 8, 11, 16, 22, 32 and so on that is above `weight`."""
    schedule = (math.isqrt(FIRST_REVIEW**2 * 2**step) for step in count())
    return next(due for due in schedule if due > weight)
