"""The arrays that the kernels work from: the plan of a structure, and the scratch space of one case."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.inference.layouts import Layouts, allocate_layouts
from beliefstream.network.model import Floats, Integers

# Which tensors of a step hold a variable.
IN_LEFT = 1
IN_RIGHT = 2
IN_RESULT = 4
# The most products of a step whose positions are listed. Larger steps repeat that list.
BLOCK = 96
NO_ROW = -1
# The workspace starts with the constant 1 and P(e).
ONE, PROBABILITY, FIRST_TENSOR = range(3)
# What a case makes of a table or a step: its layout and its place in the workspace. Of a table, also where its
# entries start in its source, and which lines of `Scratch.sources` it has. Of a step, the places of its operands.
LAYOUT, PLACE, SOURCE, FIRST, COUNT = range(5)
LEFT = 2
RIGHT = 3
# Positions in `Scratch.used`, which counts what the current case uses.
ENTRIES = 0  # places of the workspace that hold values; the derivatives lie this far after them
SCALARS = 1  # tensors with a single entry
LEARNED = 2  # lines of `Scratch.sources` that hold means rather than constants
RUNNING = 3  # steps that are not skipped
SOFT = 4  # tables that have a soft finding
#: The words of a step's layout before its axes.
STEP_HEADER = 5
# With the headers and the variants, about what the layouts of a step take for each of their products.
_WORDS_PER_PRODUCT = 5
#: For so few targets, the backward pass takes only the steps that lead to them.
FEW_TARGETS = 4


class Tables(NamedTuple):
    """One table per variable. The arrays `*_start` cut the array after them into one run per variable."""

    sizes: Integers
    children_first: Integers
    arcs: Integers  # a child and then its parent, with the children in that order
    smallest_first: Integers  # by their numbers of states, but the fixed tables last
    node: Integers  # the node itself, or the gate that a helper variable serves
    neutral: Integers  # for a helper variable, the gate's neutral grade
    first_row: Integers  # among the rows of the network, or NO_ROW for a gate's fixed table
    source: Integers  # where the table starts in the means, or in `constants`
    constants: Floats
    scope_start: Integers
    scope: Integers  # the parents in the table's order, then the variable
    source_stride: Integers  # for each of them
    layout: Integers  # the same variables, from the fastest in a tensor to the slowest


class Steps(NamedTuple):
    left: Integers
    right: Integers
    axis_start: Integers
    axis_variable: Integers  # from the fastest to the slowest
    axis_holders: Integers
    kept: Integers  # a bit for each axis that the result holds, the slowest lowest


class Plan(NamedTuple):
    tables: Tables
    steps: Steps


class Scratch(NamedTuple):
    """What the forward pass of a case leaves for the backward pass."""

    state: Integers  # per variable: a code of `Cases.findings`
    needed: Integers  # per variable: 0 if it is barren
    extent: Integers  # per variable: its size, or 1 if it is observed or barren
    stride: Integers
    table: Integers
    sources: NDArray[Any]  # the entries of the tables that agree with the findings, row by row
    places: NDArray[Any]  # where each of them is in the workspace
    soft: Integers
    offset: Integers  # per tensor: its position in the workspace, or ONE if steps may take it for 1
    is_one: Integers
    scalars: Integers  # the positions of the tensors that have one entry, which multiply to P(e)
    used: Integers
    running: Integers  # per step that is not skipped
    axes: Integers  # (extent, left stride, right stride, result stride)
    counter: Integers
    paths: Integers
    table_layouts: Layouts
    step_layouts: Layouts


def allocate_scratch(plan: Plan, entries: int) -> Scratch:
    """For a plan whose tensors have that many entries in all."""
    tables = plan.tables
    variables = len(plan.tables.sizes)
    steps = len(plan.steps.left)
    axes = np.diff(plan.steps.axis_start)
    in_tables = np.multiply.reduceat(tables.sizes[tables.scope], tables.scope_start[:-1])
    word = (
        np.int32
        if 2 * (entries + int(in_tables.sum())) + len(plan.steps.left) * BLOCK * 8 < 2**30
        else np.int64
    )
    of_tables = _entries_of_all_keys(tables.sizes[tables.scope], tables.scope_start)
    of_steps = _WORDS_PER_PRODUCT * _entries_of_all_keys(
        tables.sizes[plan.steps.axis_variable], plan.steps.axis_start
    )

    def integers(*shape: int) -> Integers:
        return np.empty(shape, dtype=np.int64)

    return Scratch(
        state=integers(variables),
        needed=integers(variables),
        extent=integers(variables),
        stride=integers(variables),
        table=integers(variables, 5),
        sources=np.empty(in_tables.sum(), dtype=word),
        places=np.empty(in_tables.sum(), dtype=word),
        soft=integers(variables),
        offset=integers(variables + 1 + steps),
        is_one=integers(variables + 1 + steps),
        scalars=integers(variables + steps + 1),
        used=integers(5),
        running=integers(steps + 1, 4),
        axes=integers(axes.max(initial=0) + 1, 4),
        counter=np.zeros(axes.max(initial=0) + 1, dtype=np.int64),
        paths=integers(FEW_TARGETS),
        table_layouts=allocate_layouts(
            np.diff(tables.scope_start), 1, 2 * in_tables, 2 * of_tables, word
        ),
        step_layouts=allocate_layouts(axes, 3, STEP_HEADER + 4 * axes + 3 * BLOCK, of_steps, word),
    )


def _entries_of_all_keys(sizes: Integers, starts: Integers) -> Floats:
    """For each run of `sizes`, its entries summed over every choice of the variables that are observed."""
    logarithms = np.concatenate([[0.0], np.log1p(sizes).cumsum()])
    return np.asarray(np.exp(np.minimum(np.diff(logarithms[starts]), 50.0)))
