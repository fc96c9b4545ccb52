"""Checks what a file reader found, and builds the network. Every format goes through here.

A reader describes each node as a `NodeDraft`, which is unchecked and remembers its line in the
file. `assemble` turns the drafts into a `Network`, or says where they are wrong.
"""

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from graphlib import CycleError, TopologicalSorter

import numpy as np

from beliefstream.common.errors import (
    BeliefstreamWarning,
    NetworkError,
    listing,
    quoted,
    suggestion,
)
from beliefstream.network.estimates import Estimate, check_ess
from beliefstream.network.intervals import first_fault
from beliefstream.network.model import Gate, Network, Node, Traits, describe_row, neutral_grade
from beliefstream.network.rows import Row, build_row, floored

#: For each node's name, the position of each of its states.
StateIndex = Mapping[str, Mapping[str, int]]
# The (parent, state) pairs that a row is conditioned on, in the order of the node's parents.
_RowKey = tuple[tuple[str, str], ...]

_LOWEST_FLOOR = 1e-12


@dataclass
class RowDraft:
    """A row as its file states it: the parents' states, and an estimate for each state in `p`."""

    given: dict[str, str]
    p: dict[str, Estimate]
    ess: float | None = None
    line: int | None = None


@dataclass
class NodeDraft:
    """A node as its file states it. The rows may be in any order, and nothing is checked yet."""

    name: str
    states: Sequence[str]
    parents: Sequence[str] = ()
    gate: Gate | None = None
    rows: list[RowDraft] = field(default_factory=list)
    ess: float | None = None
    line: int | None = None
    traits: Traits = field(default_factory=Traits)

    def place(self, row: RowDraft | None = None) -> str:
        """The start of a message about the node or a row, as in "line 7: node 'flu', only row"."""
        line = row.line if row and row.line else self.line
        place = f"node {quoted(self.name)}"
        if line:
            place = f"line {line}: {place}"
        if row:
            place += f", {describe_row(row.given, self.gate)}"
        return place


def assemble(
    name: str,
    drafts: Sequence[NodeDraft],
    ess: float,
    targets: Sequence[str] = (),
    floor: float | None = None,
) -> Network:
    """Check the drafts and build a network of them, or raise `NetworkError`.

    `ess` is the equivalent sample size of the bare numbers whose row and node state none. `floor`
    takes the place of zeros, except in frozen nodes and where a gate's cause has no effect.
    """
    check_ess(ess)
    if floor is not None and not _LOWEST_FLOOR <= floor < 0.5:
        raise NetworkError(
            f"the floor is {floor:g}. Give a probability from {_LOWEST_FLOOR:g} to below 0.5"
        )
    if not drafts:
        raise NetworkError("the network has no nodes. Declare at least one")
    states = _index_states(drafts)
    _check_arcs(drafts, states)
    nodes = tuple(_build_node(draft, states, ess, floor) for draft in drafts)
    return Network(name, nodes, tuple(targets))


def _index_states(drafts: Sequence[NodeDraft]) -> StateIndex:
    """Number each node's states, and check its names and intervals on the way."""
    states: dict[str, dict[str, int]] = {}
    for draft in drafts:
        if draft.name in states:
            raise NetworkError(f"{draft.place()} is declared twice. Rename or remove one")
        if not draft.name or not draft.states or not all(draft.states):
            raise NetworkError(
                f"{draft.place()} lacks a name, states, or the name of a state. Add it"
            )
        for kind, names in (("state", draft.states), ("parent", draft.parents)):
            repeated = [name for name, count in Counter(names).items() if count > 1]
            if repeated:
                raise NetworkError(
                    f"{draft.place()} lists the {kind} {listing(repeated)} twice. Remove one"
                )
        fault = first_fault(draft.traits.intervals or ())
        if fault is not None:
            raise NetworkError(
                f"{draft.place()}: the interval of {quoted(draft.states[fault])} runs backward or "
                "overlaps another. Write each as [from, below], and start it "
                "no lower than the one before it ends"
            )
        states[draft.name] = {state: index for index, state in enumerate(draft.states)}
    return states


def _check_arcs(drafts: Sequence[NodeDraft], states: StateIndex) -> None:
    """Require that every parent is declared, and that the arcs form no cycle."""
    for draft in drafts:
        for parent in draft.parents:
            if parent not in states:
                raise NetworkError(
                    f"{draft.place()}: unknown parent {quoted(parent)}. "
                    f"{suggestion(parent, states)}"
                )
    try:
        TopologicalSorter({draft.name: draft.parents for draft in drafts}).prepare()
    except CycleError as error:
        names = error.args[1]
        cycle = " -> ".join(map(quoted, names))
        first = next(draft for draft in drafts if draft.name == names[0])
        raise NetworkError(
            f"{first.place()}: the arcs form a cycle: {cycle}. Remove one of these arcs"
        ) from None


