"""Splits a row's counts into those of the effective prior and the cases' sufficient statistics.

Learned trust, revisions and pooling all rest on this split.
"""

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
    """The counts that cases added to each row of an unfolded network.

    Statistics of the same structure can be added and subtracted. A count is below 0 where ambiguous
    cases have left a row less sure than its prior was.
    """

    sticks: StickBreaking
    counts: Counts

    @staticmethod
    def of(learned: Network, prior: Network, rule: Rule = Rule.AUTO) -> SufficientStats:
        """The statistics that turned `prior` into `learned`. See also `Engine.sufficient_stats`."""
        ledger = PriorLedger(unfolded(learned), unfolded(prior), rule)
        return ledger.added(*starting_parameters(unfolded(learned), rule))

    def __add__(self, other: SufficientStats) -> SufficientStats:
        return SufficientStats(self.sticks, self.counts + other.counts)

    def __sub__(self, other: SufficientStats) -> SufficientStats:
        return SufficientStats(self.sticks, self.counts - other.counts)

    @property
    def cases(self) -> Floats:
        """How many cases each row with a free parameter has had."""
        return self.sticks.sample_sizes(np.maximum(self.counts, 0))

    def capped(self, worth: float) -> SufficientStats:
        """The same frequencies, with at most `worth` cases in each row."""
        row_scale = worth / np.maximum(self.cases, worth)
        scale = self.sticks.spread(row_scale[self.sticks.row])
        return SufficientStats(self.sticks, self.counts * scale[:, None])

    def onto(self, prior: Network, rule: Rule = Rule.AUTO) -> Network:
        """The prior with these statistics added. Frozen nodes, and rows with no cases, stay put."""
        whole = unfolded(prior)
        sticks = self.sticks
        stated = sticks.counts(*starting_parameters(whole, rule), rule)
        reached = sticks.summed(np.abs(self.counts[sticks.entries]).sum(axis=1)) > 0
        frozen = per_row(whole, sticks, [node.traits.frozen for node in whole.nodes])
        mean, sigma = whole.flat_parameters()
        counts = np.maximum(stated + self.counts, LEAST_OF_PRIOR * stated)
        sticks.write(counts, reached & ~frozen, mean, sigma, rule)
        return folded(whole.with_parameters(mean, sigma))


