"""A fleet within a processor: which member each case is for, who may join, and what the snapshot keeps."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from beliefstream.common.errors import BeliefstreamError, CaseError, quoted, suggestion
from beliefstream.learning.fleet.member_rows import FIRST_MEMBER
from beliefstream.learning.fleet.members import Members
from beliefstream.learning.prior.sufficient_stats import PriorLedger
from beliefstream.learning.rules.row import rows_of
from beliefstream.network.model import Integers, Network
from beliefstream.stream import edits
from beliefstream.stream.commands import CommandError, MemberRollback, packed, unpacked
from beliefstream.stream.snapshot import Family, Snapshot, SnapshotError, StoredFleet, layout_of
from beliefstream.stream.spec import ModelSpec
from beliefstream.stream.ticket import LEARNING, Run


def within_room(run: Run, members: Members, room: int) -> Iterator[Run]:
    """Parts of a run whose new members fit. Each is cut when its turn comes, as a rejected case frees its place."""
    if run[0].error or run[0].purpose == "diagnosed" or len(members) + len(run) <= room:
        yield run
        return
    start = 0
    new = set[str]()
    for at, ticket in enumerate(run):
        name = ticket.case.member
        if name is None or name in members.slots or name in new:
            continue
        if len(members) + len(new) >= room:
            if at > start:
                yield run[start:at]
            start = at
            new = set()
        if len(members) + len(new) < room:
            new.add(name)
            continue
        ticket.error = CaseError(
            f"the fleet is full, so {quoted(name)} cannot join. Check that `member` names a site or an asset and "
            "not a case, or raise the fleet's `max_members`",
            "too_many_members",
        )
        yield [ticket]
        start = at + 1
    if start < len(run):
        yield run[start:]


def enrol(run: Run, members: Members) -> Integers:
    """The slot of each case. A question makes no member."""
    names = [ticket.case.member for ticket in run]
    if run[0].purpose != "diagnosed":
        members.add(
            dict.fromkeys(name for name in names if name is not None and name not in members.slots)
        )
    return np.fromiter(map(members.slot, names), np.int64, len(names))


def settle(run: Run, members: Members, before: int) -> None:
    """After a run: count each member's cases, and drop the new ones whose cases were all rejected."""
    names = [ticket.case.member for ticket in run if not ticket.error]
    if len(members) > before and len(names) < len(run):
        new = (
            name
            for name in names
            if name is not None and members.slot(name) >= FIRST_MEMBER + before
        )
        members.keep_only(before, list(dict.fromkeys(new)))
    if run[0].purpose in LEARNING:
        for slot in map(members.slot, names):
            members.learned[slot] += 1
    members.show_pool()


def stored(members: Members, borrow: bool = False) -> StoredFleet:
    """With `borrow`, the members' counts are not copied, so the result must be used before the next case."""
    roster = members.roster
    own = roster.own[: len(members.learned)].astype("<f8", copy=False)
    return StoredFleet.model_construct(
        members=list(members.slots),
        learned=list(members.learned),
        own=own.reshape(-1).view(np.uint8).data if borrow else packed(own),
        total=packed(roster.total),
        held=packed(roster.held[roster.entries]),
    )


def restore(members: Members, past: Snapshot, spec: ModelSpec, families: Sequence[Family]) -> None:
    """After an edit the pool is what the engine began with, and the members keep the families that still fit."""
    fleet = past.fleet
    if fleet:
        old = past.recorded()
        roster = members.roster
        own = _own_counts(fleet, old)
        members.add(fleet.members)
        members.learned[:] = fleet.learned
        changes = edits.differences(past.nodes, families)
        before = _free_parts(old)
        after = _free_parts(spec.whole)
        for name in before.keys() & after.keys():
            is_kept = name not in changes or (
                spec.keep_cases and changes[name] == edits.ANOTHER_PRIOR
            )
            if is_kept and np.array_equal(old[name].sigma > 0, spec.whole[name].sigma > 0):
                members.roster.own[: len(own), after[name]] = own[:, before[name]]
        if (layout_of(past.nodes), past.trust, past.rule) == (
            layout_of(families),
            spec.prior.trust,
            spec.rule,
        ):
            roster.total[:] = unpacked(fleet.total, len(roster.total))
            roster.held[roster.entries] = unpacked(fleet.held, len(roster.total))


def members_in(past: Snapshot) -> Members:
    """For reading a stored fleet, with no engine."""
    if not (past.fleet and (expert := past.expert()) and expert.fleet):
        raise BeliefstreamError(
            f"model {quoted(past.model)} is no fleet at position {past.position}. Drop --member"
        )
    network = past.recorded()
    members = Members(
        network, rows_of(network), PriorLedger(network, expert, past.rule), expert.fleet
    )
    restore(members, past, ModelSpec(expert, past.rule), past.nodes)
    members.show_pool()
    return members


def network_in(past: Snapshot, member: str) -> Network:
    members = members_in(past)
    require_member(members, member)
    return members.network_of(member)


def summary(past: Snapshot, member: str) -> dict[str, Any]:
    learned = (
        dict(zip(past.fleet.members, past.fleet.learned[FIRST_MEMBER:], strict=False))
        if past.fleet
        else {}
    )
    return {
        "position": past.position,
        "time": past.time,
        "member": member,
        "learned": learned.get(member, 0),
    }


def require_member(members: Members, name: str) -> int:
    """Its slot."""
    if name not in members.slots:
        raise BeliefstreamError(
            f"the fleet has no member {quoted(name)}. {suggestion(name, members.slots)}"
        )
    return members.slots[name]


def rollback_of(name: str, past: Snapshot) -> MemberRollback:
    """A member that had not yet appeared goes back to having learned nothing."""
    members = members_in(past)
    slot = members.slot(name)
    counts = packed(members.roster.own[slot])
    return MemberRollback(
        member=name, layout=layout_of(past.nodes), counts=counts, learned=members.learned[slot]
    )


def roll_back(members: Members | None, order: MemberRollback, layout: str) -> int:
    """Return how many cases were undone."""
    if members is None or order.layout != layout:
        raise CommandError("the network was edited since that snapshot")
    slot = require_member(members, order.member)
    return members.put_back(slot, unpacked(order.counts, len(members.roster.total)), order.learned)


def _own_counts(fleet: StoredFleet, network: Network) -> np.ndarray:
    slots = FIRST_MEMBER + len(set(fleet.members))
    if len(fleet.learned) != slots or len(fleet.learned) != FIRST_MEMBER + len(fleet.members):
        raise SnapshotError(
            "the snapshot is damaged (its members do not fit). Restore the stored state from a backup"
        )
    return unpacked(
        fleet.own, slots, sum(int(np.count_nonzero(node.sigma)) for node in network.nodes)
    )


def _free_parts(network: Network) -> dict[str, slice]:
    ends = np.cumsum([0, *(np.count_nonzero(node.sigma) for node in network.nodes)]).tolist()
    return {node.name: slice(*ends[at : at + 2]) for at, node in enumerate(network.nodes)}