def _build_node(draft: NodeDraft, states: StateIndex, ess: float, floor: float | None) -> Node:
    stated = _build_stated_rows(draft, states, draft.ess or ess, floor)
    rows = _rows_in_order(draft, states, stated)
    return Node(
        name=draft.name,
        states=tuple(draft.states),
        parents=tuple(draft.parents),
        gate=draft.gate,
        mean=np.array([row.mean for row in rows]),
        sigma=np.array([row.sigma for row in rows]),
        reference=np.array([row.reference for row in rows]),
        traits=draft.traits,
    )


def _row_without_effect(draft: NodeDraft) -> Row:
    """The row that is certain to leave a gate unchanged. It stands in for those left out."""
    grades = len(draft.states)
    neutral = neutral_grade(draft.gate or "max", grades)
    mean = [0.0] * grades
    mean[neutral] = 1.0
    return Row(mean, sigma=[0.0] * grades, reference=neutral)


def _build_stated_rows(
    draft: NodeDraft, states: StateIndex, ess: float, floor: float | None
) -> dict[_RowKey, Row]:
    no_effect = _row_without_effect(draft)
    row_drafts = draft.rows
    if floor and draft.gate and all(row.given for row in row_drafts):
        # A leak that is left out is zero, so the floor has to raise it too.
        leak = dict(zip(draft.states, map(Estimate, no_effect.mean), strict=True))
        row_drafts = [*row_drafts, RowDraft(given={}, p=leak)]

    build = cache(build_row)  # large tables repeat their rows
    stated: dict[_RowKey, Row] = {}
    for row_draft in row_drafts:
        row_ess = row_draft.ess or ess
        try:
            key = _row_key(draft, row_draft.given, states)
            if key in stated:
                raise NetworkError("this row is given twice. Remove one")
            row = build(_estimates_by_state(draft, row_draft, states[draft.name]), row_ess)
            is_absent_cause = draft.gate and key and row == no_effect
            if floor and not draft.traits.frozen and not is_absent_cause:
                row = floored(row, floor, row_ess)
        except NetworkError as error:
            raise NetworkError(f"{draft.place(row_draft)}: {error}") from None
        stated[key] = row
    return stated


def _rows_in_order(draft: NodeDraft, states: StateIndex, stated: dict[_RowKey, Row]) -> list[Row]:
    """The rows as `Node` lays them out. A gate may leave some out, and a table may not."""
    choices = [[(parent, state) for state in states[parent]] for parent in draft.parents]
    if draft.gate:
        no_effect = _row_without_effect(draft)
        causes = itertools.chain.from_iterable(choices)
        rows = [stated.get((cause,), no_effect) for cause in causes]
        leak = stated.get((), no_effect)
        return [*rows, leak]
    keys = itertools.product(*choices)
    if len(stated) < math.prod(map(len, choices)):
        missing = next(key for key in keys if key not in stated)
        raise NetworkError(
            f"{draft.place()}: the {describe_row(dict(missing))} is missing. "
            "A table needs a row for each configuration of its parents"
        )
    return [stated[key] for key in keys]


def _row_key(draft: NodeDraft, given: dict[str, str], states: StateIndex) -> _RowKey:
    """Check a row's `given`, and put it in the order of the node's parents."""
    for parent, state in given.items():
        if parent not in draft.parents:
            raise NetworkError(
                f"{quoted(parent)} is not a parent. {suggestion(parent, draft.parents)}"
            )
        if state not in states[parent]:
            raise NetworkError(
                f"the parent {quoted(parent)} has no state {quoted(state)}. "
                f"{suggestion(state, states[parent])}"
            )
    if draft.gate and len(given) > 1:
        raise NetworkError("a gate's row is about one cause alone. Give each cause its own row")
    if draft.gate or list(given) == draft.parents:
        return tuple(given.items())
    absent = [parent for parent in draft.parents if parent not in given]
    if absent:
        raise NetworkError(
            f"`given` lacks {listing(absent)}. A table's row names a state of every parent"
        )
    return tuple((parent, given[parent]) for parent in draft.parents)


def _estimates_by_state(
    draft: NodeDraft, row: RowDraft, states: Mapping[str, int]
) -> tuple[Estimate | None, ...]:
    """A row's estimates in the order of the states, with None for the one that is left out."""
    for state, estimate in row.p.items():
        if state not in states:
            raise NetworkError(f"unknown state {quoted(state)}. {suggestion(state, states)}")
        if (estimate.sigma or estimate.ess) and estimate.mean in (0, 1):
            warnings.warn(
                f"{draft.place(row)}: {quoted(state)} has a mean of exactly {estimate.mean:g}, "
                "which never moves, whatever its uncertainty. "
                "To let it learn, keep it off 0 and 1, as in 0.5/41 for 0/40",
                BeliefstreamWarning,
                stacklevel=2,
            )
    if len(row.p) < len(states) - 1:
        left_out = [state for state in states if state not in row.p]
        raise NetworkError(
            f"the states {listing(left_out)} are left out, but only one can take the remainder. "
            "List the others, with 0 for those that cannot occur"
        )
    return tuple(map(row.p.get, states))
