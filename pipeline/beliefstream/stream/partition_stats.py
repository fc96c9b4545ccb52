"""How the parts of a model that is learned on several partitions pool what they have learned.

Each partition has a processor of its own, and exchanges `PartitionStats` with the model's home
partition alone. They hold all that their sender knows, less what it has from the receiver, so no
case comes back to be counted again.
"""

import zlib
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.options import Rule
from beliefstream.evaluation.scorer import Scores
from beliefstream.learning.engine import Engine
from beliefstream.learning.prior.counts import StickBreaking
from beliefstream.learning.prior.sufficient_stats import SufficientStats
from beliefstream.learning.rules.row import LEAST_OF_PRIOR, Rows, rows_of
from beliefstream.network.model import Floats
from beliefstream.stream.commands import (
    FORGOTTEN,
    PartitionReport,
    PartitionStats,
    packed,
    unpacked,
)
from beliefstream.stream.snapshot import Inherited, Snapshot, packed_parameters
from beliefstream.stream.spec import ModelSpec


class StatsExchange:
    """One part's side of the exchange: it merges its neighbours' stats, and makes its own.

    The home's neighbours are all the other parts, and their one neighbour is the home. `layout` is
    the digest of the network's families, and `heard` has the stats that the engine already
    includes.
    """

    def __init__(
        self, spec: ModelSpec, engine: Engine, layout: str, heard: Iterable[PartitionStats]
    ) -> None:
        self._spec = spec
        self._engine = engine
        self.layout = layout
        #: The newest stats from each neighbour. Their counts are in the engine's rows.
        self.heard = {stats.sender: stats for stats in heard}
        #: The neighbours that have been sent all there is. Like `scores`, this is not saved.
        self.told: set[int] = set()
        #: The prequential scores that each neighbour has reported.
        self.scores = {sender: _scores_of(stats) for sender, stats in self.heard.items()}

    @property
    def members_elsewhere(self) -> int:
        """How many members of a fleet the other parts have."""
        return sum(stats.members for stats in self.heard.values())

    def merge_stats(self, stats: PartitionStats) -> None:
        """Take a neighbour's stats, unless they are of another network or newer ones are here."""
        if stats.layout != self.layout:
            return
        if stats.asks:
            self.told.discard(stats.sender)
        before = self.heard.get(stats.sender)
        if before is None or before.position < stats.position:
            self.replace(stats)

    def replace(self, stats: PartitionStats) -> None:
        """Put these stats into the engine, in place of their sender's previous ones."""
        before = self.heard.get(stats.sender)
        engine = self._engine
        change = self._counts_in(stats) - self._counts_in(before)
        if engine.members is None:
            _add_counts(
                change, engine.reviewer.ledger.sticks, engine.rows, engine.rule, engine.learnable
            )
        else:
            engine.members.roster.total[:] += change
            engine.members.load_pool()
        engine.reviewer.shift(stats.weight - (before.weight if before else 0.0))
        if engine.members is not None:
            engine.members.load_pool()
        self.heard[stats.sender] = stats
        self.scores[stats.sender] = _scores_of(stats)
        self.told &= {stats.sender}  # every other neighbour has yet to hear of this

    def go_back(
        self, past: Iterable[PartitionStats], present: Iterable[PartitionStats], cut: int | None
    ) -> None:
        """After a rollback at `cut`, take the `past` stats in place of those made before that cut.

        With no cut only this log went back, so the `present` stats stay.
        """
        by_sender = {stats.sender: stats for stats in past}
        for stats in present:
            if cut is None or stats.last_cut >= cut:
                by_sender[stats.sender] = stats
            elif stats.sender in by_sender:
                by_sender[stats.sender] = _with_counters_of(stats, by_sender[stats.sender])
        for stats in by_sender.values():
            self.replace(stats)

    def stats_for(
        self,
        sender: int,
        receiver: int,
        position: int,
        report: PartitionReport | None,
        last_cut: int,
    ) -> PartitionStats:
        """Make the stats for the neighbour `receiver`, and note that it has been told."""
        engine = self._engine
        theirs = self.heard.get(receiver)
        if engine.members is None:
            known = engine.sufficient_stats.counts[engine.reviewer.ledger.sticks.entries]
        else:
            known = engine.members.roster.total
        counts = known - self._inherited - self._counts_in(theirs)
        weight = engine.reviewer.weight - self._spec.prior.weight_learned
        members = len(engine.members or ()) + self.members_elsewhere
        if theirs:
            weight -= theirs.weight
            members -= theirs.members
        self.told.add(receiver)
        return PartitionStats(
            sender=sender,
            position=position,
            layout=self.layout,
            asks=theirs is None or theirs.position == FORGOTTEN,
            counts=packed(counts),
            weight=weight,
            members=members,
            report=report,
            last_cut=last_cut,
        )

    def save(self, is_in_parts: bool) -> dict[str, Any]:
        """Its fields of a `Snapshot`."""
        inherited = None
        if is_in_parts:
            counts = packed(self._inherited) if self._inherited.any() else b""
            inherited = Inherited(counts=counts, weight=self._spec.prior.weight_learned)
        heard = sorted(self.heard.values(), key=lambda stats: stats.sender)
        return {"heard": heard, "inherited": inherited}

    @cached_property
    def _inherited(self) -> Floats:
        """The counts of the cases in a file that was saved under learned trust.

        Every part has them from the start, so they are never sent.
        """
        statistics = SufficientStats.of(self._spec.prior, self._spec.prior, self._spec.rule)
        return statistics.counts[statistics.sticks.entries]

    def _counts_in(self, stats: PartitionStats | None) -> Floats:
        size = len(self._engine.reviewer.ledger.sticks.entries)
        if stats and stats.position != FORGOTTEN:
            return unpacked(stats.counts, size)
        return np.zeros((size, 2))


