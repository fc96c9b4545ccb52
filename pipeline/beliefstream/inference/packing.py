"""Stores factors and scheduled steps as the flat arrays of a plan, which kernels can read."""

from collections.abc import Iterable, Sequence
from graphlib import TopologicalSorter
from itertools import accumulate, chain
from operator import mul

import numpy as np

from beliefstream.inference.factors import Factorization, Structure, count_rows
from beliefstream.inference.plan import IN_LEFT, IN_RESULT, IN_RIGHT, NO_ROW, Steps, Tables
from beliefstream.inference.schedule import Schedule
from beliefstream.network.model import Floats, Gate, Integers, neutral_grade


def pack_tables(structure: Structure, factorization: Factorization, rank: Sequence[int]) -> Tables:
    """The tables of a plan. In every tensor, a variable of lower `rank` varies faster."""
    rows = [count_rows(structure, family) for family in structure]
    node_row = list(accumulate(rows, initial=0))
    entries = [count * family.size for count, family in zip(rows, structure, strict=True)]
    node_source = list(accumulate(entries, initial=0))
    # Gates of the same kind and size share one fixed table.
    kinds = sorted(
        {(family.gate, family.size) for family in structure if family.gate and family.parents}
    )
    constants = [_pairwise_table(gate, grades) for gate, grades in kinds]
    constant_source = dict(zip(kinds, accumulate(map(len, constants), initial=0), strict=False))

    first_row = []
    source = []
    neutral = []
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
    children_first = list(TopologicalSorter(parents).static_order())[::-1]
    arcs = [(child, parent) for child in children_first for parent in parents[child]]
    sizes = _integers(factorization.sizes)
    is_fixed = np.equal(first_row, NO_ROW)
    strides = [_strides([factorization.sizes[member] for member in scope]) for scope in scopes]
    layouts = [sorted(scope, key=rank.__getitem__) for scope in scopes]
    return Tables(
        sizes=sizes,
        children_first=_integers(children_first),
        arcs=_integers(chain.from_iterable(arcs)),
        smallest_first=np.lexsort((sizes, is_fixed)).astype(np.int64),
        node=_integers(factor.node for factor in factorization.factors),
        neutral=_integers(neutral),
        first_row=_integers(first_row),
        source=_integers(source),
        constants=np.concatenate([np.empty(0), *constants]),
        scope_start=_starts(scopes),
        scope=_integers(chain.from_iterable(scopes)),
        source_stride=_integers(chain.from_iterable(strides)),
        layout=_integers(chain.from_iterable(layouts)),
    )


def _strides(sizes: Sequence[int]) -> list[int]:
    """The strides of an array of this shape whose last axis varies fastest."""
    return list(accumulate(sizes[:0:-1], mul, initial=1))[::-1]


def _pairwise_table(gate: Gate, grades: int) -> Floats:
    """The flat table of a variable that is the maximum, or minimum, of its two parents."""
    grade = np.arange(grades)
    combined = (np.maximum if gate == "max" else np.minimum).outer(grade, grade)
    return np.asarray(combined[:, :, None] == grade, dtype=np.float64).ravel()


def pack_steps(steps: Schedule, rank: Sequence[int]) -> Steps:
    """The steps of a plan, with each step's axes sorted by `rank`."""
    axes: list[list[int]] = []
    holders: list[int] = []
    kept_bits: list[int] = []
    for result, operands in enumerate(steps.steps, start=len(steps.scopes) - len(steps.steps)):
        left, right, kept = (steps.scopes[tensor] for tensor in (*operands, result))
        variables = sorted(left | right, key=rank.__getitem__)
        axes.append(variables)
        for variable in variables:
            in_operands = IN_LEFT * (variable in left) + IN_RIGHT * (variable in right)
            holders.append(in_operands + IN_RESULT * (variable in kept))
        slowest_first = enumerate(reversed(variables))
        kept_bits.append(sum((variable in kept) << bit for bit, variable in slowest_first))
    return Steps(
        left=_integers(left for left, _ in steps.steps),
        right=_integers(right for _, right in steps.steps),
        axis_start=_starts(axes),
        axis_variable=_integers(chain.from_iterable(axes)),
        axis_holders=_integers(holders),
        kept=_integers(kept_bits),
    )


def _integers(values: Iterable[int]) -> Integers:
    return np.fromiter(values, dtype=np.int64)


def _starts(runs: Iterable[Sequence[int]]) -> Integers:
    return _integers(accumulate(map(len, runs), initial=0))
