"""What a blank in a finished case means.

An informative blank needs no new inference. Its node gets a child, a recorder, which each finished case
observes as blank or recorded. Users see a network with its recorders set aside, and the engine one that is
`unfolded`, where they are the last nodes.
"""

import math
from dataclasses import replace

import numpy as np

from beliefstream.common.errors import NetworkError, quoted, suggestion
from beliefstream.common.options import Blanks
from beliefstream.network.estimates import sigma_from_experience
from beliefstream.network.model import Blank, Network, Node, Traits

RECORDER_STATES = ("blank", "recorded")
# A recorder starts uniform, and worth this many cases.
_RECORDER_ESS = 2.0
_MOST_RECORDER_ROWS = 100_000


def recorder_name(name: str) -> str:
    return f"{name} (recorded)"


def recorder_traits(name: str, window: float | None) -> Traits:
    return Traits(observable=False, window=window, records=name)


def unfolded(network: Network) -> Network:
    return (
        replace(network, nodes=network.nodes + network.recorders, recorders=())
        if network.recorders
        else network
    )


def folded(network: Network) -> Network:
    recorders = tuple(node for node in network.nodes if node.traits.records)
    return (
        replace(network, nodes=network.nodes[: -len(recorders)], recorders=recorders)
        if recorders
        else network
    )


def findings_of(network: Network) -> list[Node]:
    """The leaves that are no target and can be observed: those that the network's own `blank` is about."""
    others = {
        parent for node in network.nodes for parent in node.parents if not node.traits.records
    }
    others.update(network.targets)
    return [node for node in network.nodes if node.name not in others and node.traits.observable]


def with_blanks(network: Network, blank: Blanks | str | None = None) -> Network:
    """The network with a recorder for each informative blank. `blank` replaces its own, but not a node's."""
    if blank is not None and blank not in tuple(Blanks):
        raise NetworkError(
            f"unknown kind of blank {quoted(blank)}. {suggestion(blank, [it.value for it in Blanks])}"
        )
    network = replace(network, blank=Blanks(blank or network.blank))
    by_default = (
        {node.name for node in findings_of(network)}
        if network.blank == Blanks.INFORMATIVE
        else set()
    )
    kept = {recorder.parents: recorder for recorder in network.recorders}
    recorders = []
    for node in network.nodes:
        meaning = node.traits.blank or Blank(informative=node.name in by_default)
        if meaning.informative:
            parents = (node.name, *meaning.given)
            recorders.append(kept.get(parents) or new_recorder(network, parents))
    return replace(network, recorders=tuple(recorders))


def new_recorder(network: Network, parents: tuple[str, ...]) -> Node:
    node = network[parents[0]]
    name = recorder_name(parents[0])
    rows = math.prod(len(network[parent].states) for parent in parents)
    if name in network.index:
        raise NetworkError(
            f"the name {quoted(name)} is needed for the blanks of {quoted(node.name)}. Rename that node"
        )
    if rows > _MOST_RECORDER_ROWS:
        raise NetworkError(
            f"node {quoted(node.name)}: its blanks would need {rows:,} rows, and the limit is "
            f"{_MOST_RECORDER_ROWS:,}. Name fewer nodes in `given`"
        )
    sigma = np.tile([0.0, sigma_from_experience(0.5, _RECORDER_ESS)], (rows, 1))
    traits = recorder_traits(node.name, node.traits.window)
    return Node(
        name,
        RECORDER_STATES,
        parents,
        None,
        np.full((rows, 2), 0.5),
        sigma,
        np.zeros(rows, np.int64),
        traits,
    )


def without_blanks(network: Network) -> Network:
    """The same arrays, as a network in which a case says all that it means: recorders are nodes like any other."""
    nodes = (
        replace(node, traits=replace(node.traits, blank=None, records=None))
        for node in unfolded(network).nodes
    )
    return replace(network, nodes=tuple(nodes), recorders=(), blank=Blanks.UNKNOWN)
