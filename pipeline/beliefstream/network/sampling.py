"""Simulated cases, drawn from a network at its means."""

from collections.abc import Collection, Iterator

import numpy as np

from beliefstream.errors import BeliefstreamError, quoted, suggestion
from beliefstream.network.model import Floats, Integers, Network, Node

_CHUNK = 1024


def simulate(
    network: Network, count: int, *, missing: float = 0.0, hide: Collection[str] = (), seed: int | None = None
) -> Iterator[dict[str, str]]:
    """Yield `count` cases. Nodes in `hide` never appear; any other is left out with probability `missing`.

    With one seed, a shorter run is the start of a longer one, and `missing` and `hide` only mask values.
    """
    if not 0 <= missing <= 1:
        raise BeliefstreamError(f"missing is {missing}. It is a probability, so give a number from 0 to 1")
    for name in hide:
        if name not in network.index:
            raise BeliefstreamError(f"cannot hide unknown node {quoted(name)}. {suggestion(name, network.index)}")
    return _cases(network, count, missing, set(hide), np.random.default_rng(seed))


def _cases(
    network: Network, count: int, missing: float, hidden: set[str], random: np.random.Generator
) -> Iterator[dict[str, str]]:
    order = network.parents_first()
    for start in range(0, count, _CHUNK):
        drawn: dict[str, Integers] = {}
        for node in order:
            drawn[node.name] = _draw_node(network, node, drawn, random)
        values = np.column_stack([drawn[node.name] for node in network.nodes])
        values[random.random(values.shape) < missing] = -1
        values[:, [network.index[name] for name in hidden]] = -1
        for row in values[: count - start].tolist():
            yield {node.name: node.states[s] for node, s in zip(network.nodes, row, strict=True) if s >= 0}


def _draw_node(network: Network, node: Node, drawn: dict[str, Integers], random: np.random.Generator) -> Integers:
    if node.gate is None:
        rows = np.zeros(_CHUNK, dtype=np.int64)
        for parent in node.parents:
            rows = rows * len(network[parent].states) + drawn[parent]
        return _draw_states(node.mean[rows], random)
    combine = np.maximum if node.gate == "max" else np.minimum
    grade = _draw_states(np.tile(node.mean[-1], (_CHUNK, 1)), random)
    first_row = 0
    for cause in node.parents:
        grade = combine(grade, _draw_states(node.mean[first_row + drawn[cause]], random))
        first_row += len(network[cause].states)
    return grade


def _draw_states(distributions: Floats, random: np.random.Generator) -> Integers:
    cumulative = distributions.cumsum(axis=1)
    point = random.random((len(cumulative), 1)) * cumulative[:, -1:]
    return np.asarray((cumulative <= point).sum(axis=1), dtype=np.int64)
