"""What the writers of other tools' networks share, above all the warnings of what a format cannot
hold.
"""

import math
import warnings
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import fields, replace

import numpy as np

from beliefstream.common.errors import BeliefstreamError, BeliefstreamWarning, listing, quoted
from beliefstream.common.options import Trust
from beliefstream.io.networks.importing import MAX_IMPLIED_ENTRIES, warn_of_nodes
from beliefstream.network.estimates import sigma_from_experience
from beliefstream.network.model import Network, Node, Traits
from beliefstream.network.rows import equivalent_sample_size

_KEEP_NATIVE = "Save as .yaml too, to go on learning from exactly here"


def joined(numbers: Iterable[float]) -> str:
    return " ".join(repr(float(number)) for number in numbers)


def warn_of_lost_sigmas(network: Network, target: str) -> None:
    if any(node.sigma.any() for node in network.nodes):
        warnings.warn(
            f"{target} cannot hold σ, only the means. {_KEEP_NATIVE}",
            BeliefstreamWarning,
            stacklevel=2,
        )


def warn_of_lost_traits(network: Network, target: str, kept: Collection[str]) -> None:
    declared = {
        trait.name
        for trait in fields(Traits)
        if any(getattr(node.traits, trait.name) != trait.default for node in network.nodes)
    }
    declared |= {key for key in ("targets", "window", "fleet") if getattr(network, key)}
    declared |= {"blank"} if network.recorders else set()
    declared |= {"trust"} if network.trust == Trust.LEARNED else set()
    lost = sorted(declared.difference(kept))
    if lost:
        warnings.warn(
            f"the {target} file leaves out {listing(lost)}. Save as .yaml too, to keep them",
            BeliefstreamWarning,
            stacklevel=2,
        )


def counts_of(node: Node) -> list[float | None]:
    """The experience of each row, or None where it is fixed."""
    return [
        equivalent_sample_size(*row)
        for row in zip(node.mean.tolist(), node.sigma.tolist(), strict=True)
    ]


def warn_of_merged_sigmas(nodes: Iterable[Node], target: str) -> None:
    """Name the nodes whose σs one count for each row does not give back."""

    def fits(node: Node) -> bool:
        rows = zip(
            node.mean.tolist(),
            node.sigma.tolist(),
            node.reference.tolist(),
            counts_of(node),
            strict=True,
        )
        return all(
            math.isclose(sigma[state], sigma_from_experience(value, count or 1), rel_tol=1e-6)
            for mean, sigma, reference, count in rows
            for state, value in enumerate(mean)
            if state != reference
        )

    warn_of_nodes(
        [node.name for node in nodes if not fits(node)],
        f"{target} holds one count for each row, which only comes near their σs. {_KEEP_NATIVE}",
    )


def without_gates(network: Network, target: str) -> Network:
    require_tables_of_gates(network, target)
    nodes = tuple(_as_table(network, node) if node.gate else node for node in network.nodes)
    warn_of_nodes(
        [node.name for node in network.nodes if node.gate],
        f"{target} has no gates, so they are written as full tables, without σ. "
        ".xdsl, .pgmx and .yaml keep gates",
    )
    return replace(network, nodes=nodes)


def require_tables_of_gates(network: Network, target: str) -> None:
    for node in network.nodes:
        if (
            node.gate
            and math.prod(len(network[it].states) for it in (node.name, *node.parents))
            > MAX_IMPLIED_ENTRIES
        ):
            raise BeliefstreamError(
                f"node {quoted(node.name)}: {target} has no gates, and the table of this one "
                f"would have over {MAX_IMPLIED_ENTRIES:,} entries. "
                "Write .xdsl, .pgmx or .yaml, which keep gates"
            )


def _as_table(network: Network, node: Node) -> Node:
    """Eq. 36 and 38, as a chain of pairwise maxima, so that nothing is subtracted."""
    sizes = [len(network[cause].states) for cause in node.parents]
    grades = len(node.states)
    order = slice(None, None, 1 if node.gate == "max" else -1)
    *links, table = np.split(node.mean[:, order], np.cumsum(sizes, dtype=np.int64))
    for link in links:
        below = np.zeros_like(table)
        below[:, 1:] = table.cumsum(axis=1)[:, :-1]
        table = (table[:, None] * link.cumsum(axis=1) + below[:, None] * link).reshape(-1, grades)
    mean = np.minimum(table[:, order], 1.0)
    return replace(
        node, gate=None, mean=mean, sigma=np.zeros_like(mean), reference=mean.argmax(axis=1)
    )


def layout(network: Network) -> dict[str, tuple[int, int]]:
    """A place on the screen for each node, below its parents."""
    depth: dict[str, int] = {}
    filled: Counter[int] = Counter()
    places = {}
    for node in network.parents_first():
        level = depth[node.name] = max((depth[parent] + 1 for parent in node.parents), default=0)
        places[node.name] = 40 + 170 * filled[level], 40 + 120 * level
        filled[level] += 1
    return places
