"""What the converters for pyAgrum and pgmpy share.

Those libraries' models hold means but no σs, and hardly any gates. So each converted model carries
the network's own file as a *note*. On the way back, a node is restored from the note if the model
still agrees with it.
"""

import json
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from beliefstream.common.errors import BeliefstreamError, BeliefstreamWarning, NetworkError, quoted
from beliefstream.common.options import DEFAULT_ESS
from beliefstream.io.networks.exporting import as_table
from beliefstream.io.networks.importing import (
    MAX_IMPLIED_ENTRIES,
    add_row,
    fill_table,
    warn_of_nodes,
)
from beliefstream.model.dicts import network_from_dict, network_to_dict
from beliefstream.network.assembly import NodeDraft, assemble
from beliefstream.network.model import Blank, Floats, Network, Node

#: The key of the note among the object's own properties.
NOTE = "beliefstream"


class NoisyOr(NamedTuple):
    """A noisy-OR: the probability that each cause, or the leak, produces the effect by itself."""

    strengths: list[float]
    leak: float


def note_of(network: Network) -> str:
    """Return the note that a converted model carries: the network's file, as JSON."""
    return json.dumps(network_to_dict(network))


def table_of(network: Network, node: Node, library: str) -> Floats:
    """Return a node's means as a full table, expanding a gate.

    It has a row for each combination of the parents' states, with the last parent varying fastest.
    `library` is named in the error for a gate that is too large.
    """
    if node.gate and not _has_small_table(network, node):
        raise BeliefstreamError(
            f"node {quoted(node.name)}: {library} has no such gate, and its table would have over "
            f"{MAX_IMPLIED_ENTRIES:,} entries. "
            "Give it fewer causes, or join some of them in a gate of their own"
        )
    return (as_table(network, node) if node.gate else node).mean


def noisy_or_of(network: Network, node: Node, on: int) -> NoisyOr | None:
    """Return the node as a noisy-OR, or None if it is not one.

    The node and its causes must have two states, of which only the one at position `on` is active.
    """
    is_binary = all(len(network[name].states) == 2 for name in (node.name, *node.parents))
    if not (node.parents and is_binary and node.gate == ("max" if on else "min")):
        return None
    links = node.mean[:-1, on].reshape(-1, 2)
    if links[:, 1 - on].any():
        return None
    return NoisyOr(strengths=links[:, on].tolist(), leak=float(node.mean[-1, on]))


def warn_of_differences(network: Network, expanded: Sequence[str], library: str) -> None:
    """Warn of what a conversion loses: the gates in `expanded`, and the meaning of blanks."""
    warn_of_nodes(expanded, f"{library} has no such gates, so they are full tables there")
    meaningful_blanks = [
        node.name
        for node in network.nodes
        if node.traits.blank and node.traits.blank.state is not None
    ]
    meaningful_blanks += [node.parents[0] for node in network.recorders]
    warn_of_nodes(
        meaningful_blanks,
        f"their blanks say nothing in {library}, so its posteriors differ on finished cases",
    )


def fill_with_table(draft: NodeDraft, parents: Sequence[NodeDraft], table: Floats) -> None:
    """Give a draft the rows of a full table."""
    fill_table(draft, parents, list(map(repr, table.ravel().tolist())))


def fill_with_noisy_or(
    draft: NodeDraft, parents: Sequence[NodeDraft], strengths: Sequence[float], leak: float, on: int
) -> None:
    """Make a draft a noisy-OR, in which each node's state at position `on` is the active one."""
    draft.gate = "max" if on else "min"
    states = [draft.states[on], draft.states[1 - on]]
    givens = [{parent.name: parent.states[on]} for parent in parents]
    for given, chance in zip([*givens, {}], [*strengths, leak], strict=True):
        add_row(draft, given, [repr(float(chance)), repr(1 - float(chance))], states)


def network_from(
    name: str, drafts: Sequence[NodeDraft], note: str | None, ess: float | None, floor: float | None
) -> Network:
    """Assemble the drafts into a network, restoring from the note each node that is unchanged.

    `ess` is the equivalent sample size of all the other nodes' numbers.
    """
    ess = DEFAULT_ESS if ess is None else ess
    if not note:
        return assemble(name, drafts, ess, floor=floor)
    found = assemble(name, drafts, ess)
    try:
        document = json.loads(note)
        noted = network_from_dict(document)
    except (NetworkError, ValueError) as error:
        message = (
            f"ignoring the model's {NOTE!r} note, and so its gates and counts, "
            f"as it is damaged: {error}"
        )
        warnings.warn(message, BeliefstreamWarning, stacklevel=3)
        return assemble(name, drafts, ess, floor=floor)
    kept = {
        entry["name"]: entry
        for entry in document["nodes"]
        if _is_unchanged(noted, found, noted[entry["name"]])
    }
    warn_of_nodes(
        [node.name for node in found.nodes if node.name in noted.index and node.name not in kept],
        "changed since the conversion, so only the new numbers are taken, "
        f"each row worth {ess:g} cases",
    )
    nodes: list[dict[str, Any]] = [
        kept.get(entry["name"], entry) for entry in network_to_dict(found)["nodes"]
    ]
    # The nodes keep their old order, and new ones come last.
    nodes.sort(key=lambda entry: noted.index.get(entry["name"], len(noted.nodes)))
    targets = [target for target in noted.targets if target in found.index]
    return network_from_dict(
        document | {"name": name, "nodes": nodes, "targets": targets}, ess, floor
    )


def _is_unchanged(noted: Network, found: Network, old: Node) -> bool:
    """Whether the node `old` of the note has the same family and means in the network `found`."""
    family = old.name, *old.parents, *(old.traits.blank or Blank()).given
    if any(name not in found.index or found[name].states != noted[name].states for name in family):
        return False
    new = found[old.name]
    if new.gate is None and old.gate and _has_small_table(noted, old):
        old = as_table(noted, old)
    if (new.parents, new.gate) != (old.parents, old.gate):
        return False
    return np.allclose(new.mean, old.mean, rtol=1e-9, atol=1e-12)


def _has_small_table(network: Network, node: Node) -> bool:
    entries = math.prod(len(network[name].states) for name in (node.name, *node.parents))
    return entries <= MAX_IMPLIED_ENTRIES
