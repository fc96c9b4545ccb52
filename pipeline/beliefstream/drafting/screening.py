"""Ranks all the arcs that a network lacks by a G test, so that only a few need to be tried."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from beliefstream.cases.encoded import UNOBSERVED, EncodedCases
from beliefstream.cases.encoding import EncodedBatch
from beliefstream.learning.engine import Engine
from beliefstream.network.blanks import folded
from beliefstream.network.model import Floats, Integers, Network, Node, neutral_grade

# A node that is observed in a smaller share of the cases is treated as hidden: the states that are
# drawn for it count as if they had been observed.
_LEAST_SEEN = 0.3
# A gate's cases are grouped by this many quantiles, and by as many equal steps of probability.
_GATE_STRATA = 8


class Screen:
    """Tests each pair of nodes for a dependence that the network does not explain.

    The engine must have learned `cases`. Their blanks must be filled, and none be marked finished.
    """

    def __init__(self, engine: Engine, cases: EncodedCases) -> None:
        network = folded(engine.network)
        self._network = network
        is_seen = cases.findings[:, : len(network.nodes)] >= 0
        # What is recorded of a node whose blanks are informative is no fair sample of it.
        is_drawn = is_seen.mean(axis=0) < _LEAST_SEEN
        is_drawn[[network.index[recorder.parents[0]] for recorder in network.recorders]] = True
        self._states = _completed(engine, cases, is_drawn)[:, : len(network.nodes)]
        is_counted = (is_seen | is_drawn) & (self._states >= 0)
        self._weights = is_counted * cases.weights[:, None].astype(np.float32)

        # The states of all nodes lie side by side in columns. `_starts` has each node's first
        # column, and `_owners` each column's node.
        sizes = [len(node.states) for node in network.nodes]
        self._starts = np.cumsum([0, *sizes[:-1]])
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        own_state = np.arange(len(self._owners)) - self._starts[self._owners]
        has_weight = (self._weights > 0)[:, self._owners]
        #: For each case and column, whether the case counts as being in that state.
        self._is_in = (self._states[:, self._owners] == own_state) & has_weight

    def ranked(self, least: float) -> Iterator[tuple[str, str]]:
        """Yield the pairs of parent and child that score above `least`, the best first.

        The score is half the G statistic, less its degrees of freedom. No pair would close a cycle.
        """
        nodes = self._network.nodes
        index = self._network.index
        below = descendants(self._network)
        scores = np.full((len(nodes), len(nodes)), -np.inf)
        for position, node in enumerate(nodes):
            if node.sigma.any() and not node.traits.frozen:
                scores[position] = np.where(below[position], -np.inf, self._scores(node))
                scores[position, [index[parent] for parent in node.parents]] = -np.inf
        best_first = np.argsort(-scores, axis=None, kind="stable")
        for flat in best_first[: np.count_nonzero(scores > least)]:
            child, parent = divmod(int(flat), len(nodes))
            yield nodes[parent].name, nodes[child].name

    def off_state(self, cause: str, gate: str) -> int:
        """Return the state of a new cause that should have no effect on the gate.

        It is the one in which the gate is most often neutral, beyond what its causes explain.
        """
        node = self._network[gate]
        gate_at = self._network.index[gate]
        cause_at = self._network.index[cause]
        if node.gate is None:
            return 0
        is_neutral = self._states[:, gate_at] == neutral_grade(node.gate, len(node.states))
        counted = self._is_in[:, self._owners == cause_at] * self._weights[:, [gate_at]]
        excess = (is_neutral - self._chance_of_neutral(node)) @ counted
        return int(np.argmax(excess / np.sqrt(counted.sum(axis=0) + 1)))

    def _scores(self, node: Node) -> Floats:
        """Score how far each node is from independent of this one, given this one's parents."""
        position = self._network.index[node.name]
        parents = self._states[:, [self._network.index[parent] for parent in node.parents]]
        rows = np.flatnonzero((self._weights[:, position] > 0) & (parents >= 0).all(axis=1))
        if not len(rows):
            return np.full(len(self._starts), -np.inf)
        cells = self._strata(node, parents)[rows] * len(node.states) + self._states[rows, position]
        order = np.argsort(cells, kind="stable")
        cells, firsts = np.unique(cells[order], return_index=True)
        strata = np.unique(cells // len(node.states), return_index=True)[1]
        # Only the cells that occur get a row, so no table is larger than the sample.
        weighted = self._is_in[rows[order]] * self._weights[rows[order], position, None]
        joint = np.add.reduceat(weighted, firsts, dtype=float)
        of_other = np.add.reduceat(joint, strata)
        of_node = self._by_node(joint)
        half_g = self._by_node(_sum_n_log_n(joint) - _sum_n_log_n(of_other))
        half_g += _sum_n_log_n(np.add.reduceat(of_node, strata)) - _sum_n_log_n(of_node)
        # The degrees of freedom count only the states that occur in each stratum.
        own_states = np.add.reduceat(np.sign(of_node), strata)
        other_states = self._by_node(np.sign(of_other))
        freedom = (np.maximum(own_states - 1, 0) * np.maximum(other_states - 1, 0)).sum(axis=0)
        return np.asarray(half_g - freedom)

    def _strata(self, node: Node, parents: NDArray[np.int32]) -> Integers:
        """Number the cases so that those which are alike in the node's parents share a number.

        For a table, there is a number for each row. A gate may have too many causes for that, so
        its cases are grouped by the probability that it is neutral.
        """
        if node.gate is None:
            sizes = [len(self._network[parent].states) for parent in node.parents]
            return np.asarray(parents @ np.cumprod([1, *sizes])[:-1], dtype=np.int64)
        expected = self._chance_of_neutral(node)
        steps = np.linspace(0, 1, _GATE_STRATA + 1)
        return np.searchsorted(np.union1d(np.quantile(expected, steps), steps), expected)

    def _chance_of_neutral(self, gate: Node) -> Floats:
        """Return each case's probability that no cause, nor the leak, acts on the gate."""
        assert gate.gate
        chances = gate.mean[:, neutral_grade(gate.gate, len(gate.states))]
        first = 0
        product = np.full(len(self._states), chances[-1])
        for cause in gate.parents:
            product *= chances[first + np.maximum(self._states[:, self._network.index[cause]], 0)]
            first += len(self._network[cause].states)
        return product

    def _by_node(self, by_state: Floats) -> Floats:
        """Sum the columns of each node's states."""
        return np.add.reduceat(by_state, self._starts, axis=-1)


def descendants(network: Network) -> NDArray[np.bool_]:
    """Return a matrix in which each node's row marks that node and all its descendants."""
    below = np.eye(len(network.nodes), dtype=np.bool_)
    for node in reversed(network.parents_first()):
        below[[network.index[parent] for parent in node.parents]] |= below[network.index[node.name]]
    return below


def _sum_n_log_n(counts: Floats) -> Floats:
    """Return Σ n ln n down each column."""
    return np.asarray((counts * np.log(np.where(counts > 0, counts, 1.0))).sum(axis=0))


def _completed(
    engine: Engine, cases: EncodedCases, is_drawn: NDArray[np.bool_]
) -> NDArray[np.int32]:
    """Complete the findings by sampling each unobserved parent, and then the leaves in `is_drawn`.

    Each is drawn from its posterior, given the draws before it. So where the network is right, the
    completed cases follow it, which they would not with independent draws.
    """
    network = folded(engine.structure)
    random = np.random.default_rng(0)
    cases = cases._replace(findings=cases.findings.copy())
    inner = {parent for node in network.nodes for parent in node.parents}
    recorded = {recorder.parents[0] for recorder in network.recorders}
    leaves = [
        node.name
        for position, node in enumerate(network.nodes)
        if is_drawn[position] and node.name not in inner
        if node.name in recorded or (cases.findings[:, position] < UNOBSERVED).any()
    ]
    # Parents are drawn one at a time. Given them, the leaves are independent and are drawn at once.
    groups = [[node.name] for node in network.parents_first() if node.name in inner]
    for names in [*groups, leaves]:
        places = [network.index[name] for name in names]
        unknown = np.flatnonzero((cases.findings[:, places] < 0).any(axis=1))
        for start in range(0, len(unknown), engine.batch_size):
            rows = unknown[start : start + engine.batch_size]
            _, posteriors, errors, _ = engine.diagnose(EncodedBatch(cases.taken(rows), {}), names)
            rows = np.delete(rows, list(errors))
            posteriors = np.delete(posteriors, list(errors), axis=0)
            for position, (_, columns) in zip(places, engine.columns(names), strict=True):
                cumulative = posteriors[:, columns].cumsum(axis=1)
                draws = random.random((len(rows), 1)) * cumulative[:, -1:]
                cases.findings[rows, position] = (cumulative <= draws).sum(axis=1)
    return cases.findings
