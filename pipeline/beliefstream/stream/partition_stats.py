"""How one model that is learned in several logs passes its cases round.

Each partition has a processor of its own, and exchanges shares with the model's home alone. A share holds all that
its sender knows, less what it has from the receiver, so no case comes back to be counted again.
"""

import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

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
    def __init__(
        self, spec: ModelSpec, engine: Engine, layout: str, heard: Iterable[PartitionStats]
    ) -> None:
        self._spec = spec
        self._engine = engine
        self.layout = layout
        #: The newest share from each neighbour. Their counts are in the engine's rows.
        self.heard = {share.sender: share for share in heard}
        #: The neighbours that have been sent all there is. Like `scores`, it is no part of the state.
        self.told: set[int] = set()
        self.scores = {sender: _scores_in(share) for sender, share in self.heard.items()}

    @property
    def members_elsewhere(self) -> int:
        return sum(share.members for share in self.heard.values())

    def merge_stats(self, share: PartitionStats) -> None:
        if share.layout != self.layout:
            return
        if share.asks:
            self.told.discard(share.sender)
        before = self.heard.get(share.sender)
        if before is None or before.position < share.position:
            self.replace(share)

    def replace(self, share: PartitionStats) -> None:
        before = self.heard.get(share.sender)
        engine = self._engine
        change = self._counts(share) - self._counts(before)
        if engine.members is None:
            _add(change, engine.reviewer.ledger.sticks, engine.rows, engine.rule, engine.learnable)
        else:
            engine.members.roster.total[:] += change
            engine.members.show_pool()
        engine.reviewer.shift(share.weight - (before.weight if before else 0.0))
        if engine.members is not None:
            engine.members.show_pool()
        self.heard[share.sender], self.scores[share.sender] = share, _scores_in(share)
        self.told &= {share.sender}

    def go_back(
        self, past: Iterable[PartitionStats], present: Iterable[PartitionStats], cut: int | None
    ) -> None:
        """After a rollback at `cut`, take the `past` shares in place of those that were made before that cut.

        With no cut only this log went back, so the `present` shares stay.
        """
        shares = {share.sender: share for share in past}
        for share in present:
            if cut is None or share.last_cut >= cut:
                shares[share.sender] = share
            elif share.sender in shares:
                shares[share.sender] = _with_tallies_of(share, shares[share.sender])
        for share in shares.values():
            self.replace(share)

    def share(
        self,
        sender: int,
        receiver: int,
        position: int,
        report: PartitionReport | None,
        last_cut: int,
    ) -> PartitionStats:
        engine = self._engine
        theirs = self.heard.get(receiver)
        entries = engine.reviewer.ledger.sticks.entries
        known = (
            engine.experience.counts[entries]
            if engine.members is None
            else engine.members.roster.total
        )
        self.told.add(receiver)
        return PartitionStats(
            sender=sender,
            position=position,
            layout=self.layout,
            asks=theirs is None or theirs.position == FORGOTTEN,
            counts=packed(known - self._inherited - self._counts(theirs)),
            weight=engine.reviewer.weight
            - self._spec.prior.weight_learned
            - (theirs.weight if theirs else 0.0),
            members=len(engine.members or ())
            + self.members_elsewhere
            - (theirs.members if theirs else 0),
            report=report,
            last_cut=last_cut,
        )

    @property
    def inherited(self) -> Inherited:
        counts = packed(self._inherited) if self._inherited.any() else b""
        return Inherited(counts=counts, weight=self._spec.prior.weight_learned)

    @cached_property
    def _inherited(self) -> Floats:
        """A file that was saved under learned trust brings cases, which every partition has from the start."""
        experience = SufficientStats.of(self._spec.prior, self._spec.prior, self._spec.rule)
        return experience.counts[experience.sticks.entries]

    def _counts(self, share: PartitionStats | None) -> Floats:
        size = len(self._engine.reviewer.ledger.sticks.entries)
        return (
            unpacked(share.counts, size)
            if share and share.position != FORGOTTEN
            else np.zeros((size, 2))
        )


def check_can_share(spec: ModelSpec) -> None:
    if (
        spec.spread
        and not spec.prior.fleet
        and (spec.prior.window or any(it.traits.window for it in spec.prior.nodes))
    ):
        raise BeliefstreamError(
            "a model that fades needs its cases in one order, so it cannot be learned in parts. "
            "Drop the `window`, or else --spread and --jobs"
        )


def without_shares(past: Snapshot) -> Snapshot:
    """With only its own log's cases. An edit carries those over, and the neighbours send theirs again."""
    shares = [share for share in past.heard if share.position != FORGOTTEN]
    if not shares:
        return past
    network = past.recorded()
    rows = rows_of(network)
    sticks = StickBreaking(rows)
    heard = np.sum([unpacked(share.counts, len(sticks.entries)) for share in shares], axis=0)
    _add(-heard, sticks, rows, past.rule, rows.sigma > 0)
    changes = {
        "weight_learned": max(past.weight_learned - sum(share.weight for share in shares), 0.0)
    }
    parameters = packed_parameters(network.with_parameters(rows.mean, rows.sigma))
    return with_shares_as_own(past).model_copy(update=changes | parameters)


def with_shares_as_own(past: Snapshot) -> Snapshot:
    """For an edit of a model that is served whole again, whose neighbours will not send their cases a second time."""
    forgotten = {"position": FORGOTTEN, "counts": b"", "weight": 0.0}
    return past.model_copy(
        update={"heard": [share.model_copy(update=forgotten) for share in past.heard]}
    )


def _with_tallies_of(present: PartitionStats, past: PartitionStats) -> PartitionStats:
    """The past share, whose report still counts every event and alarm since. Those counters must not fall."""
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


def _scores_in(share: PartitionStats) -> dict[str, Scores]:
    with suppress(ValueError, zlib.error):  # they are only for show
        return (
            {name: Scores.restored(it) for name, it in share.report.scores.items()}
            if share.report
            else {}
        )
    return {}


def _add(
    change: Floats, sticks: StickBreaking, rows: Rows, rule: Rule, may_move: np.ndarray
) -> None:
    counts = sticks.counts(rows.mean, rows.sigma, rule)
    least = (
        counts
        * sticks.spread(LEAST_OF_PRIOR / np.maximum(sticks.experience(counts), 1)[sticks.row])[
            :, None
        ]
    )
    chosen = sticks.summed(change.any(axis=1) & may_move[sticks.entries]) > 0
    sticks.write(
        np.maximum(counts + sticks.spread(change), least), chosen, rows.mean, rows.sigma, rule
    )
