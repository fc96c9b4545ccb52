"""What the cases added to a model, kept apart from its prior. Trust, edits and pooling all rest on this."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beliefstream.common.options import Rule
from beliefstream.learning.prior.counts import MOST_COUNTED, Counts, StickBreaking
from beliefstream.learning.prior.plain_steps import cases_behind
from beliefstream.learning.rules.fading import windows
from beliefstream.learning.rules.feasibility import repair, sigma_of_every_state
from beliefstream.learning.rules.row import LEAST_OF_PRIOR, rows_of
from beliefstream.network.blanks import folded, unfolded
from beliefstream.network.model import EffectivePrior, Floats, Network, Node


@dataclass(frozen=True, eq=False)
class SufficientStats:
    """The counts that cases added to each row of an unfolded network. Those of one structure can be added up.

    A count is below 0 where ambiguous cases have left a row less sure than its prior was.
    """

    sticks: StickBreaking
    counts: Counts

    @staticmethod
    def of(learned: Network, prior: Network, rule: Rule = Rule.AUTO) -> SufficientStats:
        """What was added to `prior` to give `learned`. An engine has its own at hand, as `Engine.experience`."""
        ledger = PriorLedger(unfolded(learned), unfolded(prior), rule)
        return ledger.added(*starting_parameters(unfolded(learned), rule))

    def __add__(self, other: SufficientStats) -> SufficientStats:
        return SufficientStats(self.sticks, self.counts + other.counts)

    def __sub__(self, other: SufficientStats) -> SufficientStats:
        return SufficientStats(self.sticks, self.counts - other.counts)

    @property
    def cases(self) -> Floats:
        """How many cases each row with a free parameter has had."""
        return self.sticks.experience(np.maximum(self.counts, 0))

    def capped(self, worth: float) -> SufficientStats:
        """The same frequencies, with at most `worth` cases in each row."""
        share = worth / np.maximum(self.cases, worth)
        return SufficientStats(
            self.sticks, self.counts * self.sticks.spread(share[self.sticks.row])[:, None]
        )

    def onto(self, prior: Network, rule: Rule = Rule.AUTO) -> Network:
        """The prior's means and σs with these cases added. Frozen nodes, and rows with no cases, stay as they are."""
        whole = unfolded(prior)
        sticks = self.sticks
        stated = sticks.counts(*starting_parameters(whole, rule), rule)
        reached = sticks.summed(np.abs(self.counts[sticks.entries]).sum(axis=1)) > 0
        frozen = per_row(whole, sticks, [node.traits.frozen for node in whole.nodes])
        mean, sigma = whole.flat_parameters()
        sticks.write(
            np.maximum(stated + self.counts, LEAST_OF_PRIOR * stated),
            reached & ~frozen,
            mean,
            sigma,
            rule,
        )
        return folded(whole.with_parameters(mean, sigma))


