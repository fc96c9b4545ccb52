"""A processor's work on a fleet: admitting members, storing them, and rolling one back."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from beliefstream.cases.batch import CaseBatch
from beliefstream.common.errors import BeliefstreamError, CaseError, quoted, suggestion
from beliefstream.learning.fleet.member_rows import FIRST_MEMBER
from beliefstream.learning.fleet.members import Members
from beliefstream.learning.prior.sufficient_stats import PriorLedger
from beliefstream.learning.rules.row import rows_of
from beliefstream.network.model import Integers, Network
from beliefstream.stream import edits
from beliefstream.stream.commands import CommandError, MemberRollback, packed, unpacked
from beliefstream.stream.outcomes import Purpose
from beliefstream.stream.snapshot import (
    Snapshot,
    SnapshotError,
    StoredFamily,
    StoredFleet,
    layout_of,
)
from beliefstream.stream.spec import ModelSpec


def fitting_until(batch: CaseBatch, start: int, stop: int, members: Members, room: int) -> int:
    """The first row from `start` on whose new member may not fit in the fleet, or `stop`.

    Whether it does depends on the cases before it, as a rejected case frees its member's place.
    """
    free = room - len(members)
    if not 0 < free < stop - start:  # all of them fit, or none
        return stop
    new = set()
    for row in range(start, stop):
        name = batch.member[row]
        if name is not None and name not in members.slots:
            new.add(name)
            if len(new) > free:
                return row
    return stop


def within_room(cases: CaseBatch, purpose: Purpose, members: Members, room: int) -> CaseBatch:
    """The cases, with those rejected whose member would have to join a full fleet."""
    if purpose == Purpose.DIAGNOSED or len(members) < room:
        return cases
    errors = {
        row: CaseError(
            f"the fleet is full, so {quoted(name)} cannot join. "
            "Check that `member` names a site or "
            "an asset and not a case, or raise the fleet's `max_members`",
            "too_many_members",
        )
        for row, name in enumerate(cases.member)
        if name is not None and name not in members.slots
    }
    return cases.rejecting(errors)


def enrol(cases: CaseBatch, purpose: Purpose, members: Members) -> Integers:
    """Add the cases' new members, and return each case's slot. A question makes no member."""
    if purpose != Purpose.DIAGNOSED:
        names = dict.fromkeys(_members_of_good_cases(cases))
        members.add([name for name in names if name is not None and name not in members.slots])
    return np.fromiter(map(members.slot, cases.member), np.int64, len(cases))


def settle(cases: CaseBatch, purpose: Purpose, members: Members, members_before: int) -> None:
    """After learning, count each member's cases. A new member with no good case leaves again."""
    names = _members_of_good_cases(cases)
    if len(members) > members_before and len(names) < len(cases):
        first_new = FIRST_MEMBER + members_before
        new = (name for name in names if name is not None and members.slot(name) >= first_new)
        members.keep_only(members_before, list(dict.fromkeys(new)))
    if purpose.is_learning:
        for name, count in Counter(names).items():
            members.learned[members.slot(name)] += count
    members.load_pool()


def _members_of_good_cases(cases: CaseBatch) -> list[str | None]:
    return [name for name, error in zip(cases.member, cases.error, strict=True) if not error]


def stored(members: Members, borrow: bool = False) -> StoredFleet:
    """Make the fleet's part of a snapshot.

    With `borrow`, the members' counts are not copied, so the result must be used before the next
    case is learned.
    """
    roster = members.roster
    own = roster.own[: len(members.learned)].astype("<f8", copy=False)
    return StoredFleet.model_construct(
        members=list(members.slots),
        learned=list(members.learned),
        own=own.reshape(-1).view(np.uint8).data if borrow else packed(own),
        total=packed(roster.total),
        held=packed(roster.effective_prior[roster.entries]),
    )


