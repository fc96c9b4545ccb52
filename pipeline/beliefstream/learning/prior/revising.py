"""Carries what the cases added over to a corrected prior."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from beliefstream.common.errors import listing, quoted
from beliefstream.common.options import Rule, Trust
from beliefstream.learning.prior.counts import MOST_COUNTED, StickBreaking
from beliefstream.learning.prior.reviewing import as_stated, with_experience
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
    """The revised model, and for each node whose cases could not all be kept as they were, what became of them."""

    network: Network
    notes: dict[str, str]


def revised(old_prior: Network, learned: Network, new_prior: Network, rule: Rule) -> Revision:
    """`learned` began as `old_prior`. Give the model as if it had begun as `new_prior`."""
    old = unfolded(learned)
    new = expert_of(unfolded(new_prior), unfolded(new_prior))
    ledger = PriorLedger(old, unfolded(old_prior), rule)
    (mean, sigma) = starting_parameters(old, rule)
    seen = ledger.seen(mean, sigma, closely=True)
    sticks = StickBreaking(rows_of(new))
    of_states = old.by_node(ledger.sticks.by_state(seen.counts, mean))
    carried = np.zeros(sticks.size)
    notes = {name: "was removed" for name in old.index if name not in new.index}
    uncounted = np.zeros(len(mean))
    uncounted[ledger.sticks.references] = ledger.sticks.experience(ledger.held) >= MOST_COUNTED
    too_sure = {
        node.name
        for node, part in zip(old.nodes, old.by_node(uncounted), strict=True)
        if part.any()
    }

    alike: list[Node] = []
    for node, out in zip(new.nodes, new.by_node(carried), strict=True):
        if node.name not in old.index:
            continue
        if _has_same_rows(old, new, node.name):
            alike.append(node)
        elif remarks := _carry(old, new, node, of_states[old.index[node.name]], out):
            notes[node.name] = ", and ".join(remarks)
    counts = sticks.from_states(carried)
    for node in alike:
        counts[_entries(new, node)] = seen.counts[_entries(old, node)]

    result = unfolded(
        with_experience(new, SufficientStats(sticks, counts), rule, learned.weight_learned)
    )
    before = (
        unfolded(as_stated(old, rule))
        if (old.trust, new.trust) == (Trust.LEARNED, Trust.STATED)
        else old
    )
    untouched = {node.name: _same_rows(ledger.expert[node.name], node) for node in alike}
    for node in new.nodes:
        if node.name in old.index and not untouched.get(node.name, np.zeros(1)).all():
            if node.name in too_sure:
                notes[node.name] = (
                    "had rows too sure to count their cases, which start from the prior"
                )
            if node.traits.frozen and seen.counts[_entries(old, node)].any():
                notes[node.name] = "is frozen, so its changed rows stay at the prior"
    if new.trust == Trust.STATED:
        # Rows whose prior is as it was need no arithmetic, so they keep their last bits.
        for name, rows in untouched.items():
            result[name].mean[rows], result[name].sigma[rows] = (
                before[name].mean[rows],
                before[name].sigma[rows],
            )
    else:
        frozen = {
            name for name, rows in untouched.items() if new[name].traits.frozen and rows.all()
        }
        nodes = (
            replace(before[it.name], traits=it.traits) if it.name in frozen else it
            for it in result.nodes
        )
        result = replace(result, nodes=tuple(nodes))
    return Revision(folded(result), notes)


def _entries(network: Network, node: Node) -> slice:
    return slice(*network.starts[network.index[node.name] :][:2])


def _has_same_rows(old: Network, new: Network, name: str) -> bool:
    def layout(network: Network) -> tuple[object, ...]:
        node = network[name]
        parents = [(parent, network[parent].states) for parent in node.parents]
        return node.states, node.gate, parents, node.reference.tobytes(), (node.sigma > 0).tobytes()

    return layout(old) == layout(new)


def _same_rows(old: Node, new: Node) -> np.ndarray:
    return np.asarray(((old.mean == new.mean) & (old.sigma == new.sigma)).all(axis=1))


def _carry(old: Network, new: Network, node: Node, cases: Floats, out: Floats) -> list[str]:
    """Add the `cases` of each old row and state to `out`, by their names. Say what is left behind."""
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
    places = {frozenset(given.items()): row for row, given in enumerate(new.conditions(node))}
    columns = [
        before.states.index(state) if state in before.states else -1 for state in node.states
    ]
    # A state that was fixed above 0 had cases that nothing counted.
    is_fixed = (before.sigma == 0) & (before.mean > 0)
    is_fixed[np.arange(len(is_fixed)), before.reference] = False
    cases, is_fixed = (np.pad(it, ((0, 0), (0, 1)))[:, columns] for it in (cases, is_fixed))
    learns = node.sigma > 0
    learns[np.arange(len(learns)), node.reference] = learns.any(axis=1)
    dropped = dict[str, None]()
    freed = 0
    for row, given in enumerate(old.conditions(before)):
        # A table's rows merge where it has lost a parent.
        place = places.get(
            frozenset(it for it in given.items() if node.gate or it[0] in node.parents)
        )
        if place is not None and (is_fixed[row] & learns[place]).any():
            freed += 1
        elif place is not None:
            out[place] += cases[row] * learns[place]
        elif cases[row].any():
            lost = (
                it
                for it in given.items()
                if it[0] not in node.parents or it[1] not in new[it[0]].states
            )
            dropped |= dict.fromkeys(f"{parent}={state}" for parent, state in lost)
    if dropped:
        remarks.append(f"loses the rows given {listing(list(dropped))}")
    if freed:
        remarks.append(
            f"starts {freed} of its rows from the prior, as a fixed state's cases were not counted"
        )
    return remarks


def describe(notes: dict[str, str]) -> list[str]:
    return [f"{quoted(name)} {note}" for name, note in notes.items()]
