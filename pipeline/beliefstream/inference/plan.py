"""The arrays that the kernels work from: the plan of a structure, and the scratch space of one case."""

from typing import NamedTuple

import numpy as np

from beliefstream.network.model import Floats, Integers

# Which tensors of a step hold a variable.
IN_LEFT, IN_RIGHT, IN_RESULT = 1, 2, 4
# The most products of a step whose positions are listed. Larger steps repeat that list.
BLOCK = 96
NO_ROW = -1
# The workspace starts with the constant 1 and P(e).
ONE, PROBABILITY, FIRST_TENSOR = range(3)


class Tables(NamedTuple):
    """One table per variable. The arrays `*_start` cut the array after them into one run per variable."""

    sizes: Integers
    children_first: Integers
    node: Integers  # the node itself, or the gate that a helper variable serves
    neutral: Integers  # for a helper variable, the gate's neutral grade
    first_row: Integers  # among the rows of the network, or NO_ROW for a gate's fixed table
    source: Integers  # where the table starts in the means, or in `constants`
    constants: Floats
    scope_start: Integers
    scope: Integers  # the parents in the table's order, then the variable
    layout: Integers  # the same variables, from the fastest in a tensor to the slowest


class Steps(NamedTuple):
    left: Integers
    right: Integers
    axis_start: Integers
    axis_variable: Integers  # from the fastest to the slowest
    axis_holders: Integers


class Plan(NamedTuple):
    tables: Tables
    steps: Steps


class Scratch(NamedTuple):
    """What the forward pass of a case leaves for the backward pass."""

    state: Integers  # per variable: a code of `Cases.findings`
    needed: Integers  # per variable: 0 if it is barren
    extent: Integers  # per variable: its size, or 1 if it is observed or barren
    stride: Integers
    own_stride: Integers  # per table: the stride of its own variable
    reached_start: Integers
    reached: Integers  # rows that agree with the findings: (row in its table, position in the tensor)
    offset: Integers  # per tensor: its position in the workspace, or ONE if steps may take it for 1
    scalars: Integers  # the positions of the tensors that have one entry, which multiply to P(e)
    used: Integers  # how many entries of the workspace, and how many of `scalars`, are taken
    shape: Integers  # per step: length of a run or 0 to skip it, who holds the run, block, outer axes, result
    axes: Integers  # (extent, left stride, right stride, result stride)
    block: Integers  # (left, right, result) positions
    counter: Integers


def allocate_scratch(plan: Plan, table_rows: int) -> Scratch:
    variables, steps = len(plan.tables.sizes), len(plan.steps.left)

    def integers(*shape: int) -> Integers:
        return np.empty(shape, dtype=np.int64)

    return Scratch(
        state=integers(variables),
        needed=integers(variables),
        extent=integers(variables),
        stride=integers(variables),
        own_stride=integers(variables),
        reached_start=integers(variables + 1),
        reached=integers(table_rows, 2),
        offset=integers(variables + 1 + steps),
        scalars=integers(variables + steps + 1),
        used=integers(2),
        shape=integers(steps, 7),
        axes=integers(len(plan.steps.axis_variable) + 1, 4),
        block=integers(steps * BLOCK, 3),
        counter=np.zeros(np.diff(plan.steps.axis_start).max(initial=0) + 1, dtype=np.int64),
    )
