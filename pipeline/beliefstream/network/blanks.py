"""Models what a blank (a missing value) in a finished case means.

A blank is informative if the chance of it depends on the node's state. That needs no new inference.
The node gets a child, its recorder, which each finished case observes as blank or recorded.

Users see a `folded` network, whose recorders are set aside in `Network.recorders`. The engine sees
an `unfolded` one, in which they are the last nodes.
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
    """The name of the recorder of the node `name`."""
    return f"{name} (recorded)"


def recorder_traits(name: str, window: float | None) -> Traits:
    """The traits of the recorder of the node `name`."""
    return Traits(observable=False, window=window, records=name)


def unfolded(network: Network) -> Network:
    """The network with its recorders appended to its nodes, as the engine needs it."""
    if not network.recorders:
        return network
    return replace(network, nodes=network.nodes + network.recorders, recorders=())


def folded(network: Network) -> Network:
    """The network with its recorders set aside again. It undoes `unfolded`."""
    recorders = tuple(node for node in network.nodes if node.traits.records)
    if not recorders:
        return network
    return replace(network, nodes=network.nodes[: -len(recorders)], recorders=recorders)


def findings_of(network: Network) -> list[Node]:
    """The observable leaves that are no target. The network's own `blank` applies to these."""
    excluded = set(network.targets)
    for node in network.nodes:
        if not node.traits.records:  # a leaf stays a leaf when it gets a recorder
            excluded.update(node.parents)
    return [node for node in network.nodes if node.name not in excluded and node.traits.observable]


def with_blanks(network: Network, blank: Blanks | str | None = None) -> Network:
    """The network with a recorder for each informative blank, and with no other recorder.

    `blank` replaces the network's own setting, but not a node's. A recorder that is still needed
    keeps what it has learned.
    """
    if blank is not None and blank not in tuple(Blanks):
        kinds = [kind.value for kind in Blanks]
        raise NetworkError(f"unknown kind of blank {quoted(blank)}. {suggestion(blank, kinds)}")
    network = replace(network, blank=Blanks(blank or network.blank))
    informative_by_default: set[str] = set()
    if network.blank == Blanks.INFORMATIVE:
        informative_by_default = {node.name for node in findings_of(network)}
    existing = {recorder.parents: recorder for recorder in network.recorders}
    recorders = []
    for node in network.nodes:
        meaning = node.traits.blank or Blank(informative=node.name in informative_by_default)
        if meaning.informative:
            parents = (node.name, *meaning.given)
            recorders.append(existing.get(parents) or new_recorder(network, parents))
    return replace(network, recorders=tuple(recorders))


def new_recorder(network: Network, parents: tuple[str, ...]) -> Node:
    """A uniform recorder for the first of `parents`. The others are those of `Blank.given`."""
    node = network[parents[0]]
    name = recorder_name(parents[0])
    rows = math.prod(len(network[parent].states) for parent in parents)
    if name in network.index:
        raise NetworkError(
            f"the name {quoted(name)} is needed for the blanks of {quoted(node.name)}. "
            "Rename that node"
        )
    if rows > _MOST_RECORDER_ROWS:
        raise NetworkError(
            f"node {quoted(node.name)}: its blanks would need {rows:,} rows, and the limit is "
            f"{_MOST_RECORDER_ROWS:,}. Name fewer nodes in `given`"
        )
    sigma = np.tile([0.0, sigma_from_experience(0.5, _RECORDER_ESS)], (rows, 1))
    return Node(
        name=name,
        states=RECORDER_STATES,
        parents=parents,
        gate=None,
        mean=np.full((rows, 2), 0.5),
        sigma=sigma,
        reference=np.zeros(rows, np.int64),
        traits=recorder_traits(node.name, node.traits.window),
    )


def without_blanks(network: Network) -> Network:
    """The same parameters, as a network in which a blank means nothing.

    The recorders become ordinary nodes, so a case has to state their values itself.
    """
    nodes = (
        replace(node, traits=replace(node.traits, blank=None, records=None))
        for node in unfolded(network).nodes
    )
    return replace(network, nodes=tuple(nodes), recorders=(), blank=Blanks.UNKNOWN)