class PriorLedger:
    """How much of each row of an unfolded network is the prior's. The rest is the cases'.

    `held` is the prior's counts as the rows hold them now: as stated at first, and then as trust and fading have
    left them. `ceiling` is the σ to which fading may widen a row, whatever its means. The kernel shares both arrays.
    """

    def __init__(self, network: Network, prior: Network, rule: Rule) -> None:
        self.rule = rule
        self._network = network
        self.sticks = StickBreaking(rows_of(network))
        #: The network as the expert stated it.
        self.expert = expert_of(network, prior)
        self._began = starting_parameters(self.expert, rule)
        self.stated = self.sticks.counts(*self._began, rule)
        self.window = per_row(
            network, self.sticks, [window or np.inf for window in windows(network)]
        )
        self.held = self.stated * self._unfaded()
        recorded = np.concatenate(
            [np.repeat(_recorded(node), len(node.states)) for node in network.nodes]
        )
        #: For each row, whether the network came with its record. If not, `held` is inferred.
        self.is_recorded = recorded[self.sticks.references]
        if self.is_recorded.any():
            self._read_record()

    @cached_property
    def ceiling(self) -> Floats:
        flat = self.stated_sigma.copy()
        for node, part in zip(self._network.nodes, self._network.by_node(flat), strict=True):
            if node.held_prior:
                rows = _recorded(node)
                part[rows] = node.held_prior.ceiling[rows]
        return flat

    @cached_property
    def stated_sigma(self) -> Floats:
        return sigma_of_every_state(self.expert)

    def stated_spread(self) -> Floats:
        """σ²/μ(1 − μ) of each flat parameter, in the prior as the rule reads it: a rule may tie a row's σs together."""
        mean, sigma = self.expert.flat_parameters()
        self.sticks.write(
            self.stated, np.ones(len(self.sticks.rows), np.bool_), mean, sigma, self.rule
        )
        variance = sigma_of_every_state(self.expert.with_parameters(mean, sigma)) ** 2
        widest = mean * (1 - mean)
        return np.divide(variance, widest, out=np.zeros(len(mean)), where=widest > 0)

    def added(self, mean: Floats, sigma: Floats, held: Counts | None = None) -> SufficientStats:
        """The rows' counts less the prior's. For rows of an earlier time, give what was `held` then."""
        counts = self.sticks.counts(mean, sigma, self.rule) - (self.held if held is None else held)
        countable = self.sticks.experience(self.held) < MOST_COUNTED
        counts[self.sticks.entries[~countable[self.sticks.row]]] = 0.0
        return SufficientStats(self.sticks, counts)

    def seen(
        self, mean: Floats, sigma: Floats, held: Counts | None = None, *, closely: bool = False
    ) -> SufficientStats:
        """The cases that the rows have seen, as well as they can be told: what to weigh against another prior."""
        counts = self.added(mean, sigma, held).counts
        sticks = self.sticks
        if self.rule == Rule.GAUSSIAN:
            # The paper's step does not add counts, and is far from doing so while a sure prior is wrong.
            plain = sticks.are_narrow(*self._began) & ~self.is_recorded & np.isinf(self.window)
            plain &= sticks.are_narrow(mean, sigma) & (sticks.experience(self.held) < MOST_COUNTED)
            at = sticks.entries[plain[sticks.row]]
            if len(at):
                counts[at] = cases_behind(sticks, self._began, (mean, sigma), closely)[at]
        return SufficientStats(sticks, np.maximum(counts, 0))

    def hold(self, seen: SufficientStats, mean: Floats, sigma: Floats) -> None:
        """Put whatever else the rows hold down to the prior."""
        self.held[:] = self.sticks.counts(mean, sigma, self.rule) - seen.counts
        self.is_recorded[:] = True

    def recorded_in(self, network: Network) -> Network:
        return with_effective_prior(
            network,
            EffectivePrior(*self.expert.flat_parameters(), self.held.copy(), self.ceiling.copy()),
        )

    def _read_record(self) -> None:
        """The record may be of another rule than this one, which must not pass the difference off as cases."""
        sticks = self.sticks
        now = starting_parameters(self._network, self.rule)
        blank = [np.zeros((*node.mean.shape, 2)) for node in self._network.nodes]
        parts = (
            node.held_prior.counts if node.held_prior else it
            for node, it in zip(self._network.nodes, blank, strict=True)
        )
        held = np.concatenate([part.reshape(-1, 2) for part in parts])
        if self.rule == Rule.DIRICHLET:
            at = sticks.entries[
                (~sticks.are_dirichlets(*now, 1e-3) & np.isinf(self.window))[sticks.row]
            ]
            held[at] += (sticks.counts(*now, self.rule) - sticks.counts(*now, Rule.AUTO))[at]
        has_moved = sticks.summed((np.array(now) != self._began).any(axis=0)[sticks.entries]) > 0
        at = sticks.entries[(self.is_recorded & has_moved)[sticks.row]]
        self.held[at] = held[at]

    def _unfaded(self) -> Floats:
        """The share of the prior that fading has left, judged by how far each row's experience is from its window."""
        if np.isinf(self.window).all():
            return np.ones(1)
        sticks = self.sticks
        share = np.ones(len(self.window))
        began = sticks.experience(self.stated)
        now = sticks.experience(
            sticks.counts(*starting_parameters(self._network, self.rule), self.rule)
        )
        at = np.isfinite(self.window) & (began < self.window)
        share[at] = np.clip((self.window[at] - now[at]) / (self.window[at] - began[at]), 0, 1)
        return sticks.spread(share[sticks.row])[:, None]


def expert_of(network: Network, prior: Network) -> Network:
    """The unfolded `prior`, but as its expert stated it wherever either network has that on record."""

    def first_stated(node: Node, before: Node) -> Node:
        for it in (before, node):
            if it.held_prior:
                rows = _recorded(it)[:, None]
                mean = np.where(rows, it.held_prior.mean, before.mean)
                before = replace(
                    before,
                    mean=mean,
                    sigma=np.where(rows, it.held_prior.sigma, before.sigma),
                    held_prior=None,
                )
        return before

    if not any(node.held_prior for node in (*network.nodes, *prior.nodes)):
        return prior
    return replace(
        prior, nodes=tuple(map(first_stated, network.nodes, prior.nodes)), weight_learned=0.0
    )


def with_effective_prior(network: Network, flat: EffectivePrior) -> Network:
    """An unfolded network with a record of its prior, which is given for all of its nodes at once."""

    def recorded(node: Node, start: int) -> Node:
        parts = (
            it[start : start + node.mean.size].reshape(*node.mean.shape, *it.shape[1:])
            for it in flat
        )
        return replace(node, held_prior=EffectivePrior(*parts))

    return replace(network, nodes=tuple(map(recorded, network.nodes, network.starts)))


def per_row(network: Network, sticks: StickBreaking, per_node: ArrayLike) -> NDArray[Any]:
    return np.repeat(np.asarray(per_node), [len(node.mean) for node in network.nodes])[sticks.rows]


def _recorded(node: Node) -> NDArray[np.bool_]:
    """The rows with a record that fits. One whose free states were changed since, as by a floor, has none."""
    if node.held_prior is None:
        return np.zeros(len(node.mean), dtype=np.bool_)
    return np.asarray(
        ((node.held_prior.sigma > 0) == (node.sigma > 0)).all(axis=1) & node.sigma.any(axis=1)
    )


def starting_parameters(network: Network, rule: Rule) -> tuple[Floats, Floats]:
    """The flat means and σs with which an engine starts."""
    rows = rows_of(network)
    if rule != Rule.GAUSSIAN:
        repair(rows)
    return rows.mean, rows.sigma
