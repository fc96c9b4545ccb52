"""What the writers of other tools' formats share.

Above all, these are the warnings about what a format cannot hold. In them, `target` is the format's
name.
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
    """Write numbers at full precision, with spaces between them."""
    return " ".join(repr(float(number)) for number in numbers)


def warn_of_lost_sigmas(network: Network, target: str) -> None:
    """Warn that the format holds only means, if the network has any σ to lose."""
    if any(node.sigma.any() for node in network.nodes):
        warnings.warn(
            f"{target} cannot hold σ, only the means. {_KEEP_NATIVE}",
            BeliefstreamWarning,
            stacklevel=2,
        )


def warn_of_lost_traits(network: Network, target: str, kept: Collection[str]) -> None:
    """Warn of the traits and settings that the network uses, other than those that are `kept`."""
    declared = {
        trait.name
        for trait in fields(Traits)
        if any(getattr(node.traits, trait.name) != trait.default for node in network.nodes)
    }
    declared |= {key for key in ("targets", "window", "fleet") if getattr(network, key)}
    if network.recorders:
        declared.add("blank")
    if network.trust == Trust.LEARNED:
        declared.add("trust")
    lost = sorted(declared.difference(kept))
    if lost:
        warnings.warn(
            f"the {target} file leaves out {listing(lost)}. Save as .yaml too, to keep them",
            BeliefstreamWarning,
            stacklevel=2,
        )


def ess_of_rows(node: Node) -> list[float | None]:
    """The equivalent sample size of each of a node's rows, or None for a row that is fixed."""
    rows = zip(node.mean.tolist(), node.sigma.tolist(), strict=True)
    return [equivalent_sample_size(mean, sigma) for mean, sigma in rows]


def warn_of_merged_sigmas(nodes: Iterable[Node], target: str) -> None:
    """Warn of the nodes whose σs cannot be recovered from one equivalent sample size per row."""

    def fits(node: Node) -> bool:
        rows = zip(
            node.mean.tolist(),
            node.sigma.tolist(),
            node.reference.tolist(),
            ess_of_rows(node),
            strict=True,
        )
        for mean, sigma, reference, ess in rows:
            for state, value in enumerate(mean):
                if state == reference:
                    continue
                recovered = sigma_from_experience(value, ess or 1)
                if not math.isclose(sigma[state], recovered, rel_tol=1e-6):
                    return False
        return True

    warn_of_nodes(
        [node.name for node in nodes if not fits(node)],
        f"{target} holds one count for each row, which only comes near their σs. {_KEEP_NATIVE}",
    )


def without_gates(network: Network, target: str) -> Network:
    """The network with each gate expanded into a full table, and a warning that names them."""
    require_tables_of_gates(network, target)
    nodes = tuple(as_table(network, node) if node.gate else node for node in network.nodes)
    warn_of_nodes(
        [node.name for node in network.nodes if node.gate],
        f"{target} has no gates, so they are written as full tables, without σ. "
        ".xdsl, .pgmx and .yaml keep gates",
    )
    return replace(network, nodes=nodes)


def require_tables_of_gates(network: Network, target: str) -> None:
    """Raise an error if the full table of some gate would be too large to write."""
    for node in network.nodes:
        if not node.gate:
            continue
        entries = math.prod(len(network[name].states) for name in (node.name, *node.parents))
        if entries > MAX_IMPLIED_ENTRIES:
            raise BeliefstreamError(
                f"node {quoted(node.name)}: {target} has no gates, and the table of this one "
                f"would have over {MAX_IMPLIED_ENTRIES:,} entries. "
                "Write .xdsl, .pgmx or .yaml, which keep gates"
            )


def as_table(network: Network, node: Node) -> Node:
    """Expand a gate into the table that it stands for (eq. 36 and 38), without σ.

    It starts from the leak, and takes the maximum with one cause after another. Unlike a difference
    of cumulative distributions, that subtracts nothing, and so keeps small probabilities exact.
    """
    sizes = [len(network[cause].states) for cause in node.parents]
    grades = len(node.states)
    # A MIN gate is a MAX gate over the reversed grades.
    order = slice(None, None, 1 if node.gate == "max" else -1)
    *causes, table = np.split(node.mean[:, order], np.cumsum(sizes, dtype=np.int64))
    for cause in causes:
        # P(max = g) = P(so far = g) P(cause ≤ g) + P(so far < g) P(cause = g)
        below = np.zeros_like(table)
        below[:, 1:] = table.cumsum(axis=1)[:, :-1]
        maximum = table[:, None] * cause.cumsum(axis=1) + below[:, None] * cause
        table = maximum.reshape(-1, grades)
    mean = np.minimum(table[:, order], 1.0)
    return replace(
        node, gate=None, mean=mean, sigma=np.zeros_like(mean), reference=mean.argmax(axis=1)
    )


def layout(network: Network) -> dict[str, tuple[int, int]]:
    """A position (x, y) on the screen for each node, below its parents. Parents come first."""
    depth: dict[str, int] = {}
    filled: Counter[int] = Counter()
    places = {}
    for node in network.parents_first():
        level = max((depth[parent] + 1 for parent in node.parents), default=0)
        depth[node.name] = level
        places[node.name] = 40 + 170 * filled[level], 40 + 120 * level
        filled[level] += 1
    return places
