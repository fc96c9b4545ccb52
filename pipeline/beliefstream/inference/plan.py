"""The arrays that the inference kernels work from.

A `Plan` is fixed for a network's structure, and `Scratch` is rewritten for each case. The numbers
themselves are in the workspace, one flat array that the kernels call `work`.

A variable is a node, or a helper in a gate's chain (see factors.py). A tensor is a variable's table
or the result of a step. A step multiplies two tensors and sums variables out. Tensors are numbered:
first the tables, then the constant 1, then the results of the steps.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.inference.layouts import Layouts, allocate_layouts
from beliefstream.network.model import Floats, Integers

# Bits that say which tensors of a step have a variable as an axis. These are its holders.
IN_LEFT = 1
IN_RIGHT = 2
IN_RESULT = 4
# The most products of a step whose positions are listed. A larger step repeats that list.
BLOCK = 96
NO_ROW = -1
# The workspace starts with the constant 1 and P(e).
ONE, PROBABILITY, FIRST_TENSOR = range(3)

# Columns of both `Scratch.table` and `Scratch.running`.
LAYOUT = 0  # its slot (for a table) or its start (for a step) among the layouts
PLACE = 1  # where the table, or the step's result, starts in the workspace
# The other columns of `Scratch.table`.
SOURCE = 2  # where its first entry is in the means, or in `Tables.constants`
FIRST = 3  # its first line of `Scratch.sources`
COUNT = 4  # how many lines it has there
# The other columns of `Scratch.running`: where the operands start in the workspace.
LEFT = 2
RIGHT = 3

# Positions in `Scratch.used`, which counts what the current case uses.
ENTRIES = 0  # places of the workspace that hold values; the derivatives lie this far after them
SCALARS = 1  # tensors with a single entry
LEARNED = 2  # lines of `Scratch.sources` that hold means rather than constants
RUNNING = 3  # steps that are not skipped
SOFT = 4  # tables that have a soft finding

#: The cells at the start of a step's layout, before its positions and axes.
STEP_HEADER = 5
# About how many cells a step's layouts take for each product, with their headers and variants.
_CELLS_PER_PRODUCT = 5
#: For up to this many targets, the backward pass runs only the steps that lead to them.
FEW_TARGETS = 4


class Tables(NamedTuple):
    """One table for each variable. An array has an entry for each variable unless it says not."""

    sizes: Integers  # the number of states
    children_first: Integers  # the variables, each before its parents
    arcs: Integers  # pairs of a child and a parent, with the children in that order
    smallest_first: Integers  # the variables by their sizes, but those with fixed tables last
    node: Integers  # the node itself, or the gate that a helper variable serves
    neutral: Integers  # for a helper variable, the gate's neutral grade
    first_row: Integers  # among the rows of the network, or NO_ROW for a gate's fixed table
    source: Integers  # where the table starts in the means, or in `constants`
    constants: Floats  # the entries of the fixed tables
    scope_start: Integers  # where the variable's part of the next three arrays starts
    scope: Integers  # the parents in the table's order, then the variable
    source_stride: Integers  # the stride of each of those in the table's source
    layout: Integers  # the same variables, from the fastest axis of a tensor to the slowest


class Steps(NamedTuple):
    """The steps of variable elimination, in the order in which they run."""

    left: Integers  # the number of the tensor that is each step's left operand
    right: Integers
    axis_start: Integers  # where each step's part of the next two arrays starts
    axis_variable: Integers  # from the fastest axis to the slowest
    axis_holders: Integers  # IN_LEFT, IN_RIGHT and IN_RESULT, for each axis
    kept: Integers  # for each step, a bit for each axis that the result has, the slowest lowest


class Plan(NamedTuple):
    """Everything that the kernels need to know of a network's structure."""

    tables: Tables
    steps: Steps


