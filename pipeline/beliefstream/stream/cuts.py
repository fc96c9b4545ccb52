"""A model at one cut: a snapshot of each of its parts, each at a fixed position of its own log.

Sufficient statistics add up. So the whole model is its home's snapshot, with each other part's own
cases in place of the stats that the home last had from it. A model with one log has a cut of one
snapshot.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.common.options import Trust
from beliefstream.learning.prior.sufficient_stats import SufficientStats
from beliefstream.network.model import Floats, Network
from beliefstream.stream.commands import (
    FORGOTTEN,
    PartitionReport,
    PartitionStats,
    PastPart,
    Rollback,
    packed,
    unpacked,
)
from beliefstream.stream.counts import Counts
from beliefstream.stream.history_slots import START
from beliefstream.stream.restoring import resumed
from beliefstream.stream.snapshot import Inherited, Snapshot, layout_of
from beliefstream.stream.spec import ModelSpec

# No case is run here, so no workspace is used. Any network that a service could run must open.
_NO_MEMORY_LIMIT = 2**40
_START_WORKERS = (
    "Start the workers and try again once they have caught up, or name an earlier snapshot"
)
_CHOOSE_ANOTHER = (
    "If the workers have a backlog, try again once they have caught up. Otherwise choose another "
    "snapshot"
)


class MissingPartError(BeliefstreamError):
    """The state of one of a model's partitions is not to be had at a cut."""


class _Cases(NamedTuple):
    """The sufficient statistics of some cases, as `PartitionStats` carries them."""

    counts: Floats
    weight: float
    members: int


@dataclass(frozen=True)
class Cut:
    """A state of a whole model: the home's snapshot, and by partition those of the other `parts`.

    `missing` says, for each partition that has no snapshot here, why not. The home has stats from
    the `reported` ones among those, which is enough to export the model but not to go back to it.
    """

    home: Snapshot
    home_partition: int = 0
    parts: Mapping[int, Snapshot] = field(default_factory=dict)
    missing: Mapping[int, str] = field(default_factory=dict)
    reported: frozenset[int] = frozenset()
    #: What every part began with. Release 6c0a20b did not store it, so it may be the newest cut's.
    inherited: Inherited | None = None

    @property
    def can_be_exported(self) -> bool:
        """Whether every part's cases are known, from its snapshot or from its stats."""
        return self.reported >= self.missing.keys()

    @property
    def counts(self) -> Counts:
        """What became of the events of all parts together."""
        reports = self._reports()
        if not reports:
            return self.home.counts
        return self.home.counts.joined([report.counts for report in reports])

    def summary(self) -> dict[str, Any]:
        """The cut's position, time and counts, as `beliefstream snapshots` lists them."""
        pending = len(self.home.held) + sum(report.held for report in self._reports())
        summary = {
            "position": self.home.position,
            "time": self.home.time,
            **self.counts.tallies(pending),
        }
        if not (self.parts or self.missing):
            return summary
        positions = {
            stats.sender: stats.position
            for stats in self.home.heard
            if stats.sender in self.reported
        }
        positions |= {partition: part.position for partition, part in self.parts.items()}
        positions[self.home_partition] = self.home.position
        partitions = [
            {"partition": partition, "position": position}
            for partition, position in sorted(positions.items())
        ]
        return summary | {"partitions": partitions, "missing": sorted(self.missing)}

    def network(self) -> Network:
        """The model with the cases of every part."""
        self._refuse_missing(self.missing.keys() - self.reported)
        unheard = [
            partition
            for partition, part in self.parts.items()
            if not _home_is_up_to_date(self.home, partition, part)
        ]
        if not unheard:
            return self.home.network()
        spec = ModelSpec(
            _expert_of(self.home), self.home.rule, memory_limit=_NO_MEMORY_LIMIT, spread=True
        )
        learn_stage, exchange, _ = resumed(spec, self.home.nodes, self.home)
        for partition in unheard:
            exchange.replace(self._stats_to_home(partition))
        return learn_stage.learner.network

    def rollback(self) -> bytes:
        """The body of the command that takes the model back to this cut."""
        self._refuse_missing(self.missing)
        if not self.parts:
            return _for_rollback(self.home).encode()
        to_home = {partition: self._stats_to_home(partition) for partition in self.parts}
        at_home = self._own_cases(self.home)
        others = {}
        for partition, part in self.parts.items():
            # From the home, a part gets the cases of all parts but itself.
            from_others = [stats for sender, stats in to_home.items() if sender != partition]
            elsewhere = _summed(at_home, from_others)
            from_home = _stats_of(self.home_partition, self.home, elsewhere, report=None)
            others[partition] = PastPart(snapshot=_for_rollback(part), shares=[from_home])
        own = PastPart(snapshot=_for_rollback(self.home), shares=list(to_home.values()))
        return Rollback(own=own, others=others).to_bytes()

    def _refuse_missing(self, partitions: Collection[int]) -> None:
        if partitions:
            first = min(partitions)
            raise MissingPartError(
                f"a part of model {quoted(self.home.model)} is missing at position "
                f"{self.home.position}, so nothing was changed. Partition {first} "
                f"{self.missing[first]}"
            )

    def _reports(self) -> list[PartitionReport]:
        reports = {stats.sender: stats.report for stats in self.home.heard if stats.report}
        reports |= {partition: _report_of(part) for partition, part in self.parts.items()}
        return list(reports.values())

    def _stats_to_home(self, partition: int) -> PartitionStats:
        """The stats that a part would send to the home at this cut."""
        part = self.parts[partition]
        heard = _stats_from(self.home, partition)
        if heard and _home_is_up_to_date(self.home, partition, part):
            return heard
        return _stats_of(partition, part, self._own_cases(part), _report_of(part))

    def _own_cases(self, part: Snapshot) -> _Cases:
        """The cases of a part's own log: all that it knows, less what it received or began with."""
        if part.fleet:
            parameters = len(part.fleet.total) // 16  # each has two doubles
            known = unpacked(part.fleet.total, parameters)
        else:
            statistics = SufficientStats.of(part.recorded(), _expert_of(part), part.rule)
            known = statistics.counts[statistics.sticks.entries]
        inherited = self.inherited or Inherited()
        began_with = (
            unpacked(inherited.counts, len(known)) if inherited.counts else np.zeros_like(known)
        )
        not_own = _summed(_Cases(began_with, inherited.weight, members=0), part.heard)
        weight = part.weight_learned - not_own.weight
        may_have_inherited = self.inherited is None and part.trust == Trust.LEARNED
        if may_have_inherited and not math.isclose(weight, part.counts.learned, abs_tol=1e-3):
            raise MissingPartError(
                f"an earlier release stored the parts of model {quoted(part.model)}, and did not "
                f"say which cases its file had brought. Nothing was changed. {_START_WORKERS}"
            )
        members = len(part.fleet.members) if part.fleet else 0
        return _Cases(known - not_own.counts, weight, members)


