"""Finds the most probable combinations of some nodes' states, and proves that they are.

The nodes are given their states one after another, and only the beginnings with the highest bounds are kept.
If none that was dropped could have beaten the last one found, the answer is exact. Otherwise more are kept.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from beliefstream.common.errors import CaseError, ImpossibleCaseError, MemoryLimitError, listing
from beliefstream.common.heartbeat import heartbeat
from beliefstream.common.options import format_size
from beliefstream.inference.ordering import Elimination, good_eliminations
from beliefstream.inference.questions.planning import Step, plan
from beliefstream.inference.questions.tensors import Product, Tensor, eliminate
from beliefstream.network.model import Floats, Integers, Network

#: The entries of tables that one question may compute, which takes some seconds.
MOST_WORK = 200_000_000
# An entry, and the two copies that a step makes of it.
_BYTES_PER_ENTRY = 24
_WIDENING = 8
# Logs that differ by less are equal but for rounding.
_TIE = 1e-10


class Question(NamedTuple):
    """Some nodes of an unfolded network, and the likelihoods that a case gives. It shares nothing with a learner."""

    network: Network
    findings: Mapping[str, Floats]
    nodes: Sequence[str]
    memory_limit: int


class _Budget:
    """Refuses work before it is done."""

    def __init__(self, product: Product, memory_limit: int) -> None:
        self._product = product
        self._memory_limit = memory_limit
        self._work = self._stored = 0

    def eliminating(self, elimination: Elimination) -> None:
        self._stored = 0
        sizes = self._product.sizes
        self.spend(
            elimination.cost,
            max(elimination.cliques, key=lambda it: math.prod(sizes[at] for at in it)),
        )
        self._stored = elimination.cost

    def spend(self, entries: int, variables: Collection[int]) -> None:
        heartbeat()
        self._work += entries
        memory = min(self._stored + entries, 2**200) * _BYTES_PER_ENTRY
        if memory > self._memory_limit:
            raise MemoryLimitError(
                f"the question needs {format_size(memory)} of memory, past the limit of "
                f"{format_size(self._memory_limit)}, around the nodes {listing(self._product.names(variables))}. "
                "Ask about fewer nodes, or raise the limit with --memory-limit (memory_limit= in Python)"
            )
        if self._work > MOST_WORK:
            raise CaseError(
                f"an exact answer would take over {MOST_WORK:,} entries of tables, which is the limit of work. "
                "Ask about fewer nodes, or for fewer explanations",
                "too_costly",
            )


def best_combinations(question: Question, count: int) -> tuple[Integers, Floats]:
    """Up to `count` possible combinations, the most probable first: a line of states for each, and its posterior."""
    product = Product(question.network, question.findings, question.nodes)
    variables = [product.network.index[name] for name in question.nodes]
    columns = {
        variable: column
        for column, variable in enumerate(variables)
        if variable not in product.pinned
    }
    budget = _Budget(product, question.memory_limit)

    def free(elimination: Elimination) -> list[int]:
        return [it for it in elimination.order if it not in product.pinned]

    base = good_eliminations(product.sizes, product.scopes, product.sweep)[0]
    budget.eliminating(base)
    elimination, walk, _ = plan(product, base, columns, count)
    budget.eliminating(elimination)
    tensors = product.tensors()
    log_likelihood, _ = eliminate(tensors, free(base))
    if log_likelihood == -math.inf:
        raise ImpossibleCaseError()
    highest, shares = eliminate(
        tensors, free(elimination), columns, {step.variable for step in walk}
    )

    start = np.array([[product.pinned.get(it, 0) for it in variables]], dtype=np.int64)
    width = count
    to_beat = -math.inf
    while True:
        states, logs, dropped = _beam(walk, shares, columns, start, width, to_beat - _TIE, budget)
        if len(logs) >= count:
            to_beat = logs[count - 1]
        if dropped == -math.inf or (len(logs) >= count and dropped <= to_beat + _TIE):
            return states[:count], np.minimum(
                np.exp(logs[:count] + (highest - log_likelihood)), 1.0
            )
        width *= _WIDENING


def _beam(
    walk: list[Step],
    shares: dict[int, Tensor],
    columns: dict[int, int],
    states: Integers,
    width: int,
    least: float,
    budget: _Budget,
) -> tuple[Integers, Floats, float]:
    """The combinations found, best first, with their logs, and the highest bound that was dropped for want of room.

    No share passes 1, so the product of those so far, summed over what is held, bounds every way to go on.
    """
    logs = np.zeros(1)
    dropped = -math.inf
    for variable, held, done in walk:
        share = shares[variable]
        size = len(shares[variable].logs)
        budget.spend(logs.size * size + states.size * (variable in columns), share.variables)
        given = [it for it in share.variables[1:] if it in columns]
        axes = (variable, *held) if variable in columns else held
        logs = (
            logs[:, None]
            + share.spread([*given, *axes])[tuple(states[:, columns[it]] for it in given)]
        )
        if variable in columns:
            logs = logs.reshape(len(states) * size, *logs.shape[2:])
        logs = np.logaddexp.reduce(logs, axis=tuple(1 + held.index(it) for it in done))
        if variable in columns:
            bounds = np.logaddexp.reduce(logs, axis=tuple(range(1, logs.ndim)))
            best = np.argsort(-bounds, kind="stable")[: np.count_nonzero(bounds > least)]
            if len(best) > width:
                best, dropped = best[:width], max(dropped, bounds[best[width]])
            logs = logs[best]
            states = states[best // size]
            states[:, columns[variable]] = best % size
    return states, logs, dropped
