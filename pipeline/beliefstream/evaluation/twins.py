"""States of a hidden node that no child tells apart. Each case moves their rows alike, so they stay so for ever."""

from collections.abc import Iterable

import numpy as np

from beliefstream.network.model import Floats, Network, Node

_DIGITS = 9


def has_alike_states(network: Network, hidden: Iterable[Node]) -> tuple[str, ...]:
    """The names of the hidden nodes that have such states, and children that could learn to part them."""
    children: dict[str, list[Node]] = {}
    for node in network.nodes:
        for parent in node.parents:
            children.setdefault(parent, []).append(node)
    names = []
    for node in hidden:
        below = [child for child in children.get(node.name, ()) if not child.traits.records]
        if any(child.sigma.any() and not child.traits.frozen for child in below):
            rows = np.hstack([_by_state(network, child, node) for child in below]).round(_DIGITS)
            if len(np.unique(rows, axis=0)) < len(rows):
                names.append(node.name)
    return tuple(names)


def _by_state(network: Network, child: Node, parent: Node) -> Floats:
    """The child's means, with a line for each state of the parent."""
    sizes = [len(network[name].states) for name in child.parents]
    at = child.parents.index(parent.name)
    if child.gate:
        return child.mean[sum(sizes[:at]) : sum(sizes[: at + 1])]
    return np.moveaxis(child.mean.reshape(*sizes, -1), at, 0).reshape(sizes[at], -1)
