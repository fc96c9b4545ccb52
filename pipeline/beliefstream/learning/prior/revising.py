"""Moves a learned model to a corrected prior, and keeps its sufficient statistics."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.common.errors import listing, quoted
from beliefstream.common.options import Rule, Trust
from beliefstream.learning.prior.counts import MOST_COUNTED, StickBreaking
from beliefstream.learning.prior.reviewing import as_stated, with_stats
from beliefstream.learning.prior.sufficient_stats import (
    PriorLedger,
    SufficientStats,
    expert_of,
    starting_parameters,
)
from beliefstream.learning.rules.row import rows_of
from beliefstream.network.blanks import folded, unfolded
from beliefstream.network.model import Floats, Network, Node


class Revision(NamedTuple):
    """The revised model, with a note for each node whose cases could not all be kept."""

    network: Network
    notes: dict[str, str]


def revised(old_prior: Network, learned: Network, new_prior: Network, rule: Rule) -> Revision:
    """The model `learned`, which began as `old_prior`, as if it had begun as `new_prior`."""
    old = unfolded(learned)
    new = expert_of(unfolded(new_prior), unfolded(new_prior))
    ledger = PriorLedger(old, unfolded(old_prior), rule)
    mean, sigma = starting_parameters(old, rule)
    seen = ledger.seen(mean, sigma, closely=True)
    notes = {name: "was removed" for name in old.index if name not in new.index}

    # A node with the same layout keeps its counts as they are. Any other's are matched by name.
    sticks = StickBreaking(rows_of(new))
    old_cases = old.by_node(ledger.sticks.by_state(seen.counts, mean))
    new_cases = np.zeros(sticks.size)
    same_layout: list[Node] = []
    for node, out in zip(new.nodes, new.by_node(new_cases), strict=True):
        if node.name not in old.index:
            continue
        if _has_same_layout(old, new, node.name):
            same_layout.append(node)
            continue
        remarks = _carry_cases(old, new, node, old_cases[old.index[node.name]], out)
        if remarks:
            notes[node.name] = ", and ".join(remarks)
    counts = sticks.from_states(new_cases)
    for node in same_layout:
        counts[_entries(new, node)] = seen.counts[_entries(old, node)]
    statistics = SufficientStats(sticks, counts)
    result = unfolded(with_stats(new, statistics, rule, learned.weight_learned))

    unchanged = {node.name: _equal_rows(ledger.expert[node.name], node) for node in same_layout}
    too_sure = _nodes_too_sure_to_count(old, ledger)
    for node in new.nodes:
        is_unchanged = node.name in unchanged and unchanged[node.name].all()
        if node.name not in old.index or is_unchanged:
            continue
        if node.name in too_sure:
            notes[node.name] = "had rows too sure to count their cases, which start from the prior"
        if node.traits.frozen and seen.counts[_entries(old, node)].any():
            notes[node.name] = "is frozen, so its changed rows stay at the prior"

    before = old
    if old.trust == Trust.LEARNED and new.trust == Trust.STATED:
        before = unfolded(as_stated(old, rule))
    return Revision(folded(_keep_unchanged(result, before, new, unchanged)), notes)


def _nodes_too_sure_to_count(network: Network, ledger: PriorLedger) -> set[str]:
    """The nodes with a row whose prior is so sure that rounding has lost its cases."""
    is_too_sure = np.zeros(ledger.sticks.size)
    is_too_sure[ledger.sticks.references] = (
        ledger.sticks.sample_sizes(ledger.effective_prior) >= MOST_COUNTED
    )
    parts = zip(network.nodes, network.by_node(is_too_sure), strict=True)
    return {node.name for node, part in parts if part.any()}


def _keep_unchanged(
    result: Network, before: Network, new_prior: Network, unchanged: dict[str, NDArray[np.bool_]]
) -> Network:
    """Copy the rows whose prior is `unchanged` from `before`, so that they keep their last bits.

    Under learned trust a change in one row can move all others, so only frozen nodes are copied.
    """
    if new_prior.trust == Trust.STATED:
        for name, rows in unchanged.items():
            result[name].mean[rows] = before[name].mean[rows]
            result[name].sigma[rows] = before[name].sigma[rows]
        return result
    kept = {
        name for name, rows in unchanged.items() if new_prior[name].traits.frozen and rows.all()
    }
    nodes = (
        replace(before[node.name], traits=node.traits) if node.name in kept else node
        for node in result.nodes
    )
    return replace(result, nodes=tuple(nodes))


def _entries(network: Network, node: Node) -> slice:
    """Where a node's parameters are among the network's flat ones."""
    position = network.index[node.name]
    return slice(network.starts[position], network.starts[position + 1])


def _has_same_layout(old: Network, new: Network, name: str) -> bool:
    """Whether a node has the same rows, states and free parameters in both networks."""

    def layout(network: Network) -> tuple[object, ...]:
        node = network[name]
        parents = [(parent, network[parent].states) for parent in node.parents]
        return node.states, node.gate, parents, node.reference.tobytes(), (node.sigma > 0).tobytes()

    return layout(old) == layout(new)


def _equal_rows(old: Node, new: Node) -> NDArray[np.bool_]:
    return np.asarray(((old.mean == new.mean) & (old.sigma == new.sigma)).all(axis=1))


def _carry_cases(old: Network, new: Network, node: Node, cases: Floats, out: Floats) -> list[str]:
    """Add the `cases` of each old row and state to the new one of the same name in `out`.

    Return remarks on the cases that could not be carried over.
    """
    before = old[node.name]
    added = [parent for parent in node.parents if parent not in before.parents]
    if before.gate != node.gate:
        return ["starts from its prior, as its `gate` changed"]
    if added and not node.gate:
        return [f"starts from its prior, as its cases were not counted by {listing(added)}"]

    remarks = []
    if added:
        remarks.append(f"keeps its leak's cases, which include whatever {listing(added)} caused")
    gone = [state for state in before.states if state not in node.states]
    if gone:
        remarks.append(f"loses the cases of {listing(gone)}")
    new_rows = {frozenset(given.items()): row for row, given in enumerate(new.conditions(node))}
    # A state that was fixed above 0 had cases that nothing counted.
    is_fixed = (before.sigma == 0) & (before.mean > 0)
    is_fixed[np.arange(len(is_fixed)), before.reference] = False
    # Put the old columns into the new order. A new state gets the column of zeros that is appended.
    columns = [
        before.states.index(state) if state in before.states else -1 for state in node.states
    ]
    cases = np.pad(cases, ((0, 0), (0, 1)))[:, columns]
    is_fixed = np.pad(is_fixed, ((0, 0), (0, 1)))[:, columns]
    learns = node.sigma > 0
    learns[np.arange(len(learns)), node.reference] = learns.any(axis=1)

    dropped = dict[str, None]()
    freed = 0
    for row, given in enumerate(old.conditions(before)):
        # A table's rows merge where it has lost a parent.
        condition = frozenset(
            (parent, given[parent]) for parent in given if node.gate or parent in node.parents
        )
        new_row = new_rows.get(condition)
        if new_row is not None and (is_fixed[row] & learns[new_row]).any():
            freed += 1
        elif new_row is not None:
            out[new_row] += cases[row] * learns[new_row]
        elif cases[row].any():
            for parent, state in given.items():
                if parent not in node.parents or state not in new[parent].states:
                    dropped[f"{parent}={state}"] = None
    if dropped:
        remarks.append(f"loses the rows given {listing(list(dropped))}")
    if freed:
        remarks.append(
            f"starts {freed} of its rows from the prior, as a fixed state's cases were not counted"
        )
    return remarks


def describe(notes: dict[str, str]) -> list[str]:
    """A revision's notes as sentences, each of which starts with its node's name."""
    return [f"{quoted(name)} {note}" for name, note in notes.items()]
