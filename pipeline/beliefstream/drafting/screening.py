"""Ranks every arc that a network lacks by counting, so that only a few need to be tried."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from beliefstream.cases.encoding import UNOBSERVED, EncodedBatch, EncodedCases
from beliefstream.learning.engine import Engine
from beliefstream.network.blanks import folded
from beliefstream.network.model import Floats, Integers, Network, Node, neutral_grade

# A node that is seen less often counts as hidden: what was drawn for it is counted too.
_LEAST_SEEN = 0.3
_GATE_STRATA = 8


class Screen:
    """For an engine that has learned `cases`, whose blanks are filled and which are marked as not finished."""

    def __init__(self, engine: Engine, cases: EncodedCases) -> None:
        self._network = network = folded(engine.network)
        is_seen = cases.findings[:, : len(network.nodes)] >= 0
        # What is recorded of a node whose blanks are informative is no fair sample of it.
        is_drawn = is_seen.mean(axis=0) < _LEAST_SEEN
        is_drawn[[network.index[recorder.parents[0]] for recorder in network.recorders]] = True
        self._states = _completed(engine, cases, is_drawn)[:, : len(network.nodes)]
        self._weights = ((is_seen | is_drawn) & (self._states >= 0)) * cases.weights[
            :, None
        ].astype(np.float32)
        sizes = [len(node.states) for node in network.nodes]
        self._starts = np.cumsum([0, *sizes[:-1]])
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        own_state = np.arange(len(self._owners)) - self._starts[self._owners]
        #: For each case, a column for each state of each node.
        self._is_in = (self._states[:, self._owners] == own_state) & (self._weights > 0)[
            :, self._owners
        ]

    def ranked(self, least: float) -> Iterator[tuple[str, str]]:
        """Parents and children, best first, by half the G statistic less its degrees of freedom. None is a cycle."""
        nodes = self._network.nodes
        index = self._network.index
        below = descendants(self._network)
        scores = np.full((len(nodes), len(nodes)), -np.inf)
        for position, node in enumerate(nodes):
            if node.sigma.any() and not node.traits.frozen:
                scores[position] = np.where(below[position], -np.inf, self._scores(node))
                scores[position, [index[parent] for parent in node.parents]] = -np.inf
        for flat in np.argsort(-scores, axis=None, kind="stable")[
            : np.count_nonzero(scores > least)
        ]:
            child, parent = divmod(int(flat), len(nodes))
            yield nodes[parent].name, nodes[child].name

    def off_state(self, cause: str, gate: str) -> int:
        """The state of the cause in which the gate is most often neutral, beyond what its causes explain."""
        node = self._network[gate]
        at = self._network.index[gate]
        cause_at = self._network.index[cause]
        if node.gate is None:
            return 0
        is_neutral = self._states[:, at] == neutral_grade(node.gate, len(node.states))
        counted = self._is_in[:, self._owners == cause_at] * self._weights[:, [at]]
        excess = (is_neutral - self._chance_of_neutral(node)) @ counted
        return int(np.argmax(excess / np.sqrt(counted.sum(axis=0) + 1)))

    def _scores(self, node: Node) -> Floats:
        """For each other node: how far it is from independent of this one, given this one's parents."""
        at = self._network.index[node.name]
        parents = self._states[:, [self._network.index[parent] for parent in node.parents]]
        rows = np.flatnonzero((self._weights[:, at] > 0) & (parents >= 0).all(axis=1))
        if not len(rows):
            return np.full(len(self._starts), -np.inf)
        cells = self._strata(node, parents)[rows] * len(node.states) + self._states[rows, at]
        order = np.argsort(cells, kind="stable")
        cells, firsts = np.unique(cells[order], return_index=True)
        strata = np.unique(cells // len(node.states), return_index=True)[1]
        # Only the cells that occur get a line, so no table is larger than the sample.
        joint = np.add.reduceat(
            self._is_in[rows[order]] * self._weights[rows[order], at, None], firsts, dtype=float
        )
        of_other = np.add.reduceat(joint, strata)
        of_node = self._by_node(joint)
        half_g = self._by_node(_spread(joint) - _spread(of_other))
        half_g += _spread(np.add.reduceat(of_node, strata)) - _spread(of_node)
        kinds = np.add.reduceat(np.sign(of_node), strata), self._by_node(np.sign(of_other))
        return np.asarray(
            half_g - (np.maximum(kinds[0] - 1, 0) * np.maximum(kinds[1] - 1, 0)).sum(axis=0)
        )

    def _strata(self, node: Node, parents: NDArray[np.int32]) -> Integers:
        """A table's row. A gate's causes may be too many to cross, so its cases go by what it expects of them."""
        if node.gate is None:
            sizes = [len(self._network[parent].states) for parent in node.parents]
            return np.asarray(parents @ np.cumprod([1, *sizes])[:-1], dtype=np.int64)
        expected = self._chance_of_neutral(node)
        steps = np.linspace(0, 1, _GATE_STRATA + 1)
        return np.searchsorted(np.union1d(np.quantile(expected, steps), steps), expected)

    def _chance_of_neutral(self, gate: Node) -> Floats:
        assert gate.gate
        chances = gate.mean[:, neutral_grade(gate.gate, len(gate.states))]
        first = 0
        product = np.full(len(self._states), chances[-1])
        for cause in gate.parents:
            product *= chances[first + np.maximum(self._states[:, self._network.index[cause]], 0)]
            first += len(self._network[cause].states)
        return product

    def _by_node(self, by_state: Floats) -> Floats:
        return np.add.reduceat(by_state, self._starts, axis=-1)


def descendants(network: Network) -> NDArray[np.bool_]:
    """For each node, a line that marks itself and all that lie below it."""
    below = np.eye(len(network.nodes), dtype=np.bool_)
    for node in reversed(network.parents_first()):
        below[[network.index[parent] for parent in node.parents]] |= below[network.index[node.name]]
    return below


def _spread(counts: Floats) -> Floats:
    """Σ n ln n down each column."""
    return np.asarray((counts * np.log(np.where(counts > 0, counts, 1.0))).sum(axis=0))


def _completed(
    engine: Engine, cases: EncodedCases, is_drawn: NDArray[np.bool_]
) -> NDArray[np.int32]:
    """The findings, with each unobserved parent drawn from its posterior, and then the leaves in `is_drawn`.

    Each draw is given those before it. So where the network is right, the completed cases follow it, which
    posteriors taken one by one would not.
    """
    network = folded(engine.structure)
    random = np.random.default_rng(0)
    cases = cases._replace(findings=cases.findings.copy())
    inner = {parent for node in network.nodes for parent in node.parents}
    recorded = {recorder.parents[0] for recorder in network.recorders}
    leaves = [
        node.name
        for at, node in enumerate(network.nodes)
        if is_drawn[at] and node.name not in inner
        if node.name in recorded or (cases.findings[:, at] < UNOBSERVED).any()
    ]
    for names in [*([node.name] for node in network.parents_first() if node.name in inner), leaves]:
        places = [network.index[name] for name in names]
        unknown = np.flatnonzero((cases.findings[:, places] < 0).any(axis=1))
        for start in range(0, len(unknown), engine.batch_size):
            rows = unknown[start : start + engine.batch_size]
            _, posteriors, errors, _ = engine.diagnose(EncodedBatch(cases.taken(rows), {}), names)
            rows = np.delete(rows, list(errors))
            posteriors = np.delete(posteriors, list(errors), axis=0)
            for at, (_, columns) in zip(places, engine.columns(names), strict=True):
                cumulative = posteriors[:, columns].cumsum(axis=1)
                cases.findings[rows, at] = (
                    cumulative <= random.random((len(rows), 1)) * cumulative[:, -1:]
                ).sum(axis=1)
    return cases.findings
