"""Notices findings that are not missing at random, and hidden nodes whose states nothing can part.

No log can prove the first, so it takes two signs together. Whether a node is recorded depends on a neighbour's state,
which values that are lost by chance never show. And given that neighbour, what is recorded is far from what the prior
expects, which a test that is only ordered when the neighbour calls for it never shows. With no neighbour in sight, it
takes a node that is mostly blank, and never recorded in the states that the prior expects most.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.encoding import FIRST_SOFT, EncodedCases
from beliefstream.common.errors import listing, quoted
from beliefstream.common.notices import Notice
from beliefstream.evaluation.twins import has_alike_states
from beliefstream.learning.engine import Engine
from beliefstream.network.blanks import findings_of
from beliefstream.network.model import Floats, Integers, Network

_PARENTS = 3
_SIBLINGS = 2
# A table's first two lines and columns count soft findings and blanks.
_BLANK = 1
_FIRST_STATE = 2
# All of the first cases are counted, and then one in so many.
_ALL_COUNTED = 20_000
_STRIDE = 13
_CASES_PER_COUNT = 64
_CASES_AT_ONCE = 256
_GROWTH_PER_LOOK = 1.5
_FALSE_ALARMS = 1e-3
_FEWEST_RECORDED = 20
# In total variation. A prior that is worth some twenty cases is off by about half of this.
_LEAST_SHIFT = 0.2
_LEAST_UNSEEN_MASS = 0.7
_MOST_SUSPECTS = 400


class BlankSurvey:
    """Counts the finished cases of an unfolded network. It changes no model, and is not in the snapshot."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._waiting: list[NDArray[np.int32]] = []
        self._tables: _Tables | None = None
        self._seen = self._looked_at = self._counted = 0
        self._found: list[Notice] = []
        self._expected: dict[tuple[int, int], Floats] = {}

    def add(self, cases: EncodedCases) -> None:
        rows = np.flatnonzero(cases.finished)
        numbers = self._seen + np.arange(len(rows))
        self._seen = self._seen + len(rows)
        rows = rows[(numbers < _ALL_COUNTED) | (numbers % _STRIDE == 0)]
        if len(rows):
            self._waiting.append(cases.findings[rows])
            self._counted += len(rows)
            if sum(map(len, self._waiting)) >= _CASES_PER_COUNT:
                self._count()

    def notices(self, engine: Engine) -> list[Notice]:
        if self._counted > _GROWTH_PER_LOOK * self._looked_at:
            self._looked_at, tables = self._counted, self._count()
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
            for at, node in enumerate(self._network.nodes)
            if tables.blanks[at] == self._counted
        ]
        if self._counted >= _FEWEST_RECORDED and (names := has_alike_states(self._network, hidden)):
            yield Notice(
                "alike_states",
                f"no case observes {listing(names)}, and the prior gives some of its states alike rows in every child, "
                "so learning can never tell those states apart. Make the rows differ, even slightly and by a guess, "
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
            remedy = "Use --blank informative" + (
                f", and give {listing(inner, 3)} `blank: informative`" * bool(inner)
            )
            yield Notice(
                "not_at_random",
                f"the blanks of {listing(names)} do not look missing at random: some of their states are written down "
                f"more often than others, and the model learns that those are common. {remedy}. If a blank always "
                f"means one state, say so on the node, as in `blank: {{state: ...}}` for {quoted(names[0])}",
                names,
            )

    def _expectation(self, engine: Engine, node: int, witness: int) -> Floats:
        """The prior's P(node | each state of the witness), or one line with P(node) if they are the same."""
        if (node, witness) not in self._expected:
            other = self._network.nodes[witness]
            cases = [{}] if node == witness else [{other.name: state} for state in other.states]
            batch = engine.encode(CaseBatch.of(cases, partial=True))
            name = self._network.nodes[node].name
            self._expected[node, witness] = np.nan_to_num(
                engine.replies(batch, {name: np.arange(len(cases))}, by_prior=True)[name]
            )
        return self._expected[node, witness]


class _Tables:
    """For each node that is taken to be missing at random, its findings against those of a few neighbours."""

    def __init__(self, network: Network) -> None:
        self._pairs = {pair: at for at, pair in enumerate(_neighbours(network))}
        self._nodes, self._witnesses = np.array(list(self._pairs), dtype=np.int64).reshape(-1, 2).T
        self._sizes = np.array([len(node.states) for node in network.nodes]) + _FIRST_STATE
        self._starts = np.cumsum([0, *self._sizes[self._nodes] * self._sizes[self._witnesses]])
        self._counts = np.zeros(self._starts[-1], dtype=np.int64)
        self.blanks = np.zeros(len(network.nodes), dtype=np.int64)

    def add(self, findings: NDArray[np.int32]) -> None:
        """A few hundred cases at a time, which stay in the processor's cache."""
        for part in np.split(findings, range(_CASES_AT_ONCE, len(findings), _CASES_AT_ONCE)):
            codes = np.maximum(part.T, FIRST_SOFT, order="C", dtype=np.int64) + _FIRST_STATE
            self.blanks += np.count_nonzero(codes == _BLANK, axis=1)
            cells = codes[self._witnesses]
            cells *= self._sizes[self._nodes, None]
            cells += self._starts[:-1, None]
            cells += codes[self._nodes]
            self._counts += np.bincount(cells.ravel(), minlength=len(self._counts))

    def table(self, node: int, witness: int) -> Integers:
        at = self._pairs[node, witness]
        return self._counts[self._starts[at] : self._starts[at + 1]].reshape(-1, self._sizes[node])

    def mostly_blank(self, cases: int) -> Iterator[tuple[int, NDArray[np.bool_]]]:
        """Such nodes, each with the states that it has never been recorded in."""
        first = dict(reversed(self._pairs.keys()))
        for node in np.flatnonzero(
            (2 * self.blanks > cases) & (cases - self.blanks >= 2 * _FEWEST_RECORDED)
        ).tolist():
            if node in first:
                yield node, self.table(node, first[node])[:, _FIRST_STATE:].sum(axis=0) == 0

    def dependent(self) -> Iterator[tuple[int, int]]:
        """The pairs in which a G test finds that blanks depend on the witness's state, the clearest first."""
        if not self._pairs:
            return
        heights = self._sizes[self._witnesses]
        pair = np.repeat(np.arange(len(heights)), heights)
        line = np.arange(len(pair)) - np.repeat(np.cumsum(heights) - heights, heights)
        starts = self._starts[pair] + line * self._sizes[self._nodes][pair]
        cases = np.add.reduceat(self._counts, starts) * (line >= _FIRST_STATE)
        blanks = self._counts[starts + _BLANK] * (line >= _FIRST_STATE)
        g = 2 * (
            np.bincount(pair, _fit(blanks, cases))
            - _fit(np.bincount(pair, blanks), np.bincount(pair, cases))
        )
        freedom = np.maximum(np.bincount(pair, cases > 0) - 1, 1)
        surprise = math.log(len(heights) / _FALSE_ALARMS)
        excess = g / (
            freedom + 2 * np.sqrt(freedom * surprise) + 2 * surprise
        )  # Laurent and Massart's bound on χ²
        for at in np.argsort(-excess)[: np.count_nonzero(excess > 1)].tolist():
            yield int(self._nodes[at]), int(self._witnesses[at])


def _fit(hits: np.ndarray, cases: np.ndarray) -> Floats:
    """The binomial's largest log-likelihood."""
    parts = (
        part * np.log(np.maximum(part, 1) / np.maximum(cases, 1)) for part in (hits, cases - hits)
    )
    return np.asarray(sum(parts))


def _neighbours(network: Network) -> Iterator[tuple[int, int]]:
    exempt = {*network.targets, *(node.traits.records for node in network.nodes)}
    children: dict[str, list[str]] = {}
    for node in network.nodes:
        if node.parents and not node.traits.records:
            children.setdefault(node.parents[0], []).append(node.name)
    for at, node in enumerate(network.nodes):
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
            yield from ((at, network.index[name]) for name in witnesses)
