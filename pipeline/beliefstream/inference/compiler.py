"""Compiles a network's structure into a plan, or refuses it before any large allocation."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from graphlib import TopologicalSorter
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from beliefstream.errors import MemoryLimitError, listing
from beliefstream.inference import ordering
from beliefstream.inference.factors import Factorization, Structure, count_rows, factorize, structure_of
from beliefstream.inference.plan import BLOCK, IN_LEFT, IN_RESULT, IN_RIGHT, NO_ROW, Plan, Steps, Tables
from beliefstream.inference.schedule import Schedule, schedule
from beliefstream.network.model import Floats, Gate, Integers, Network, neutral_grade
from beliefstream.options import format_size

# A value and its derivative, each with room for a second exponent.
_BYTES_PER_ENTRY = 32
# Under this many products a case is quick, and a search for a better order would take longer than it saves.
_CHEAP = 20_000


class Compiled(NamedTuple):
    """`products`, `entries` and `memory` are the most that a case can need, which is with no findings."""

    plan: Plan
    products: int
    entries: int
    table_rows: int
    memory: int


class _TooLarge(Exception):
    def __init__(self, memory: int, nodes: set[int], exact: bool) -> None:
        self.memory, self.nodes, self.exact = memory, nodes, exact


def compile_network(network: Network, memory_limit: int) -> Compiled:
    """Networks of one structure share the result. The limit never changes which plan is chosen."""
    try:
        return _compile(structure_of(network), memory_limit)
    except _TooLarge as excess:
        names = [network.nodes[node].name for node in sorted(excess.nodes)]
        raise MemoryLimitError(
            f"exact inference on {network.name!r} needs {'' if excess.exact else 'about '}"
            f"{format_size(excess.memory)} of memory, past the limit of {format_size(memory_limit)}. "
            f"Its largest clique joins the nodes {listing(names, most=20)}. "
            "Remove arcs among them, or raise the limit with --memory-limit (memory_limit= in Python)"
        ) from None


@lru_cache(maxsize=32)
def _compile(structure: Structure, memory_limit: int) -> Compiled:
    factorization = factorize(structure)
    sizes = factorization.sizes

    def largest(scopes: Iterable[Iterable[int]]) -> set[int]:
        scope = max(scopes, key=lambda scope: math.prod(sizes[variable] for variable in scope))
        return {factorization.factors[variable].node for variable in scope}

    elimination = _best_elimination(factorization)
    if not elimination.complete:
        memory = min(elimination.cost, 2**200) * _BYTES_PER_ENTRY
        raise _TooLarge(memory, largest(elimination.cliques), exact=False)
    steps = schedule(sizes, factorization.scopes, elimination.order)
    table_rows = sum(math.prod(sizes[parent] for parent in factor.parents) for factor in factorization.factors)
    memory = steps.entries * _BYTES_PER_ENTRY + table_rows * 16 + len(steps.steps) * BLOCK * 24
    if memory > memory_limit:
        raise _TooLarge(memory, largest(elimination.cliques), exact=True)

    # Variables that go last vary fastest. Neighbouring axes then tend to merge into long runs.
    rank = {variable: position for position, variable in enumerate(reversed(elimination.order))}
    plan = Plan(_pack_tables(structure, factorization, rank), _pack_steps(steps, rank))
    return Compiled(plan, steps.products, steps.entries, table_rows, memory)


def _best_elimination(factorization: Factorization) -> ordering.Elimination:
    sizes, scopes = factorization.sizes, factorization.scopes
    found = [ordering.eliminate_in_order(sizes, scopes, factorization.sweep)] if factorization.sweep else []
    for score in (ordering.weighted_fill_in, ordering.fill_in, ordering.clique_size):
        found.append(ordering.eliminate_greedily(sizes, scopes, score))
        if found[-1].complete and found[-1].cost < _CHEAP:
            break
    return min(found, key=lambda elimination: (not elimination.complete, elimination.cost))


def _pack_tables(structure: Structure, factorization: Factorization, rank: dict[int, int]) -> Tables:
    rows = [count_rows(structure, family) for family in structure]
    node_row = list(accumulate(rows, initial=0))
    node_source = list(accumulate((n * family.size for n, family in zip(rows, structure, strict=True)), initial=0))
    kinds = sorted({(family.gate, family.size) for family in structure if family.gate and family.parents})
    constants = [_pairwise_table(gate, grades) for gate, grades in kinds]
    constant_source = dict(zip(kinds, accumulate(map(len, constants), initial=0), strict=False))

    first_row, source, neutral = [], [], []
    for node, _, row in factorization.factors:
        size, _, gate = structure[node]
        neutral.append(neutral_grade(gate, size) if gate else 0)
        if row is None:
            assert gate is not None
            first_row.append(NO_ROW)
            source.append(constant_source[gate, size])
        else:
            first_row.append(node_row[node] + row)
            source.append(node_source[node] + row * size)

    parents = {variable: factor.parents for variable, factor in enumerate(factorization.factors)}
    scopes = [(*members, variable) for variable, members in parents.items()]
    return Tables(
        sizes=_integers(factorization.sizes),
        children_first=_integers(reversed(list(TopologicalSorter(parents).static_order()))),
        node=_integers(factor.node for factor in factorization.factors),
        neutral=_integers(neutral),
        first_row=_integers(first_row),
        source=_integers(source),
        constants=np.concatenate([np.empty(0), *constants]),
        scope_start=_starts(scopes),
        scope=_integers(chain.from_iterable(scopes)),
        layout=_integers(chain.from_iterable(sorted(scope, key=rank.__getitem__) for scope in scopes)),
    )


def _pairwise_table(gate: Gate, grades: int) -> Floats:
    grade = np.arange(grades)
    combined = (np.maximum if gate == "max" else np.minimum).outer(grade, grade)
    return np.asarray(combined[:, :, None] == grade, dtype=np.float64).ravel()


def _pack_steps(steps: Schedule, rank: dict[int, int]) -> Steps:
    axes: list[list[int]] = []
    holders: list[int] = []
    for result, operands in enumerate(steps.steps, start=len(steps.scopes) - len(steps.steps)):
        left, right, kept = (steps.scopes[tensor] for tensor in (*operands, result))
        axes.append(sorted(left | right, key=rank.__getitem__))
        holders += [IN_LEFT * (v in left) + IN_RIGHT * (v in right) + IN_RESULT * (v in kept) for v in axes[-1]]
    return Steps(
        left=_integers(left for left, _ in steps.steps),
        right=_integers(right for _, right in steps.steps),
        axis_start=_starts(axes),
        axis_variable=_integers(chain.from_iterable(axes)),
        axis_holders=_integers(holders),
    )


def _integers(values: Iterable[int]) -> Integers:
    return np.fromiter(values, dtype=np.int64)


def _starts(runs: Iterable[Sequence[int]]) -> Integers:
    return _integers(accumulate(map(len, runs), initial=0))
