"""Finds the most probable combinations of some nodes' states, by a beam search that proves them.

The nodes get their states one after another, and only the partial combinations with the highest
upper bounds are kept. If none that was dropped could have beaten the last answer, the result is
exact. Otherwise the search runs again with a wider beam.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from beliefstream.common.errors import CaseError, ImpossibleCaseError, MemoryLimitError, listing
from beliefstream.common.heartbeat import heartbeat
from beliefstream.common.options import format_size
from beliefstream.inference.ordering import Elimination, good_eliminations, largest_clique
from beliefstream.inference.questions.planning import Step, plan
from beliefstream.inference.questions.tensors import Product, Tensor, eliminate
from beliefstream.network.model import Floats, Integers, Network

#: The most entries of tables that one question may compute. That takes a few seconds.
MOST_WORK = 200_000_000
# An entry, and the two copies that a step makes of it.
_BYTES_PER_ENTRY = 24
_WIDENING = 8
# Logs that differ by less are equal but for rounding.
_TIE = 1e-10


class Question(NamedTuple):
    """The `nodes` asked about in an unfolded network, and the likelihoods of a case's findings.

    It shares no array with a learner, so it can be answered while the learner goes on.
    """

    network: Network
    findings: Mapping[str, Floats]
    nodes: Sequence[str]
    memory_limit: int


class _Budget:
    """Counts a question's work and memory, and raises an error before either passes its limit."""

    def __init__(self, product: Product, memory_limit: int) -> None:
        self._product = product
        self._memory_limit = memory_limit
        self._work = self._stored = 0

    def eliminating(self, elimination: Elimination) -> None:
        """Spend the cost of an elimination, whose tensors replace those of the one before."""
        self._stored = 0
        self.spend(elimination.cost, largest_clique(elimination, self._product.sizes))
        self._stored = elimination.cost

    def spend(self, entries: int, variables: Collection[int]) -> None:
        """Spend the work of this many entries. An error names the nodes of the `variables`."""
        heartbeat()
        self._work += entries
        memory = min(self._stored + entries, 2**200) * _BYTES_PER_ENTRY
        if memory > self._memory_limit:
            nodes = listing(self._product.names(variables))
            raise MemoryLimitError(
                f"the question needs {format_size(memory)} of memory, past the limit of "
                f"{format_size(self._memory_limit)}, around the nodes {nodes}. "
                "Ask about fewer nodes, or raise the limit with --memory-limit "
                "(memory_limit= in Python)"
            )
        if self._work > MOST_WORK:
            raise CaseError(
                f"an exact answer would take over {MOST_WORK:,} entries of tables, which is the "
                "limit of work. Ask about fewer nodes, or for fewer explanations",
                "too_costly",
            )


def best_combinations(question: Question, count: int) -> tuple[Integers, Floats]:
    """Up to `count` possible combinations, the most probable first.

    Return a line of states for each, and their posteriors.
    """
    product = Product(question.network, question.findings, question.nodes)
    variables = [product.network.index[name] for name in question.nodes]
    columns = {
        variable: column
        for column, variable in enumerate(variables)
        if variable not in product.pinned
    }
    budget = _Budget(product, question.memory_limit)

    def free(elimination: Elimination) -> list[int]:
        return [variable for variable in elimination.order if variable not in product.pinned]

    base = good_eliminations(product.sizes, product.scopes, product.sweep)[0]
    budget.eliminating(base)
    elimination, walk, _ = plan(product, base, columns, count)
    budget.eliminating(elimination)
    tensors = product.tensors()
    log_likelihood, _ = eliminate(tensors, free(base))
    if log_likelihood == -math.inf:
        raise ImpossibleCaseError()
    highest, conditionals = eliminate(
        tensors, free(elimination), maximized=columns, kept={step.variable for step in walk}
    )

    start = np.array([[product.pinned.get(variable, 0) for variable in variables]], dtype=np.int64)
    width = count
    to_beat = -math.inf
    while True:
        states, logs, dropped = _beam(
            walk, conditionals, columns, start, width, least=to_beat - _TIE, budget=budget
        )
        has_enough = len(logs) >= count
        if has_enough:
            to_beat = logs[count - 1]
        is_proved = dropped == -math.inf or (has_enough and dropped <= to_beat + _TIE)
        if is_proved:
            posteriors = np.exp(logs[:count] + (highest - log_likelihood))
            return states[:count], np.minimum(posteriors, 1.0)
        width *= _WIDENING


def _beam(
    walk: list[Step],
    conditionals: dict[int, Tensor],
    columns: dict[int, int],
    states: Integers,
    width: int,
    least: float,
    budget: _Budget,
) -> tuple[Integers, Floats, float]:
    """Run one beam search, which keeps at most `width` combinations, all with bounds above `least`.

    Return the combinations found, best first, their logarithms, and the highest bound that was
    dropped for lack of room. No conditional passes 1, so the product of those so far, summed over
    the carried axes, bounds every way of going on.
    """
    logs = np.zeros(1)
    dropped = -math.inf
    for variable, carried, done in walk:
        conditional = conditionals[variable]
        size = len(conditionals[variable].logs)
        budget.spend(logs.size * size + states.size * (variable in columns), conditional.variables)
        given = [other for other in conditional.variables[1:] if other in columns]
        axes = (variable, *carried) if variable in columns else carried
        given_states = tuple(states[:, columns[other]] for other in given)
        logs = logs[:, None] + conditional.spread([*given, *axes])[given_states]
        if variable in columns:
            logs = logs.reshape(len(states) * size, *logs.shape[2:])
        logs = np.logaddexp.reduce(logs, axis=tuple(1 + carried.index(other) for other in done))
        if variable in columns:
            bounds = np.logaddexp.reduce(logs, axis=tuple(range(1, logs.ndim)))
            best = np.argsort(-bounds, kind="stable")[: np.count_nonzero(bounds > least)]
            if len(best) > width:
                dropped = max(dropped, bounds[best[width]])
                best = best[:width]
            logs = logs[best]
            states = states[best // size]
            states[:, columns[variable]] = best % size
    return states, logs, dropped
