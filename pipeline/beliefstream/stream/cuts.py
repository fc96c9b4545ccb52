"""A model at one cut: a snapshot of each of its parts, each at a fixed position of its own log.

Counts of cases add up. So the whole model is its home's snapshot, with each other part's own cases in place of the
share that the home had last heard from it. A model with one log has a cut of one snapshot.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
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

# No case is run here, so the workspace is never touched. Whatever network a service could run must open.
_NO_MEMORY_LIMIT = 2**40
_START_WORKERS = (
    "Start the workers and try again once they have caught up, or name an earlier snapshot"
)
_CHOOSE_ANOTHER = "If the workers have a backlog, try again once they have caught up. Otherwise choose another snapshot"


class MissingPartError(BeliefstreamError):
    """The state of one of a model's partitions is not to be had at a cut."""


class _Cases(NamedTuple):
    """Some cases, as a share carries them."""

    counts: Floats
    weight: float
    members: int


@dataclass(frozen=True)
class Cut:
    """The home's snapshot, and by partition those of the other `parts`.

    `missing` says, for each partition that has no snapshot here, why not. The `reported` ones among those are still
    known by the home's share, which is enough to export the model but not to go back to it.
    """

    home: Snapshot
    home_partition: int = 0
    parts: Mapping[int, Snapshot] = field(default_factory=dict)
    missing: Mapping[int, str] = field(default_factory=dict)
    reported: frozenset[int] = frozenset()
    #: What every part began with. Snapshots of release 6c0a20b do not say, so it comes from the newest.
    inherited: Inherited | None = None

    @property
    def can_be_exported(self) -> bool:
        return self.reported >= self.missing.keys()

    @property
    def counts(self) -> Counts:
        reports = self._reports()
        return (
            self.home.counts.joined([it.counts for it in reports]) if reports else self.home.counts
        )

    def summary(self) -> dict[str, Any]:
        held = len(self.home.held) + sum(it.held for it in self._reports())
        summary = {
            "position": self.home.position,
            "time": self.home.time,
            **self.counts.tallies(held),
        }
        if not (self.parts or self.missing):
            return summary
        positions = {it.sender: it.position for it in self.home.heard if it.sender in self.reported}
        positions |= {partition: it.position for partition, it in self.parts.items()}
        positions[self.home_partition] = self.home.position
        return summary | {
            "partitions": [
                {"partition": it, "position": positions[it]} for it in sorted(positions)
            ],
            "missing": sorted(self.missing),
        }

    def network(self) -> Network:
        """The model with the cases of every part."""
        self._require(self.missing.keys() - self.reported)
        unheard = [
            partition
            for partition, part in self.parts.items()
            if not _has_heard(self.home, partition, part)
        ]
        if not unheard:
            return self.home.network()
        spec = ModelSpec(
            _expert_of(self.home), self.home.rule, memory_limit=_NO_MEMORY_LIMIT, spread=True
        )
        teacher, sharing, _ = resumed(spec, self.home.nodes, self.home)
        for partition in unheard:
            sharing.replace(self._share_to_home(partition))
        return teacher.learner.network

    def rollback(self) -> bytes:
        """The order that takes the model back to this cut."""
        self._require(self.missing)
        if not self.parts:
            return _to_go_back_to(self.home).encode()
        shares = {partition: self._share_to_home(partition) for partition in self.parts}
        at_home = self._own_cases(self.home)
        others = {}
        for partition, part in self.parts.items():
            elsewhere = _summed(
                at_home, (share for sender, share in shares.items() if sender != partition)
            )
            share = _share(self.home_partition, self.home, elsewhere, None)
            others[partition] = PastPart(snapshot=_to_go_back_to(part), shares=[share])
        own = PastPart(snapshot=_to_go_back_to(self.home), shares=list(shares.values()))
        return Rollback(own=own, others=others).to_bytes()

    def _require(self, partitions: Collection[int]) -> None:
        if partitions:
            first = min(partitions)
            raise MissingPartError(
                f"a part of model {quoted(self.home.model)} is missing at position {self.home.position}, so nothing "
                f"was changed. Partition {first} {self.missing[first]}"
            )

    def _reports(self) -> list[PartitionReport]:
        reports = {share.sender: share.report for share in self.home.heard if share.report}
        return list(
            (
                reports | {partition: _report_of(part) for partition, part in self.parts.items()}
            ).values()
        )

    def _share_to_home(self, partition: int) -> PartitionStats:
        part = self.parts[partition]
        heard = _share_from(self.home, partition)
        if heard and _has_heard(self.home, partition, part):
            return heard
        return _share(partition, part, self._own_cases(part), _report_of(part))

    def _own_cases(self, part: Snapshot) -> _Cases:
        """Those of its own log: all that it knows, less what it has heard and what it began with."""
        if part.fleet:
            known = unpacked(part.fleet.total, len(part.fleet.total) // 16)
        else:
            experience = SufficientStats.of(part.recorded(), _expert_of(part), part.rule)
            known = experience.counts[experience.sticks.entries]
        inherited = self.inherited or Inherited()
        began_with = (
            unpacked(inherited.counts, len(known)) if inherited.counts else np.zeros_like(known)
        )
        not_own = _summed(_Cases(began_with, inherited.weight, 0), part.heard)
        weight = part.weight_learned - not_own.weight
        may_have_inherited = self.inherited is None and part.trust == Trust.LEARNED
        if may_have_inherited and not math.isclose(weight, part.counts.learned, abs_tol=1e-3):
            raise MissingPartError(
                f"an earlier release stored the parts of model {quoted(part.model)}, and did not say which cases its "
                f"file had brought. Nothing was changed. {_START_WORKERS}"
            )
        return _Cases(known - not_own.counts, weight, len(part.fleet.members) if part.fleet else 0)


def newest_cut(home: Snapshot, home_partition: int, newest: Mapping[int, Snapshot | None]) -> Cut:
    """The cut of each part's `newest` snapshot, which must have been read after the home's."""
    parts = {}
    missing = {}
    reported = set()
    for partition, part in newest.items():
        heard = _share_from(home, partition)
        if part is None:
            missing[partition] = (
                "has no stored snapshot. Start the workers, which store one or say how to recover it"
            )
        elif layout_of(part.nodes) != layout_of(home.nodes):
            missing[partition] = (
                f"and the home have not both taken the last new network. {_START_WORKERS}"
            )
        elif part.rollbacks.latest != home.rollbacks.latest:
            missing[partition] = (
                f"and the home have not both reached the last rollback. {_START_WORKERS}"
            )
        elif heard and heard.position > part.position and not _has_heard(home, partition, part):
            missing[partition] = (
                f"has not yet stored the cases that it told the home of. {_START_WORKERS}"
            )
            reported.add(partition)
        else:
            parts[partition] = part
    return Cut(home, home_partition, parts, missing, frozenset(reported), home.inherited)


def past_cut(home: Snapshot, newest: Cut, kept: Mapping[int, Mapping[str, Snapshot]]) -> Cut:
    """The cut of a copy in the home's history. `kept` has each other partition's copies, by slot."""
    is_marked = home.in_parts and home.cut is not None
    parts = {}
    missing = {}
    for partition, slots in kept.items():
        if is_marked:
            fitting: Sequence[Snapshot] = [it for it in slots.values() if it.cut == home.cut]
        elif _share_from(
            home, partition
        ):  # with no mark in the logs, the home's shares say where the cut is
            fitting = [it for it in slots.values() if _has_heard(home, partition, it)]
        else:
            fitting = [slots[START]] if START in slots else []
        fitting = [it for it in fitting if layout_of(it.nodes) == layout_of(home.nodes)]
        if fitting:
            parts[partition] = fitting[0]
        else:
            missing[partition] = f"has no copy of it in the history. {_CHOOSE_ANOTHER}"
    reported = frozenset() if is_marked else frozenset(missing)
    is_same_network = layout_of(home.nodes) == layout_of(newest.home.nodes)
    inherited = home.inherited or (newest.inherited if is_same_network else None)
    return Cut(home, newest.home_partition, parts, missing, reported, inherited)


def _share_from(home: Snapshot, partition: int) -> PartitionStats | None:
    return next(
        (it for it in home.heard if it.sender == partition and it.position != FORGOTTEN), None
    )


def _has_heard(home: Snapshot, partition: int, part: Snapshot) -> bool:
    """Whether the home holds just the cases of this snapshot. Positions would not tell: shares move them too."""
    heard = _share_from(home, partition)
    return (heard.report.counts if heard and heard.report else Counts()) == part.counts


def _summed(cases: _Cases, shares: Iterable[PartitionStats]) -> _Cases:
    counts, weight, members = cases
    for share in shares:
        if share.position != FORGOTTEN:
            counts = counts + unpacked(share.counts, len(counts))
            weight += share.weight
            members += share.members
    return _Cases(counts, weight, members)


def _share(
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


def _to_go_back_to(past: Snapshot) -> str:
    """Without what a rollback leaves as it is."""
    return past.model_copy(update={"held": [], "put": None}).model_dump_json()
