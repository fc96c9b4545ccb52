"""Reviews the prior whenever the weight of the cases has grown by √2, so that batches and restarts change nothing."""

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

FIRST_REVIEW = 8


class PriorReviewer:
    """Under learned trust a review moves the `rows` of an unfolded network. Otherwise it only takes note."""

    def __init__(
        self, network: Network, prior: Network, rule: Rule, rows: Rows, learned: int = 0
    ) -> None:
        self._network = network
        self._rule = rule
        self._rows = rows
        self.expert = expert_of(network, prior)
        self.acts = network.trust == Trust.LEARNED
        #: The weight of the cases so far.
        self.weight = network.weight_learned or float(learned)
        self._noted: tuple[Floats, Floats, Floats | None] | None = None
        self._verdict: Verdict | None = None
        if self.acts and not self.ledger.is_recorded.all():
            self.take_over()
        self._due = _next_review(self.weight)

    @cached_property
    def ledger(self) -> PriorLedger:
        return PriorLedger(self._network, self.expert, self._rule)

    def lines_until_due(self, weights: Floats) -> int:
        """How many lines of these weights can be learned before a review, the line that makes it due included."""
        return min(int(self._running(weights).searchsorted(self._due)), len(weights))

    def add(self, weights: Floats) -> None:
        self.weight = float(self._running(weights)[-1])
        if self.weight >= self._due:
            self._due = _next_review(self.weight)
            if self.acts:
                self.review(self._seen())
            else:
                self.take_note()

    def shift(self, weight: float) -> None:
        """Count cases that were learned elsewhere, or fewer if they were undone there."""
        self.add(np.array([max(weight, -self.weight)]))
        self._due = _next_review(self.weight)

    def review(self, seen: SufficientStats) -> None:
        ledger = self.ledger
        mean = self._rows.mean
        sigma = self._rows.sigma
        sticks = ledger.sticks
        verdict = Verdict(ledger, seen)
        sticks.write(verdict.counts(), verdict.judged, mean, sigma, self._rule)
        ledger.hold(seen, mean, sigma)
        # A prior that is worth little must not keep a faded row narrow.
        worths = verdict.row_worths()
        judged = verdict.judged
        for at, rows in ((sticks.entries, sticks.row), (sticks.references, np.arange(len(worths)))):
            at = at[judged[rows]]
            rows = rows[judged[rows]]
            ledger.ceiling[at] = np.maximum(
                ledger.stated_sigma[at], np.sqrt(mean[at] * (1 - mean[at]) / (worths[rows] + 1))
            )
        self._verdict = verdict

    def take_note(self) -> None:
        """Report the worths as of now, until the next review. No row moves."""
        held = self.ledger.held.copy() if "ledger" in vars(self) else None
        self._noted = (self._rows.mean.copy(), self._rows.sigma.copy(), held)
        self._verdict = None

    def worth(self, *, fresh: bool) -> tuple[FamilyWorth, ...]:
        """As of now, or else as of the last review, note or restart, which costs nothing the second time."""
        if fresh:
            return Verdict(self.ledger, self._seen()).families
        if self._verdict is None:
            seen = self.ledger.seen(*self._noted) if self._noted else self._seen()
            self._verdict = Verdict(self.ledger, seen)
            self._noted = None
        return self._verdict.families

    def notices(self) -> Iterator[Notice]:
        if not self.acts and (wrong := [it for it in self.worth(fresh=False) if it.is_wrong]):
            wrong.sort(key=lambda it: it.worth / it.stated)
            names = tuple(it.node for it in wrong)
            worst = wrong[0]
            remedy = (
                "--rule auto and --trust learned"
                if self._rule == Rule.GAUSSIAN
                else "--trust learned"
            )
            yield Notice(
                "wrong_prior",
                f"the cases show that the prior of {listing(names)} is far surer than it should be: at the worst, "
                f"stated {worst.stated:,.0f} cases and worth about {worst.worth:,.1f}. Pass {remedy}, so that the "
                "model finds what the expert's numbers are worth, or correct them",
                names,
            )

    def recorded_in(self, network: Network) -> Network:
        """The unfolded network with all that it takes to go on from here."""
        return replace(self.ledger.recorded_in(network), weight_learned=self.weight)

    def _running(self, weights: Floats) -> Floats:
        """One by one, as `sum` would round by the batch."""
        return np.concatenate(((self.weight,), weights)).cumsum()

    def _seen(self) -> SufficientStats:
        return self.ledger.seen(self._rows.mean, self._rows.sigma)

    def take_over(self) -> None:
        """Begin to learn trust. A model that has learned already is reviewed now, as its next turn may be far off."""
        seen = self.ledger.seen(self._rows.mean, self._rows.sigma, closely=True)
        self.weight = self.weight or float(round(seen.cases.max(initial=0)))
        if self.weight >= FIRST_REVIEW:
            self.review(seen)
        else:
            self.ledger.hold(seen, self._rows.mean, self._rows.sigma)


def check_rule(rule: Rule, trust: Trust) -> None:
    if (rule, trust) == (Rule.GAUSSIAN, Trust.LEARNED):
        raise BeliefstreamError(
            "the rule gaussian cannot learn trust, as its steps fail on the wide σs of a prior that is worth little. "
            "Use --rule auto or dirichlet, or --trust stated"
        )


def with_experience(
    prior: Network, experience: SufficientStats, rule: Rule, weight: float = 0.0
) -> Network:
    """The model that has learned these cases, of this total `weight`, from a prior, under that prior's `trust`."""
    learned = unfolded(experience.onto(prior, rule))
    if prior.trust == Trust.STATED:
        return folded(learned)
    # The rows hold all of the prior. With no record of that, a faded model's share of it would be guessed.
    whole = unfolded(prior)
    return folded(
        reviewed(PriorLedger(whole, whole, rule).recorded_in(learned), whole, rule, weight)
    )


def reviewed(network: Network, prior: Network, rule: Rule, weight: float) -> Network:
    """An unfolded network under learned trust, with its prior reviewed now."""
    rows = rows_of(network)
    network = replace(network, trust=Trust.STATED, weight_learned=weight)
    reviewer = PriorReviewer(network, prior, rule, rows)
    reviewer.take_over()
    return replace(
        reviewer.recorded_in(network.with_parameters(rows.mean, rows.sigma)), trust=Trust.LEARNED
    )


def as_stated(network: Network, rule: Rule = Rule.AUTO) -> Network:
    """A network that has learned trust, as if it had taken its prior at its word."""
    whole = unfolded(replace(network, trust=Trust.STATED))
    expert = expert_of(whole, whole)
    if expert is whole:
        return folded(whole)
    # A node that was frozen after it had learned keeps its cases too.
    thawed = replace(
        expert,
        nodes=tuple(replace(it, traits=replace(it.traits, frozen=False)) for it in expert.nodes),
    )
    learned = unfolded(SufficientStats.of(whole, expert, rule).onto(thawed, rule))
    return folded(expert.with_parameters(*learned.flat_parameters()))


def _next_review(weight: float) -> int:
    return next(due for step in count() if (due := math.isqrt(FIRST_REVIEW**2 << step)) > weight)