def restore(
    members: Members, past: Snapshot, spec: ModelSpec, families: Sequence[StoredFamily]
) -> None:
    """Load a snapshot's members, and their counts, into a fleet that has none yet.

    If the network was edited since, the members keep their counts in the families that still fit,
    and the pool stays as the engine began it.
    """
    fleet = past.fleet
    if not fleet:
        return
    old_network = past.recorded()
    new_network = spec.unfolded_prior
    roster = members.roster
    counts = _own_counts(fleet, old_network)
    members.add(fleet.members)
    members.learned[:] = fleet.learned

    changes = edits.differences(past.nodes, families)
    old_columns = _free_parameter_slices(old_network)
    new_columns = _free_parameter_slices(new_network)
    for name in old_columns.keys() & new_columns.keys():
        is_kept = name not in changes or (spec.keep_cases and changes[name] == edits.ANOTHER_PRIOR)
        if is_kept and np.array_equal(old_network[name].sigma > 0, new_network[name].sigma > 0):
            members.roster.own[: len(counts), new_columns[name]] = counts[:, old_columns[name]]

    is_unchanged = (
        layout_of(past.nodes) == layout_of(families)
        and past.trust == spec.prior.trust
        and past.rule == spec.rule
    )
    if is_unchanged:
        roster.total[:] = unpacked(fleet.total, len(roster.total))
        roster.effective_prior[roster.entries] = unpacked(fleet.held, len(roster.total))


def members_in(past: Snapshot) -> Members:
    """Rebuild a snapshot's fleet for reading, without compiling an engine."""
    expert = past.expert() if past.fleet else None
    if not (expert and expert.fleet):
        raise BeliefstreamError(
            f"model {quoted(past.model)} is no fleet at position {past.position}. Drop --member"
        )
    network = past.recorded()
    members = Members(
        network, rows_of(network), PriorLedger(network, expert, past.rule), expert.fleet
    )
    restore(members, past, ModelSpec(expert, past.rule), past.nodes)
    members.load_pool()
    return members


def network_in(past: Snapshot, member: str) -> Network:
    """One member's network, as it was in a snapshot."""
    members = members_in(past)
    require_member(members, member)
    return members.network_of(member)


def summary(past: Snapshot, member: str) -> dict[str, Any]:
    """A snapshot's position and time, and how many cases one member had learned by then."""
    learned = {}
    if past.fleet:
        learned = dict(zip(past.fleet.members, past.fleet.learned[FIRST_MEMBER:], strict=False))
    return {
        "position": past.position,
        "time": past.time,
        "member": member,
        "learned": learned.get(member, 0),
    }


def require_member(members: Members, name: str) -> int:
    """Return a member's slot, or raise an error if the fleet has no such member."""
    if name not in members.slots:
        raise BeliefstreamError(
            f"the fleet has no member {quoted(name)}. {suggestion(name, members.slots)}"
        )
    return members.slots[name]


def rollback_of(name: str, past: Snapshot) -> MemberRollback:
    """Make the command that takes one member back to a snapshot.

    A member that had not yet appeared goes back to having learned nothing.
    """
    members = members_in(past)
    slot = members.slot(name)
    counts = packed(members.roster.own[slot])
    return MemberRollback(
        member=name, layout=layout_of(past.nodes), counts=counts, learned=members.learned[slot]
    )


def roll_back(members: Members | None, command: MemberRollback, layout: str) -> int:
    """Apply a member's rollback, and return how many cases were undone."""
    if members is None or command.layout != layout:
        raise CommandError("the network was edited since that snapshot")
    slot = require_member(members, command.member)
    return members.put_back(
        slot, unpacked(command.counts, len(members.roster.total)), command.learned
    )


def _own_counts(fleet: StoredFleet, network: Network) -> np.ndarray:
    """Unpack the stored counts, with a row for each slot and a column for each free parameter."""
    slots = FIRST_MEMBER + len(set(fleet.members))
    if len(fleet.learned) != slots or len(fleet.learned) != FIRST_MEMBER + len(fleet.members):
        raise SnapshotError(
            "the snapshot is damaged (its members do not fit). "
            "Restore the stored state from a backup"
        )
    free_parameters = sum(int(np.count_nonzero(node.sigma)) for node in network.nodes)
    return unpacked(fleet.own, slots, free_parameters)


def _free_parameter_slices(network: Network) -> dict[str, slice]:
    """For each node, where its free parameters lie among those of the whole network."""
    slices = {}
    start = 0
    for node in network.nodes:
        end = start + int(np.count_nonzero(node.sigma))
        slices[node.name] = slice(start, end)
        start = end
    return slices
