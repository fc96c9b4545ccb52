"""Interventions, by Pearl's do operator.

Setting a node cuts the arcs into it, so its state says nothing about its causes.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from beliefstream.common.errors import CaseError, listing, quoted, suggestion
from beliefstream.network.findings import FindingReader
from beliefstream.network.model import Network, Node


def intervened(network: Network, do: Mapping[str, Any]) -> Network:
    """The network in which each node of `do` has no parents, and is certain of its state."""
    if not isinstance(do, Mapping):
        raise CaseError(
            f"`do` is {quoted(do)}. Give a map from nodes to the states that they are set to",
            "malformed",
        )
    known = [node.name for node in network.nodes if not node.traits.records]
    for name in do:
        if name not in known:
            raise CaseError(
                f"unknown node {quoted(name)} to set. {suggestion(name, known)}", "unknown_node"
            )
    nodes = (_set(node, do[node.name]) if node.name in do else node for node in network.nodes)
    return replace(network, nodes=tuple(nodes))


def _set(node: Node, value: Any) -> Node:
    state = FindingReader(node).read(value)
    if not isinstance(state, int):
        raise CaseError(
            f"node {quoted(node.name)} cannot be set to {quoted(value)}. "
            f"Give one state of {listing(node.states)}"
        )
    mean = np.eye(1, len(node.states), state)
    return replace(
        node,
        parents=(),
        gate=None,
        mean=mean,
        sigma=np.zeros_like(mean),
        reference=np.array([state]),
    )
