"""Finds hidden nodes with states that no child tells apart.

Every case moves the rows of such states in the same way, so learning never separates them.
"""

from collections.abc import Iterable

import numpy as np

from beliefstream.network.model import Floats, Network, Node

_DIGITS = 9


def nodes_with_alike_states(network: Network, hidden: Iterable[Node]) -> tuple[str, ...]:
    """The names of the `hidden` nodes that have such states, and a child that can learn."""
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
    axis = child.parents.index(parent.name)
    if child.gate:
        return child.mean[sum(sizes[:axis]) : sum(sizes[: axis + 1])]
    return np.moveaxis(child.mean.reshape(*sizes, -1), axis, 0).reshape(sizes[axis], -1)
