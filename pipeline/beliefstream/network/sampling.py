"""Simulated cases, drawn from a network at its means."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from beliefstream.common.errors import BeliefstreamError, quoted, suggestion
from beliefstream.network.blanks import RECORDER_STATES, findings_of, new_recorder
from beliefstream.network.model import Floats, Integers, Network, Node

# Cases are always drawn this many at a time, so that a shorter run is the start of a longer one.
_CHUNK = 1024
_BLANK = -1
# The size of the sample that finds each node's commonest state.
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
    """Draw simulated cases from a network at its means, by forward sampling.

    Parameters
    ----------
    network
        The network to draw from. Its σs play no part.
    count
        The number of cases.
    missing
        The probability that a value is left out, at random. A node whose blank says something is
        left out as the network says instead.
    hide
        The names of nodes that never appear.
    seed
        Makes the cases repeatable. With one seed, a shorter run is the start of a longer one, and
        `missing` and `hide` only mask values.
    recorded
        The chances that an abnormal and a normal state are written down, for every observable leaf
        that is no target. It takes the place of `missing` for these. The normal state is the
        commonest.

    Returns
    -------
    iterator of dict
        The cases, each with a state by the node's name. They are drawn as they are asked for.

    Raises
    ------
    BeliefstreamError
        If `network` is no `Network`, a chance is outside 0 to 1, or `hide` names an unknown node.

    Examples
    --------
    >>> from beliefstream import Network, simulate
    >>> flu = {"name": "flu", "states": ["no", "yes"], "rows": [{"p": {"yes": 0.3}}]}
    >>> fever = {
    ...     "name": "fever",
    ...     "states": ["no", "yes"],
    ...     "parents": ["flu"],
    ...     "gate": "max",
    ...     "rows": [{"given": {"flu": "yes"}, "p": {"yes": 0.9}}],
    ... }
    >>> network = Network.from_dict({"nodes": [flu, fever]})
    >>> cases = list(simulate(network, 10_000, seed=1))
    >>> round(sum(case["flu"] == "yes" for case in cases) / len(cases), 1)
    0.3
    >>> [list(case) for case in simulate(network, 2, hide=["flu"], seed=1)]
    [['fever'], ['fever']]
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
    recorders = _recorders(network, recorded)
    return _cases(network, count, missing, set(hide), recorders, np.random.default_rng(seed))


def _recorders(network: Network, recorded: tuple[float, float] | None) -> list[Node]:
    """For each node that is not left out at random, a table of the chance that it is recorded."""

    def recorder_for(node: Node, normal: int, if_abnormal: float, if_normal: float) -> Node:
        is_normal = np.arange(len(node.states)) == normal
        chance = np.where(is_normal, if_normal, if_abnormal)
        recorder = new_recorder(network, (node.name,))
        return replace(recorder, mean=np.column_stack([1 - chance, chance]))

    recorders = {recorder.parents[0]: recorder for recorder in network.recorders}
    for node in network.nodes:
        if node.traits.blank and node.traits.blank.state is not None:
            normal = node.states.index(node.traits.blank.state)
            recorders[node.name] = recorder_for(node, normal, if_abnormal=1.0, if_normal=0.0)
    if recorded is not None:
        if_abnormal, if_normal = recorded
        pilot = np.random.default_rng(0)  # the same states are normal under every seed
        chunks = [_draw_chunk(network, pilot) for _ in range(_PILOT_CHUNKS)]
        for node in findings_of(network):
            sample = np.concatenate([drawn[node.name] for drawn in chunks])
            commonest = int(np.bincount(sample).argmax())
            recorders[node.name] = recorder_for(node, commonest, if_abnormal, if_normal)
    return list(recorders.values())


def _draw_chunk(network: Network, random: np.random.Generator) -> dict[str, Integers]:
    """For each node, the position of its state in each of a chunk's cases."""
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
    # Recorders draw from a generator of their own, so that they do not change the states.
    (recording,) = random.spawn(1)
    for start in range(0, count, _CHUNK):
        drawn = _draw_chunk(network, random)
        values = np.column_stack([drawn[node.name] for node in network.nodes])
        is_blank = random.random(values.shape) < missing
        for recorder in recorders:
            column = network.index[recorder.parents[0]]
            recorder_states = _draw_node(network, recorder, drawn, recording)
            is_blank[:, column] = recorder_states == RECORDER_STATES.index("blank")
        values[is_blank] = _BLANK
        values[:, [network.index[name] for name in hidden]] = _BLANK
        for row in values[: count - start].tolist():
            yield {
                node.name: node.states[state]
                for node, state in zip(network.nodes, row, strict=True)
                if state != _BLANK
            }


def _draw_node(
    network: Network, node: Node, drawn: dict[str, Integers], random: np.random.Generator
) -> Integers:
    if node.gate is None:
        rows = np.zeros(_CHUNK, dtype=np.int64)
        for parent in node.parents:
            rows = rows * len(network[parent].states) + drawn[parent]
        return _draw_states(node.mean[rows], random)
    # The leak and each cause draw a grade, and the gate takes the highest or the lowest.
    combine = np.maximum if node.gate == "max" else np.minimum
    grade = _draw_states(np.tile(node.mean[-1], (_CHUNK, 1)), random)
    first_row = 0
    for cause in node.parents:
        grade = combine(grade, _draw_states(node.mean[first_row + drawn[cause]], random))
        first_row += len(network[cause].states)
    return grade


def _draw_states(distributions: Floats, random: np.random.Generator) -> Integers:
    """Draw one state from each row, by inverting its cumulative distribution."""
    cumulative = distributions.cumsum(axis=1)
    point = random.random((len(cumulative), 1)) * cumulative[:, -1:]
    return np.asarray((cumulative <= point).sum(axis=1), dtype=np.int64)
