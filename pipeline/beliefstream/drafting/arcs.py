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
    """Return the network with an arc from `parent` to `child`.

    A table repeats its rows for each state of the parent. A gate gains a weak cause, whose state at
    position `off` has no effect.
    """
    node = network[child]
    count = len(network[parent].states)
    old: tuple[np.ndarray, ...] = node.mean, node.sigma, node.reference
    if node.gate is None:
        mean, sigma, reference = (np.repeat(array, count, axis=0) for array in old)
    else:
        added = zip(old, _rows_of_a_cause(node, count, off), strict=True)
        # The new rows go before the leak, which stays last.
        mean, sigma, reference = (
            np.concatenate([array[:-1], rows, array[-1:]]) for array, rows in added
        )
    changed = {
        child: replace(
            node, parents=(*node.parents, parent), mean=mean, sigma=sigma, reference=reference
        )
    }
    # The network's own `blank` applies only to leaves. The parent is no longer one, so it needs a
    # `blank` of its own.
    source = network[parent]
    if (
        network.blank == Blanks.INFORMATIVE
        and source in findings_of(network)
        and not source.traits.blank
    ):
        traits = replace(source.traits, blank=Blank(informative=True))
        changed[parent] = replace(source, traits=traits)
    return replace(network, nodes=tuple(changed.get(node.name, node) for node in network.nodes))


def _rows_of_a_cause(gate: Node, count: int, off: int) -> tuple[np.ndarray, ...]:
    """Return the means, σs and reference states for a new cause that has `count` states."""
    assert gate.gate
    neutral = neutral_grade(gate.gate, len(gate.states))
    share = _NEW_CAUSE / (len(gate.states) - 1)
    is_free = np.outer(np.arange(count) != off, np.arange(len(gate.states)) != neutral)
    mean = is_free * share
    mean[:, neutral] = 1 - mean.sum(axis=1)
    return mean, is_free * sigma_from_experience(share, _NEW_CAUSE_ESS), np.full(count, neutral)


def example_of(learned: Network, child: str) -> str:
    """Say in a sentence where the child's last parent makes the clearest difference."""
    node = learned[child]
    parent = learned[node.parents[-1]]
    if node.gate:
        return _example_in_gate(node, parent)
    return _example_in_table(learned, node, parent)


def _example_in_gate(gate: Node, cause: Node) -> str:
    """Describe the cause's state whose strength is the most σs above zero."""
    assert gate.gate
    neutral = neutral_grade(gate.gate, len(gate.states))
    rows = slice(-len(cause.states) - 1, -1)
    strengths = 1 - gate.mean[rows, neutral]
    strongest = int(np.argmax(strengths / (np.linalg.norm(gate.sigma[rows], axis=1) + 1e-12)))
    return (
        f"{cause.name}={cause.states[strongest]} alone takes {gate.name} "
        f"out of {gate.states[neutral]} in {_percent(strengths[strongest])} of cases"
    )


def _example_in_table(learned: Network, node: Node, parent: Node) -> str:
    """Describe the two states of the parent whose intervals of two σs lie farthest apart."""
    # The axes are the other parents' states, the new parent's state, and the child's state.
    shape = -1, len(parent.states), len(node.states)
    mean = node.mean.reshape(shape)
    sigma = node.sigma.reshape(shape)
    lower = mean - 2 * sigma
    upper = mean + 2 * sigma
    gaps = np.where(sigma.any(axis=1), lower.max(axis=1) - upper.min(axis=1), -np.inf)
    row, state = np.unravel_index(gaps.argmax(), gaps.shape)
    high = lower[row, :, state].argmax()
    low = upper[row, :, state].argmin()
    if high == low:
        high = mean[row, :, state].argmax()
        low = mean[row, :, state].argmin()

    ends = (
        f"{_percent(mean[row, end, state])} of cases with {parent.name}={parent.states[end]}"
        for end in (high, low)
    )
    sentence = f"{node.name} is {node.states[state]} in {', and in '.join(ends)}"
    *others, _ = learned.given(node, int(row) * len(parent.states)).items()
    if not others:
        return sentence
    given = ", ".join(f"{name}={value}" for name, value in others)
    return f"given {given}: {sentence}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if 0.05 <= share <= 0.95 else f"{share:.1%}"
