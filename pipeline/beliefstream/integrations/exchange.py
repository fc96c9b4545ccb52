"""What the conversions to and from other libraries' objects share.

Those objects hold means, and hardly any gates. So each carries the network's own file as a note, from which a
node is taken back whole for as long as the object still agrees with it.
"""

import json
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from beliefstream.common.errors import BeliefstreamError, BeliefstreamWarning, NetworkError, quoted
from beliefstream.common.options import DEFAULT_ESS
from beliefstream.io.networks.exporting import _as_table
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


def note_of(network: Network) -> str:
    return json.dumps(network_to_dict(network))


def table_of(network: Network, node: Node, library: str) -> Floats:
    """A row for each configuration of the parents, the last varying fastest."""
    if node.gate and not _has_small_table(network, node):
        raise BeliefstreamError(
            f"node {quoted(node.name)}: {library} has no such gate, and its table would have over "
            f"{MAX_IMPLIED_ENTRIES:,} entries. Give it fewer causes, or join some of them in a gate of their own"
        )
    return (_as_table(network, node) if node.gate else node).mean


def noisy_or_of(network: Network, node: Node, on: int) -> tuple[list[float], float] | None:
    """The causes' strengths and the leak, if the node and its causes have two states and only state `on` acts."""
    is_binary = all(len(network[name].states) == 2 for name in (node.name, *node.parents))
    if not (node.parents and is_binary and node.gate == ("max" if on else "min")):
        return None
    links = node.mean[:-1, on].reshape(-1, 2)
    return None if links[:, 1 - on].any() else (links[:, on].tolist(), float(node.mean[-1, on]))


def warn_of_differences(network: Network, expanded: Sequence[str], library: str) -> None:
    warn_of_nodes(expanded, f"{library} has no such gates, so they are full tables there")
    telling = [
        it.name for it in network.nodes if it.traits.blank and it.traits.blank.state is not None
    ]
    telling += [it.parents[0] for it in network.recorders]
    warn_of_nodes(
        telling,
        f"their blanks say nothing in {library}, so its posteriors differ on finished cases",
    )


def fill_with_table(draft: NodeDraft, parents: Sequence[NodeDraft], table: Floats) -> None:
    fill_table(draft, parents, list(map(repr, table.ravel().tolist())))


def fill_with_noisy_or(
    draft: NodeDraft, parents: Sequence[NodeDraft], strengths: Sequence[float], leak: float, on: int
) -> None:
    draft.gate, states = "max" if on else "min", [draft.states[on], draft.states[1 - on]]
    givens = [{parent.name: parent.states[on]} for parent in parents]
    for given, chance in zip([*givens, {}], [*strengths, leak], strict=True):
        add_row(draft, given, [repr(float(chance)), repr(1 - float(chance))], states)


def network_from(
    name: str, drafts: Sequence[NodeDraft], note: str | None, ess: float | None, floor: float | None
) -> Network:
    """`ess` stands behind the numbers of which the note knows nothing."""
    ess = DEFAULT_ESS if ess is None else ess
    if not note:
        return assemble(name, drafts, ess, floor=floor)
    found = assemble(name, drafts, ess)
    try:
        document = json.loads(note)
        noted = network_from_dict(document)
    except (NetworkError, ValueError) as error:
        message = f"ignoring the model's {NOTE!r} note, and so its gates and counts, as it is damaged: {error}"
        warnings.warn(message, BeliefstreamWarning, stacklevel=3)
        return assemble(name, drafts, ess, floor=floor)
    kept = {
        it["name"]: it for it in document["nodes"] if _is_unchanged(noted, found, noted[it["name"]])
    }
    warn_of_nodes(
        [it.name for it in found.nodes if it.name in noted.index and it.name not in kept],
        f"changed since the conversion, so only the new numbers are taken, each row worth {ess:g} cases",
    )
    nodes: list[dict[str, Any]] = [
        kept.get(it["name"], it) for it in network_to_dict(found)["nodes"]
    ]
    nodes.sort(key=lambda it: noted.index.get(it["name"], len(noted.nodes)))
    targets = [it for it in noted.targets if it in found.index]
    return network_from_dict(
        document | {"name": name, "nodes": nodes, "targets": targets}, ess, floor
    )


def _is_unchanged(noted: Network, found: Network, old: Node) -> bool:
    family = old.name, *old.parents, *(old.traits.blank or Blank()).given
    if any(name not in found.index or found[name].states != noted[name].states for name in family):
        return False
    new = found[old.name]
    if new.gate is None and old.gate and _has_small_table(noted, old):
        old = _as_table(noted, old)
    return (new.parents, new.gate) == (old.parents, old.gate) and np.allclose(
        new.mean, old.mean, 1e-9, 1e-12
    )


def _has_small_table(network: Network, node: Node) -> bool:
    return (
        math.prod(len(network[name].states) for name in (node.name, *node.parents))
        <= MAX_IMPLIED_ENTRIES
    )
