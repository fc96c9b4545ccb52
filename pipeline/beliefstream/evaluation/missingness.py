"""Notices findings that are not missing at random, and hidden nodes whose states are alike.

No log can prove that blanks are not random, so a notice needs two signs together:

1. Whether a node is recorded depends on the state of a neighbour, its *witness*. Values that are
   lost by chance never show this.
2. Given the witness, the recorded states are far from what the prior expects. A test that is only
   ordered when the witness calls for it never shows this.

Without a witness, the node must be mostly blank, and never recorded in the states that the prior
expects most.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.encoded import FIRST_SOFT, EncodedCases
from beliefstream.common.errors import listing, quoted
from beliefstream.common.notices import Notice
from beliefstream.evaluation.twins import nodes_with_alike_states
from beliefstream.learning.engine import Engine
from beliefstream.network.blanks import findings_of
from beliefstream.network.model import Floats, Integers, Network

# A node's witnesses are up to this many of its parents and of its siblings.
_PARENTS = 3
_SIBLINGS = 2
# A table's first two rows and columns count soft findings and blanks.
_BLANK = 1
_FIRST_STATE = 2
# All of the first cases are counted, and then one in so many.
_ALL_COUNTED = 20_000
_STRIDE = 13
_CASES_PER_COUNT = 64
_CASES_AT_ONCE = 256
# The tests are run again once the counted cases have grown by this factor.
_GROWTH_PER_LOOK = 1.5
_FALSE_ALARMS = 1e-3
_FEWEST_RECORDED = 20
# A distance in total variation. A prior that is worth some twenty cases is off by about half of
# this.
_LEAST_SHIFT = 0.2
_LEAST_UNSEEN_MASS = 0.7
_MOST_SUSPECTS = 400


class BlankSurvey:
    """Counts blanks in the finished cases of an unfolded network, and makes notices of them.

    It changes no model, and is not in the snapshot.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._waiting: list[NDArray[np.int32]] = []
        self._tables: _Tables | None = None
        self._seen = 0
        self._counted = 0
        self._looked_at = 0
        self._found: list[Notice] = []
        self._expected: dict[tuple[int, int], Floats] = {}

    def add(self, cases: EncodedCases) -> None:
        """Count a batch's finished cases, or a sample of them once many have been seen."""
        rows = np.flatnonzero(cases.finished)
        numbers = self._seen + np.arange(len(rows))
        self._seen += len(rows)
        rows = rows[(numbers < _ALL_COUNTED) | (numbers % _STRIDE == 0)]
        if len(rows):
            self._waiting.append(cases.findings[rows])
            self._counted += len(rows)
            if sum(map(len, self._waiting)) >= _CASES_PER_COUNT:
                self._count()

    def notices(self, engine: Engine) -> list[Notice]:
        """Return the current notices, testing again if enough new cases have been counted."""
        if self._counted > _GROWTH_PER_LOOK * self._looked_at:
            self._looked_at = self._counted
            tables = self._count()
            self._found = [*self._not_at_random(tables, engine), *self._alike(tables)]
        return self._found

    def _count(self) -> "_Tables":
        self._tables = self._tables or _Tables(self._network)
        if self._waiting:
            self._tables.add(np.concatenate(self._waiting))
            self._waiting = []
        return self._tables

    def _alike(self, tables: "_Tables") -> Iterator[Notice]:
        hidden = [
            node
            for position, node in enumerate(self._network.nodes)
            if tables.blanks[position] == self._counted
        ]
        if self._counted < _FEWEST_RECORDED:
            return
        names = nodes_with_alike_states(self._network, hidden)
        if names:
            yield Notice(
                "alike_states",
                f"no case observes {listing(names)}, and the prior gives some of its states alike "
                "rows in every child, so learning can never tell those states apart. "
                "Make the rows differ, even slightly and by a guess, "
                "or let `beliefstream fit` part them",
                names,
            )

    def _not_at_random(self, tables: "_Tables", engine: Engine) -> Iterator[Notice]:
        nodes = self._network.nodes
        shifted: dict[int, bool] = {}
        for node, witness in islice(tables.dependent(), _MOST_SUSPECTS):
            recorded = tables.table(node, witness)[_FIRST_STATE:, _FIRST_STATE:]
            if recorded.sum() >= _FEWEST_RECORDED:
                expected = recorded.sum(axis=1) @ self._expectation(engine, node, witness)
                shift = np.abs(recorded.sum(axis=0) - expected).sum() / 2 / recorded.sum()
                shifted[node] = shifted.get(node, True) and shift >= _LEAST_SHIFT
        one_sided = {
            node: unseen for node, unseen in tables.mostly_blank(self._counted) if unseen.any()
        }
        for node, unseen in islice(one_sided.items(), _MOST_SUSPECTS):
            if self._expectation(engine, node, node)[0] @ unseen >= _LEAST_UNSEEN_MASS:
                shifted[node] = True
        names = tuple(nodes[node].name for node, is_shifted in shifted.items() if is_shifted)
        if names:
            leaves = {node.name for node in findings_of(self._network)}
            inner = [name for name in names if name not in leaves]
            remedy = "Use --blank informative"
            if inner:
                remedy += f", and give {listing(inner, 3)} `blank: informative`"
            yield Notice(
                "not_at_random",
                f"the blanks of {listing(names)} do not look missing at random: some of their "
                "states are written down more often than others, and the model learns that those "
                f"are common. {remedy}. If a blank always means one state, say so on the node, "
                f"as in `blank: {{state: ...}}` for {quoted(names[0])}",
                names,
            )

    def _expectation(self, engine: Engine, node: int, witness: int) -> Floats:
        """Return the prior's P(node | witness), with a row for each state of the witness.

        If the two are the same node, there is one row, P(node).
        """
        if (node, witness) not in self._expected:
            other = self._network.nodes[witness]
            cases = [{}] if node == witness else [{other.name: state} for state in other.states]
            batch = engine.encode(CaseBatch.of(cases, partial=True))
            name = self._network.nodes[node].name
            replies = engine.replies(batch, {name: np.arange(len(cases))}, by_prior=True)
            self._expected[node, witness] = np.nan_to_num(replies[name])
        return self._expected[node, witness]