def newest_cut(home: Snapshot, home_partition: int, newest: Mapping[int, Snapshot | None]) -> Cut:
    """The cut of each part's `newest` snapshot, which must have been read after the home's."""
    parts = {}
    missing = {}
    reported = set()
    for partition, part in newest.items():
        heard = _stats_from(home, partition)
        if part is None:
            missing[partition] = (
                "has no stored snapshot. Start the workers, which store one or say how to "
                "recover it"
            )
        elif layout_of(part.nodes) != layout_of(home.nodes):
            missing[partition] = (
                f"and the home have not both taken the last new network. {_START_WORKERS}"
            )
        elif part.rollbacks.latest != home.rollbacks.latest:
            missing[partition] = (
                f"and the home have not both reached the last rollback. {_START_WORKERS}"
            )
        elif (
            heard
            and heard.position > part.position
            and not _home_is_up_to_date(home, partition, part)
        ):
            missing[partition] = (
                f"has not yet stored the cases that it told the home of. {_START_WORKERS}"
            )
            reported.add(partition)
        else:
            parts[partition] = part
    return Cut(home, home_partition, parts, missing, frozenset(reported), home.inherited)


def past_cut(home: Snapshot, newest: Cut, histories: Mapping[int, Mapping[str, Snapshot]]) -> Cut:
    """The cut that a copy in the home's history belongs to.

    `histories` has each other partition's copies, by slot.
    """
    is_marked = home.in_parts and home.cut is not None
    layout = layout_of(home.nodes)
    parts = {}
    missing = {}
    for partition, slots in histories.items():
        if is_marked:
            fitting = [copy for copy in slots.values() if copy.cut == home.cut]
        elif _stats_from(home, partition):
            # With no marker in the logs, the stats that the home has say where the cut is.
            fitting = [
                copy for copy in slots.values() if _home_is_up_to_date(home, partition, copy)
            ]
        else:
            fitting = [slots[START]] if START in slots else []
        fitting = [copy for copy in fitting if layout_of(copy.nodes) == layout]
        if fitting:
            parts[partition] = fitting[0]
        else:
            missing[partition] = f"has no copy of it in the history. {_CHOOSE_ANOTHER}"
    reported = frozenset() if is_marked else frozenset(missing)
    is_same_network = layout == layout_of(newest.home.nodes)
    inherited = home.inherited or (newest.inherited if is_same_network else None)
    return Cut(home, newest.home_partition, parts, missing, reported, inherited)


def _stats_from(home: Snapshot, partition: int) -> PartitionStats | None:
    """The stats that the home has from a partition, if they still fit its network."""
    for stats in home.heard:
        if stats.sender == partition and stats.position != FORGOTTEN:
            return stats
    return None


def _home_is_up_to_date(home: Snapshot, partition: int, part: Snapshot) -> bool:
    """Whether the stats that the home has from a partition cover just the cases of this snapshot.

    Positions would not tell, as stats are entries of the log and move the position too.
    """
    heard = _stats_from(home, partition)
    counts = heard.report.counts if heard and heard.report else Counts()
    return counts == part.counts


def _summed(cases: _Cases, received: Iterable[PartitionStats]) -> _Cases:
    counts, weight, members = cases
    for stats in received:
        if stats.position != FORGOTTEN:
            counts = counts + unpacked(stats.counts, len(counts))
            weight += stats.weight
            members += stats.members
    return _Cases(counts, weight, members)


def _stats_of(
    sender: int, part: Snapshot, cases: _Cases, report: PartitionReport | None
) -> PartitionStats:
    return PartitionStats(
        sender=sender,
        position=part.position,
        layout=layout_of(part.nodes),
        asks=False,
        counts=packed(cases.counts),
        weight=cases.weight,
        members=cases.members,
        report=report,
    )


def _report_of(part: Snapshot) -> PartitionReport:
    return PartitionReport(
        counts=part.counts,
        held=len(part.held),
        standings=[],
        scores=part.scores,
        alarms=part.drift.alarms if part.drift else [],
        alarm_counts=part.drift.alarm_counts if part.drift else {},
    )


def _expert_of(part: Snapshot) -> Network:
    expert = part.expert()
    assert expert is not None, (
        "only the first release stored no prior, and it had no models in parts"
    )
    return expert


def _for_rollback(past: Snapshot) -> str:
    """A snapshot as JSON, without the pending cases and the network, which a rollback keeps."""
    return past.model_copy(update={"held": [], "put": None}).model_dump_json()
