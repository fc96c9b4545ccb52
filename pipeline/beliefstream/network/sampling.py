"""Simulated cases, drawn from a network at its means."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from beliefstream.common.errors import BeliefstreamError, quoted, suggestion
from beliefstream.network.blanks import findings_of, new_recorder
from beliefstream.network.model import Floats, Integers, Network, Node

_CHUNK = 1024
_PILOT_CHUNKS = 16


def simulate(
    network: Network,
    count: int,
    *,
    missing: float = 0.0,
    hide: Collection[str] = (),
    seed: int | None = None,
    recorded: tuple[float, float] | None = None,
) -> Iterator[dict[str, str]]:
    """Yield `count` cases. Nodes in `hide` never appear; any other is left out with probability `missing`.

    With one seed, a shorter run is the start of a longer one, and `missing` and `hide` only mask values.

    A node whose blank says something is left out as the network says, in place of `missing`. `recorded` does that
    for every leaf that is no target: it gives the chances that an abnormal and a normal state are written down.
    The normal state is the commonest.
    """
    if not isinstance(network, Network):
        raise BeliefstreamError(
            f"{quoted(network)} is not a network. Give load(path), or a learner's `network`"
        )
    if not 0 <= missing <= 1:
        raise BeliefstreamError(
            f"missing is {missing}. It is a probability, so give a number from 0 to 1"
        )
    for name in hide:
        if name not in network.index:
            raise BeliefstreamError(
                f"cannot hide unknown node {quoted(name)}. {suggestion(name, network.index)}"
            )
    if recorded is not None and not (
        len(recorded) == 2 and all(0 <= chance <= 1 for chance in recorded)
    ):
        raise BeliefstreamError(
            f"recorded is {quoted(recorded)}. Give two probabilities, like (0.8, 0.1)"
        )
    return _cases(
        network,
        count,
        missing,
        set(hide),
        _recorders(network, recorded),
        np.random.default_rng(seed),
    )


def _recorders(network: Network, recorded: tuple[float, float] | None) -> list[Node]:
    """For each node that is not left out at random, a table of the chance that it is recorded."""

    def table(node: Node, normal: int, chances: tuple[float, float]) -> Node:
        chance = np.where(np.arange(len(node.states)) == normal, chances[1], chances[0])
        return replace(
            new_recorder(network, (node.name,)), mean=np.column_stack([1 - chance, chance])
        )

    found = {recorder.parents[0]: recorder for recorder in network.recorders}
    for node in network.nodes:
        if node.traits.blank and node.traits.blank.state is not None:
            found[node.name] = table(node, node.states.index(node.traits.blank.state), (1.0, 0.0))
    if recorded is not None:
        pilot = np.random.default_rng(0)  # the same states are normal under every seed
        chunks = [_draw_chunk(network, pilot) for _ in range(_PILOT_CHUNKS)]
        for node in findings_of(network):
            normal = np.bincount(np.concatenate([drawn[node.name] for drawn in chunks])).argmax()
            found[node.name] = table(node, int(normal), recorded)
    return list(found.values())


def _draw_chunk(network: Network, random: np.random.Generator) -> dict[str, Integers]:
    drawn: dict[str, Integers] = {}
    for node in network.parents_first():
        drawn[node.name] = _draw_node(network, node, drawn, random)
    return drawn


def _cases(
    network: Network,
    count: int,
    missing: float,
    hidden: set[str],
    recorders: list[Node],
    random: np.random.Generator,
) -> Iterator[dict[str, str]]:
    (recording,) = random.spawn(1)
    for start in range(0, count, _CHUNK):
        drawn = _draw_chunk(network, random)
        values = np.column_stack([drawn[node.name] for node in network.nodes])
        is_blank = random.random(values.shape) < missing
        for recorder in recorders:
            is_blank[:, network.index[recorder.parents[0]]] = (
                _draw_node(network, recorder, drawn, recording) == 0
            )
        values[is_blank] = -1
        values[:, [network.index[name] for name in hidden]] = -1
        for row in values[: count - start].tolist():
            yield {
                node.name: node.states[s]
                for node, s in zip(network.nodes, row, strict=True)
                if s >= 0
            }


def _draw_node(
    network: Network, node: Node, drawn: dict[str, Integers], random: np.random.Generator
) -> Integers:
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
