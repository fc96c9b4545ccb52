"""Checks what a file reader found, and builds the network. Every format goes through here."""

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
from beliefstream.network.estimates import Estimate, check_experience
from beliefstream.network.intervals import first_fault
from beliefstream.network.model import Gate, Network, Node, Traits, describe_row, neutral_grade
from beliefstream.network.rows import Row, build_row, floored

StateIndex = Mapping[str, Mapping[str, int]]

_LOWEST_FLOOR = 1e-12


@dataclass
class RowDraft:
    given: dict[str, str]
    p: dict[str, Estimate]
    ess: float | None = None
    line: int | None = None


@dataclass
class NodeDraft:
    name: str
    states: Sequence[str]
    parents: Sequence[str] = ()
    gate: Gate | None = None
    rows: list[RowDraft] = field(default_factory=list)
    ess: float | None = None
    line: int | None = None
    traits: Traits = field(default_factory=Traits)

    def place(self, row: RowDraft | None = None) -> str:
        line = (row and row.line) or self.line
        node = f"{f'line {line}: ' if line else ''}node {quoted(self.name)}"
        return f"{node}, {describe_row(row.given, self.gate)}" if row else node


def assemble(
    name: str,
    drafts: Sequence[NodeDraft],
    ess: float,
    targets: Sequence[str] = (),
    floor: float | None = None,
) -> Network:
    """Build a network. `ess` stands behind the bare numbers whose row and node state none.

    `floor` takes the place of zeros, except in frozen nodes and where a gate's cause has no effect.
    """
    check_experience(ess)
    if floor is not None and not _LOWEST_FLOOR <= floor < 0.5:
        raise NetworkError(
            f"the floor is {floor:g}. Give a probability from {_LOWEST_FLOOR:g} to below 0.5"
        )
    if not drafts:
        raise NetworkError("the network has no nodes. Declare at least one")
    states = _index_states(drafts)
    _check_arcs(drafts, states)
    return Network(
        name, tuple(_build_node(draft, states, ess, floor) for draft in drafts), tuple(targets)
    )


def _index_states(drafts: Sequence[NodeDraft]) -> StateIndex:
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
                f"{draft.place()}: the interval of {quoted(draft.states[fault])} runs backward or overlaps another. "
                "Write each as [from, below], and start it no lower than the one before it ends"
            )
        states[draft.name] = {state: index for index, state in enumerate(draft.states)}
    return states


def _check_arcs(drafts: Sequence[NodeDraft], states: StateIndex) -> None:
    for draft in drafts:
        for parent in draft.parents:
            if parent not in states:
                raise NetworkError(
                    f"{draft.place()}: unknown parent {quoted(parent)}. {suggestion(parent, states)}"
                )
    try:
        TopologicalSorter({draft.name: draft.parents for draft in drafts}).prepare()
    except CycleError as error:
        cycle = " -> ".join(map(quoted, error.args[1]))
        first = next(draft for draft in drafts if draft.name == error.args[1][0])
        raise NetworkError(
            f"{first.place()}: the arcs form a cycle: {cycle}. Remove one of these arcs"
        ) from None


def _build_node(draft: NodeDraft, states: StateIndex, ess: float, floor: float | None) -> Node:
    ess = draft.ess or ess
    neutral = neutral_grade(draft.gate or "max", len(draft.states))
    no_effect = Row(
        [float(grade == neutral) for grade in range(len(draft.states))],
        [0.0] * len(draft.states),
        neutral,
    )
    stated: dict[tuple[tuple[str, str], ...], Row] = {}
    build = cache(build_row)  # large tables repeat their rows
    drafted = draft.rows
    if floor and draft.gate and all(row.given for row in drafted):
        drafted = [
            *drafted,
            RowDraft({}, dict(zip(draft.states, map(Estimate, no_effect.mean), strict=True))),
        ]
    for row in drafted:
        try:
            key = _condition(draft, row.given, states)
            if key in stated:
                raise NetworkError("this row is given twice. Remove one")
            stated[key] = build(_estimates(draft, row, states[draft.name]), row.ess or ess)
            if (
                floor
                and not draft.traits.frozen
                and not (draft.gate and key and stated[key] == no_effect)
            ):
                stated[key] = floored(stated[key], floor, row.ess or ess)
        except NetworkError as error:
            raise NetworkError(f"{draft.place(row)}: {error}") from None

    choices = [[(parent, state) for state in states[parent]] for parent in draft.parents]
    if draft.gate:
        rows = [stated.get((cause,), no_effect) for cause in itertools.chain(*choices)]
        rows.append(stated.get((), no_effect))
    elif len(stated) < math.prod(map(len, choices)):
        missing = next(key for key in itertools.product(*choices) if key not in stated)
        raise NetworkError(
            f"{draft.place()}: the {describe_row(dict(missing))} is missing. "
            "A table needs a row for each configuration of its parents"
        )
    else:
        rows = [stated[key] for key in itertools.product(*choices)]

    mean, sigma, reference = (np.array(column) for column in zip(*rows, strict=True))
    return Node(
        draft.name,
        tuple(draft.states),
        tuple(draft.parents),
        draft.gate,
        mean,
        sigma,
        reference,
        draft.traits,
    )


def _condition(
    draft: NodeDraft, given: dict[str, str], states: StateIndex
) -> tuple[tuple[str, str], ...]:
    for parent, state in given.items():
        if parent not in draft.parents:
            raise NetworkError(
                f"{quoted(parent)} is not a parent. {suggestion(parent, draft.parents)}"
            )
        if state not in states[parent]:
            raise NetworkError(
                f"the parent {quoted(parent)} has no state {quoted(state)}. {suggestion(state, states[parent])}"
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


def _estimates(
    draft: NodeDraft, row: RowDraft, states: Mapping[str, int]
) -> tuple[Estimate | None, ...]:
    for state, estimate in row.p.items():
        if state not in states:
            raise NetworkError(f"unknown state {quoted(state)}. {suggestion(state, states)}")
        if (estimate.sigma or estimate.ess) and estimate.mean in (0, 1):
            warnings.warn(
                f"{draft.place(row)}: {quoted(state)} has a mean of exactly {estimate.mean:g}, which never "
                "moves, whatever its uncertainty. To let it learn, keep it off 0 and 1, as in 0.5/41 for 0/40",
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