class _Tables:
    """Contingency tables of each node that is assumed missing at random, against its witnesses."""

    def __init__(self, network: Network) -> None:
        self._pairs = {
            pair: position for position, pair in enumerate(_nodes_and_witnesses(network))
        }
        self._nodes, self._witnesses = np.array(list(self._pairs), dtype=np.int64).reshape(-1, 2).T
        self._sizes = np.array([len(node.states) for node in network.nodes]) + _FIRST_STATE
        self._starts = np.cumsum([0, *self._sizes[self._nodes] * self._sizes[self._witnesses]])
        self._counts = np.zeros(self._starts[-1], dtype=np.int64)
        self.blanks = np.zeros(len(network.nodes), dtype=np.int64)

    def add(self, findings: NDArray[np.int32]) -> None:
        """Count the cases, a few hundred at a time so that they stay in the processor's cache."""
        for part in np.split(findings, range(_CASES_AT_ONCE, len(findings), _CASES_AT_ONCE)):
            codes = np.maximum(part.T, FIRST_SOFT, order="C", dtype=np.int64) + _FIRST_STATE
            self.blanks += np.count_nonzero(codes == _BLANK, axis=1)
            cells = codes[self._witnesses]
            cells *= self._sizes[self._nodes, None]
            cells += self._starts[:-1, None]
            cells += codes[self._nodes]
            self._counts += np.bincount(cells.ravel(), minlength=len(self._counts))

    def table(self, node: int, witness: int) -> Integers:
        """Return one pair's counts, with the witness in rows and the node in columns."""
        position = self._pairs[node, witness]
        return self._counts[self._starts[position] : self._starts[position + 1]].reshape(
            -1, self._sizes[node]
        )

    def mostly_blank(self, cases: int) -> Iterator[tuple[int, NDArray[np.bool_]]]:
        """Yield each mostly blank node, with a mask of the states that were never recorded."""
        first_witness = dict(reversed(self._pairs.keys()))
        is_mostly_blank = 2 * self.blanks > cases
        has_enough_records = cases - self.blanks >= 2 * _FEWEST_RECORDED
        for node in np.flatnonzero(is_mostly_blank & has_enough_records).tolist():
            if node in first_witness:
                recorded = self.table(node, first_witness[node])[:, _FIRST_STATE:]
                yield node, recorded.sum(axis=0) == 0

    def dependent(self) -> Iterator[tuple[int, int]]:
        """Yield the pairs in which a G test finds that blanks depend on the witness.

        The clearest come first.
        """
        if not self._pairs:
            return
        heights = self._sizes[self._witnesses]
        pair = np.repeat(np.arange(len(heights)), heights)
        row = np.arange(len(pair)) - np.repeat(np.cumsum(heights) - heights, heights)
        starts = self._starts[pair] + row * self._sizes[self._nodes][pair]
        cases = np.add.reduceat(self._counts, starts) * (row >= _FIRST_STATE)
        blanks = self._counts[starts + _BLANK] * (row >= _FIRST_STATE)
        by_state = np.bincount(pair, _binomial_fit(blanks, cases))
        pooled = _binomial_fit(np.bincount(pair, blanks), np.bincount(pair, cases))
        g = 2 * (by_state - pooled)
        freedom = np.maximum(np.bincount(pair, cases > 0) - 1, 1)
        surprise = math.log(len(heights) / _FALSE_ALARMS)
        # Laurent and Massart's bound on the tail of χ².
        threshold = freedom + 2 * np.sqrt(freedom * surprise) + 2 * surprise
        excess = g / threshold
        for position in np.argsort(-excess)[: np.count_nonzero(excess > 1)].tolist():
            yield int(self._nodes[position]), int(self._witnesses[position])


def _binomial_fit(hits: np.ndarray, cases: np.ndarray) -> Floats:
    """Return the largest binomial log-likelihood of `hits` among `cases`."""
    parts = (
        part * np.log(np.maximum(part, 1) / np.maximum(cases, 1)) for part in (hits, cases - hits)
    )
    return np.asarray(sum(parts))


def _nodes_and_witnesses(network: Network) -> Iterator[tuple[int, int]]:
    """Yield the positions of each node that is surveyed, and of each of its witnesses."""
    exempt = {*network.targets, *(node.traits.records for node in network.nodes)}
    children: dict[str, list[str]] = {}
    for node in network.nodes:
        if node.parents and not node.traits.records:
            children.setdefault(node.parents[0], []).append(node.name)
    for position, node in enumerate(network.nodes):
        # A node that says that its blank is unknown has settled the question.
        if (
            node.parents
            and node.name not in exempt
            and not node.traits.blank
            and not node.traits.records
        ):
            siblings = [
                name for name in children[node.parents[0]][: _SIBLINGS + 1] if name != node.name
            ]
            witnesses = dict.fromkeys([*node.parents[:_PARENTS], *siblings[:_SIBLINGS]])
            yield from ((position, network.index[name]) for name in witnesses)