class Scratch(NamedTuple):
    """How one case fits the plan. The forward pass writes it, and the backward pass reads it."""

    state: Integers  # per variable: its finding, coded as in `EncodedCases.findings`
    needed: Integers  # per variable: 0 if it is barren
    extent: Integers  # per variable: its size, or 1 if it is observed or barren
    stride: Integers  # per variable: its stride in the table that is being laid out
    table: Integers  # per variable: LAYOUT, PLACE, SOURCE, FIRST and COUNT
    sources: NDArray[Any]  # the entries of the tables that agree with the findings, row by row
    places: NDArray[Any]  # where each of them is in the workspace
    soft: Integers  # the variables that have a soft finding
    offset: Integers  # per tensor: its position in the workspace, or ONE if steps may take it for 1
    is_one: Integers  # per tensor: whether steps take it for 1
    scalars: Integers  # the positions of the tensors that have one entry, which multiply to P(e)
    used: Integers  # the counts ENTRIES, SCALARS, LEARNED, RUNNING and SOFT
    running: Integers  # per step that is not skipped: LAYOUT, PLACE, LEFT and RIGHT
    axes: Integers  # of the step that is being laid out: (extent, left, right and result stride)
    counter: Integers  # the position on each outer axis of the step that is running
    paths: Integers  # per target: the tensor that `keep_paths_to` has followed it to
    table_layouts: Layouts
    step_layouts: Layouts


def allocate_scratch(plan: Plan, entries: int) -> Scratch:
    """Allocate the scratch space for a plan whose tensors have this many `entries` in all."""
    tables = plan.tables
    variables = len(plan.tables.sizes)
    steps = len(plan.steps.left)
    axes = np.diff(plan.steps.axis_start)
    scope_sizes = tables.sizes[tables.scope]
    axis_sizes = tables.sizes[plan.steps.axis_variable]
    table_entries = np.multiply.reduceat(scope_sizes, tables.scope_start[:-1])
    largest_index = 2 * (entries + int(table_entries.sum())) + steps * BLOCK * 8
    index_type = np.int32 if largest_index < 2**30 else np.int64
    table_layouts = allocate_layouts(
        bits=np.diff(tables.scope_start),
        variants=1,
        most_cells=2 * table_entries,
        all_cells=2 * _entries_of_all_keys(scope_sizes, tables.scope_start),
        index_type=index_type,
    )
    step_layouts = allocate_layouts(
        bits=axes,
        variants=3,  # neither operand is 1, or the left is, or the right
        most_cells=STEP_HEADER + 4 * axes + 3 * BLOCK,
        all_cells=_CELLS_PER_PRODUCT * _entries_of_all_keys(axis_sizes, plan.steps.axis_start),
        index_type=index_type,
    )

    def integers(*shape: int) -> Integers:
        return np.empty(shape, dtype=np.int64)

    return Scratch(
        state=integers(variables),
        needed=integers(variables),
        extent=integers(variables),
        stride=integers(variables),
        table=integers(variables, 5),
        sources=np.empty(table_entries.sum(), dtype=index_type),
        places=np.empty(table_entries.sum(), dtype=index_type),
        soft=integers(variables),
        offset=integers(variables + 1 + steps),
        is_one=integers(variables + 1 + steps),
        scalars=integers(variables + steps + 1),
        used=integers(5),
        running=integers(steps + 1, 4),
        axes=integers(axes.max(initial=0) + 1, 4),
        counter=np.zeros(axes.max(initial=0) + 1, dtype=np.int64),
        paths=integers(FEW_TARGETS),
        table_layouts=table_layouts,
        step_layouts=step_layouts,
    )


def _entries_of_all_keys(sizes: Integers, starts: Integers) -> Floats:
    """Each tensor's number of entries, summed over every choice of which variables are observed.

    That is Π(1 + size). `starts` cuts `sizes` into those of each tensor.
    """
    logarithms = np.concatenate([[0.0], np.log1p(sizes).cumsum()])
    return np.asarray(np.exp(np.minimum(np.diff(logarithms[starts]), 50.0)))