class PriorLedger:
    """Keeps track of how much of each row of an unfolded network is the prior's.

    The rest of the row is the cases' sufficient statistics. A saved network can carry a record of
    this, in each node's `effective_prior`. Where it has none, the effective prior is inferred.

    The kernel changes `held` in place, and reads `ceiling`.
    """

    def __init__(self, network: Network, prior: Network, rule: Rule) -> None:
        self.rule = rule
        self._network = network
        self.sticks = StickBreaking(rows_of(network))
        #: The network as the expert stated it.
        self.expert = expert_of(network, prior)
        self._prior_moments = starting_parameters(self.expert, rule)
        #: The counts of the prior as stated.
        self.stated = self.sticks.counts(*self._prior_moments, rule)
        node_windows = [window or np.inf for window in windows(network)]
        #: Each row's window, which is infinite if the row does not fade.
        self.window = per_row(network, self.sticks, node_windows)
        #: The counts of the effective prior: as stated at first, then as trust and fading leave it.
        self.effective_prior = self.stated * self._unfaded_fraction()
        recorded = np.concatenate(
            [np.repeat(_recorded_rows(node), len(node.states)) for node in network.nodes]
        )
        #: For each row, whether the network came with a record of its effective prior.
        self.is_recorded = recorded[self.sticks.references]
        if self.is_recorded.any():
            self._read_record()

    @cached_property
    def ceiling(self) -> Floats:
        """For each flat parameter, the σ up to which fading may widen it, whatever its mean."""
        flat = self.stated_sigma.copy()
        for node, part in zip(self._network.nodes, self._network.by_node(flat), strict=True):
            if node.effective_prior:
                rows = _recorded_rows(node)
                part[rows] = node.effective_prior.ceiling[rows]
        return flat

    @cached_property
    def stated_sigma(self) -> Floats:
        """The flat σs of the prior as stated, those of the reference states included."""
        return sigma_of_every_state(self.expert)

    def stated_spread(self) -> Floats:
        """σ²/μ(1 − μ) of each flat parameter of the prior, which is 1/(n + 1) if it is worth n
        cases.

        The prior is taken as the rule reads it, because a rule may tie a row's σs together.
        """
        mean, sigma = self.expert.flat_parameters()
        every_row = np.ones(len(self.sticks.rows), np.bool_)
        self.sticks.write(self.stated, every_row, mean, sigma, self.rule)
        variance = sigma_of_every_state(self.expert.with_parameters(mean, sigma)) ** 2
        widest = mean * (1 - mean)
        return np.divide(variance, widest, out=np.zeros(len(mean)), where=widest > 0)

    def added(self, mean: Floats, sigma: Floats, held: Counts | None = None) -> SufficientStats:
        """The counts of these parameters less those of the effective prior.

        For parameters from an earlier time, pass the effective prior of that time as `held`. A row
        that is too sure to count cases gets zeros.
        """
        prior_counts = self.effective_prior if held is None else held
        counts = self.sticks.counts(mean, sigma, self.rule) - prior_counts
        countable = self.sticks.sample_sizes(self.effective_prior) < MOST_COUNTED
        counts[self.sticks.entries[~countable[self.sticks.row]]] = 0.0
        return SufficientStats(self.sticks, counts)

    def seen(
        self, mean: Floats, sigma: Floats, held: Counts | None = None, *, closely: bool = False
    ) -> SufficientStats:
        """The best estimate of the cases that the rows have seen, to weigh against another prior.

        Unlike `added`, it has no negative counts, and it allows for the rule gaussian. Under that
        rule, `closely` takes longer and gives a better estimate.
        """
        counts = self.added(mean, sigma, held).counts
        sticks = self.sticks
        if self.rule == Rule.GAUSSIAN:
            # The paper's step does not add counts. While a sure prior is wrong, it is far from it.
            plain = sticks.are_narrow(*self._prior_moments) & sticks.are_narrow(mean, sigma)
            plain &= ~self.is_recorded & np.isinf(self.window)
            plain &= sticks.sample_sizes(self.effective_prior) < MOST_COUNTED
            entries = sticks.entries[plain[sticks.row]]
            if len(entries):
                estimate = cases_behind(sticks, self._prior_moments, (mean, sigma), closely)
                counts[entries] = estimate[entries]
        return SufficientStats(sticks, np.maximum(counts, 0))

    def set_effective_prior(self, seen: SufficientStats, mean: Floats, sigma: Floats) -> None:
        """Set the effective prior to whatever these parameters hold beyond the cases `seen`."""
        self.effective_prior[:] = self.sticks.counts(mean, sigma, self.rule) - seen.counts
        self.is_recorded[:] = True

    def recorded_in(self, network: Network) -> Network:
        """The network with a record of the stated and the effective prior in each node."""
        mean, sigma = self.expert.flat_parameters()
        record = EffectivePrior(mean, sigma, self.effective_prior.copy(), self.ceiling.copy())
        return with_effective_prior(network, record)

    def _read_record(self) -> None:
        """Take the effective prior from the network's record, in the rows that have moved."""
        sticks = self.sticks
        now = starting_parameters(self._network, self.rule)
        parts = [
            node.effective_prior.counts if node.effective_prior else np.zeros((*node.mean.shape, 2))
            for node in self._network.nodes
        ]
        recorded = np.concatenate([part.reshape(-1, 2) for part in parts])
        if self.rule == Rule.DIRICHLET:
            # The record may have been written under the rule auto, which reads other counts from
            # the same σs. The difference goes to the prior, so that it is not taken for cases.
            is_of_auto = ~sticks.are_dirichlets(*now, 1e-3) & np.isinf(self.window)
            entries = sticks.entries[is_of_auto[sticks.row]]
            difference = sticks.counts(*now, self.rule) - sticks.counts(*now, Rule.AUTO)
            recorded[entries] += difference[entries]
        differs = (np.array(now) != self._prior_moments).any(axis=0)
        has_moved = sticks.summed(differs[sticks.entries]) > 0
        entries = sticks.entries[(self.is_recorded & has_moved)[sticks.row]]
        self.effective_prior[entries] = recorded[entries]

    def _unfaded_fraction(self) -> Floats:
        """Estimate the fraction of the prior that fading has left, for a network with no record.

        A fading row's equivalent sample size moves from the prior's toward the window. The part
        of that way which is still to go is the part of the prior that is left.
        """
        if np.isinf(self.window).all():
            return np.ones(1)
        sticks = self.sticks
        counts = sticks.counts(*starting_parameters(self._network, self.rule), self.rule)
        size_now = sticks.sample_sizes(counts)
        size_stated = sticks.sample_sizes(self.stated)
        grows = np.isfinite(self.window) & (size_stated < self.window)
        window = self.window[grows]
        fraction = np.ones(len(self.window))
        fraction[grows] = np.clip((window - size_now[grows]) / (window - size_stated[grows]), 0, 1)
        return sticks.spread(fraction[sticks.row])[:, None]