def check_can_share(spec: ModelSpec) -> None:
    """Refuse to spread a model that fades, as its sufficient statistics do not add up."""
    prior = spec.prior
    if not spec.spread or prior.fleet:
        return
    if prior.window or any(node.traits.window for node in prior.nodes):
        raise BeliefstreamError(
            "a model that fades needs its cases in one order, so it cannot be learned in parts. "
            "Drop the `window`, or else --spread and --jobs"
        )


def without_merged_stats(past: Snapshot) -> Snapshot:
    """A snapshot with only its own log's cases, ready for an edit of the network.

    The edit carries those cases over, and the neighbours send theirs again.
    """
    received = [stats for stats in past.heard if stats.position != FORGOTTEN]
    if not received:
        return past
    network = past.recorded()
    rows = rows_of(network)
    sticks = StickBreaking(rows)
    counts = np.sum([unpacked(stats.counts, len(sticks.entries)) for stats in received], axis=0)
    _add_counts(-counts, sticks, rows, past.rule, may_move=rows.sigma > 0)
    own_weight = past.weight_learned - sum(stats.weight for stats in received)
    changes = {"weight_learned": max(own_weight, 0.0)}
    parameters = packed_parameters(network.with_parameters(rows.mean, rows.sigma))
    return with_merged_stats_as_own(past).model_copy(update=changes | parameters)


def with_merged_stats_as_own(past: Snapshot) -> Snapshot:
    """A snapshot that counts its neighbours' cases as its own.

    This is for the edit of a model that is served whole again, whose neighbours will not send their
    cases a second time.
    """
    forgotten = {"position": FORGOTTEN, "counts": b"", "weight": 0.0}
    heard = [stats.model_copy(update=forgotten) for stats in past.heard]
    return past.model_copy(update={"heard": heard})


def _with_counters_of(present: PartitionStats, past: PartitionStats) -> PartitionStats:
    """The `past` stats, with a report that still counts every event and alarm since.

    Those counters are metrics, which must not fall.
    """
    if not (present.report and past.report):
        return past
    counts = replace(present.report.counts)
    counts.go_back_to(past.report.counts)
    tallies = {
        "counts": counts,
        "held": present.report.held,
        "alarm_counts": present.report.alarm_counts,
    }
    return past.model_copy(update={"report": past.report.model_copy(update=tallies)})


def _scores_of(stats: PartitionStats) -> dict[str, Scores]:
    if not stats.report:
        return {}
    try:
        return {name: Scores.restored(stored) for name, stored in stats.report.scores.items()}
    except (ValueError, zlib.error):  # they are only displayed, so damage must not stop learning
        return {}


def _add_counts(
    change: Floats, sticks: StickBreaking, rows: Rows, rule: Rule, may_move: np.ndarray
) -> None:
    """Add a change of counts to the rows in place. Rows that it does not touch keep their bits."""
    counts = sticks.counts(rows.mean, rows.sigma, rule)
    # A change can be negative, so each count has a floor: a small fraction of what it is now.
    fraction_by_row = LEAST_OF_PRIOR / np.maximum(sticks.sample_sizes(counts), 1)
    floor = counts * sticks.spread(fraction_by_row[sticks.row])[:, None]
    is_changed = change.any(axis=1) & may_move[sticks.entries]
    changed_rows = sticks.summed(is_changed) > 0
    new_counts = np.maximum(counts + sticks.spread(change), floor)
    sticks.write(new_counts, changed_rows, rows.mean, rows.sigma, rule)
