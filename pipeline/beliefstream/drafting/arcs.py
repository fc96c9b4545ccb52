"""Adds an arc to a network, and says in words what was learned of it."""

from dataclasses import replace

import numpy as np

from beliefstream.common.options import Blanks
from beliefstream.network.blanks import findings_of
from beliefstream.network.estimates import sigma_from_experience
from beliefstream.network.model import Blank, Network, Node, neutral_grade

# A gate's new cause starts weak and unsure. At zero it could never learn.
_NEW_CAUSE = 0.1
_NEW_CAUSE_ESS = 2.0


def with_arc(network: Network, parent: str, child: str, off: int = 0) -> Network:
    """A table repeats its rows for each state of the parent. In a gate, the parent's state `off` has no effect."""
    node = network[child]
    count = len(network[parent].states)
    old: tuple[np.ndarray, ...] = node.mean, node.sigma, node.reference
    if node.gate is None:
        mean, sigma, reference = (np.repeat(it, count, axis=0) for it in old)
    else:
        added = zip(old, _rows_of_a_cause(node, count, off), strict=True)
        mean, sigma, reference = (np.concatenate([it[:-1], rows, it[-1:]]) for it, rows in added)
    changed = {
        child: replace(
            node, parents=(*node.parents, parent), mean=mean, sigma=sigma, reference=reference
        )
    }
    # The network's own `blank` is about leaves, and the parent is one no longer.
    if (
        network.blank == Blanks.INFORMATIVE
        and (it := network[parent]) in findings_of(network)
        and not it.traits.blank
    ):
        changed[parent] = replace(it, traits=replace(it.traits, blank=Blank(informative=True)))
    return replace(network, nodes=tuple(changed.get(it.name, it) for it in network.nodes))


def _rows_of_a_cause(gate: Node, count: int, off: int) -> tuple[np.ndarray, ...]:
    assert gate.gate
    neutral = neutral_grade(gate.gate, len(gate.states))
    share = _NEW_CAUSE / (len(gate.states) - 1)
    moves = np.outer(np.arange(count) != off, np.arange(len(gate.states)) != neutral)
    mean = moves * share
    mean[:, neutral] = 1 - mean.sum(axis=1)
    return mean, moves * sigma_from_experience(share, _NEW_CAUSE_ESS), np.full(count, neutral)


def example_of(learned: Network, child: str) -> str:
    """Where the child's last parent makes the surest difference."""
    node = learned[child]
    parent = learned[node.parents[-1]]
    if node.gate:
        neutral = neutral_grade(node.gate, len(node.states))
        rows = slice(-len(parent.states) - 1, -1)
        strengths = 1 - node.mean[rows, neutral]
        strongest = int(np.argmax(strengths / (np.linalg.norm(node.sigma[rows], axis=1) + 1e-12)))
        return (
            f"{parent.name}={parent.states[strongest]} alone takes {child} out of {node.states[neutral]} "
            f"in {_percent(strengths[strongest])} of cases"
        )
    # By the other parents' states, the new parent's state, and the child's state.
    mean, sigma = (
        it.reshape(-1, len(parent.states), len(node.states)) for it in (node.mean, node.sigma)
    )
    high = (mean - 2 * sigma).argmax(axis=1)
    low = (mean + 2 * sigma).argmin(axis=1)
    gaps = np.where(
        sigma.any(axis=1), (mean - 2 * sigma).max(axis=1) - (mean + 2 * sigma).min(axis=1), -np.inf
    )
    at = row, state = np.unravel_index(gaps.argmax(), gaps.shape)
    if high[at] == low[at]:
        high = mean.argmax(axis=1)
        low = mean.argmin(axis=1)
    *others, _ = learned.given(node, int(row) * len(parent.states)).items()
    ends = (
        f"{_percent(mean[row, it[at], state])} of cases with {parent.name}={parent.states[it[at]]}"
        for it in (high, low)
    )
    given = (
        "given " + ", ".join(f"{name}={value}" for name, value in others) + ": " if others else ""
    )
    return f"{given}{child} is {node.states[state]} in {', and in '.join(ends)}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if 0.05 <= share <= 0.95 else f"{share:.1%}"