def expert_of(network: Network, prior: Network) -> Network:
    """The unfolded `prior` as the expert first stated it.

    `prior` may itself have learned. Wherever either network has a record of the stated prior, that
    record is used, and the one in `network` wins.
    """

    def first_stated(node: Node, prior_node: Node) -> Node:
        stated = prior_node
        for source in (prior_node, node):
            if source.effective_prior:
                rows = _recorded_rows(source)[:, None]
                stated = replace(
                    stated,
                    mean=np.where(rows, source.effective_prior.mean, stated.mean),
                    sigma=np.where(rows, source.effective_prior.sigma, stated.sigma),
                    effective_prior=None,
                )
        return stated

    if not any(node.effective_prior for node in (*network.nodes, *prior.nodes)):
        return prior
    nodes = tuple(map(first_stated, network.nodes, prior.nodes))
    return replace(prior, nodes=nodes, weight_learned=0.0)


def with_effective_prior(network: Network, flat: EffectivePrior) -> Network:
    """Give each node of an unfolded network its part of a flat record of the prior."""

    def recorded(node: Node, start: int) -> Node:
        parts = (
            array[start : start + node.mean.size].reshape(*node.mean.shape, *array.shape[1:])
            for array in flat
        )
        return replace(node, effective_prior=EffectivePrior(*parts))

    return replace(network, nodes=tuple(map(recorded, network.nodes, network.starts)))


def per_row(network: Network, sticks: StickBreaking, per_node: ArrayLike) -> NDArray[Any]:
    """Repeat each node's value for each of its rows that has a free parameter."""
    return np.repeat(np.asarray(per_node), [len(node.mean) for node in network.nodes])[sticks.rows]


def _recorded_rows(node: Node) -> NDArray[np.bool_]:
    """Which rows of a node have a record of their prior that still fits.

    A record no longer fits if the row's free states have changed since, as they do under a floor.
    """
    if node.effective_prior is None:
        return np.zeros(len(node.mean), dtype=np.bool_)
    same_free_states = ((node.effective_prior.sigma > 0) == (node.sigma > 0)).all(axis=1)
    return np.asarray(same_free_states & node.sigma.any(axis=1))


def starting_parameters(network: Network, rule: Rule) -> tuple[Floats, Floats]:
    """The flat means and σs with which an engine starts."""
    rows = rows_of(network)
    if rule != Rule.GAUSSIAN:
        repair(rows)
    return rows.mean, rows.sigma
