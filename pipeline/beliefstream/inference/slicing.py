"""Kernels that fit the tables to one case's findings.

An observed variable drops out of every tensor. So does a barren one, which has no finding at or
below it. The tensors are laid out anew for each case, so findings shrink both the work and the
memory that is touched.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beliefstream.cases.encoded import FIRST_SOFT, UNOBSERVED
from beliefstream.inference.arithmetic import like, times
from beliefstream.inference.layouts import clear_temporary, close_layout, open_layout, slot_of
from beliefstream.inference.plan import (
    COUNT,
    ENTRIES,
    FIRST,
    FIRST_TENSOR,
    LAYOUT,
    LEARNED,
    NO_ROW,
    ONE,
    PLACE,
    SCALARS,
    SOFT,
    SOURCE,
    Scratch,
    Tables,
)
from beliefstream.jit import at, kernel
from beliefstream.network.model import Floats, Integers


@kernel
def apply_findings(
    tables: Tables, scratch: Scratch, findings: NDArray[np.int32], wanted: Integers
) -> None:
    """Fill in `state`, `needed` and `extent` for each variable.

    The nodes in `wanted` are kept even if they are barren.
    """
    state = scratch.state
    needed = scratch.needed
    for node in range(len(findings)):
        state[node] = findings[node]
        needed[node] = findings[node] != UNOBSERVED
    for helper in range(len(findings), len(state)):
        # A gate seen at its neutral grade pins its whole chain there.
        needed[helper] = findings[at(tables.node[helper])] == tables.neutral[helper]
        state[helper] = tables.neutral[helper] if needed[helper] else UNOBSERVED
    for node in wanted:
        needed[node] = 1
    # The ancestors of a needed variable are needed. Children come first, so one sweep finds all.
    for arc in range(len(tables.arcs) >> 1):
        child = tables.arcs[at(2 * arc)]
        parent = tables.arcs[at(2 * arc + 1)]
        needed[at(parent)] |= needed[at(child)]
    for variable in range(len(state)):
        is_free = needed[variable] & (state[variable] < 0)  # unobserved, or with a soft finding
        scratch.extent[variable] = 1 + (tables.sizes[variable] - 1) * is_free


@kernel
def load_tables(
    tables: Tables, scratch: Scratch, work: NDArray[Any], mean: Floats, likelihoods: Floats
) -> None:
    """Copy the part of each table that agrees with the findings into the workspace."""
    one = like(work[0], 1.0)
    table = scratch.table
    layouts = scratch.table_layouts
    work[ONE] = one
    _place_tables(tables, scratch)
    first = 0
    learned = 0
    for index in range(len(table)):
        variable = at(tables.smallest_first[index])
        is_learned = tables.first_row[variable] != NO_ROW
        values = mean if is_learned else tables.constants
        source = table[variable, SOURCE]
        place = table[variable, PLACE]
        count = table[variable, COUNT]
        slot = table[variable, LAYOUT]
        layout = layouts.slots[at(slot)]
        if (layout == 0) & (count > 0):
            clear_temporary(layouts)
            layout = open_layout(layouts, slot, 2 * count)
            _lay_out_table(tables, scratch, variable, layout)
            close_layout(layouts, slot, layout, layout + 2 * count)
        for line in range(count):
            entry = source + layouts.cells[at(layout + 2 * line)]
            position = place + layouts.cells[at(layout + 2 * line + 1)]
            scratch.sources[at(first + line)] = entry
            scratch.places[at(first + line)] = position
            work[at(position)] = like(one, values[at(entry)])
        table[variable, FIRST] = first
        first += count
        learned = first if is_learned else learned
    scratch.used[LEARNED] = learned
    weigh_soft_findings(tables, scratch, work, likelihoods, 0)


@kernel
def weigh_soft_findings(
    tables: Tables, scratch: Scratch, work: NDArray[Any], likelihoods: Floats, shift: int
) -> None:
    """Multiply the table of each variable with a soft finding by that finding's likelihoods.

    With a `shift` of 0 this scales the values. With the distance to the derivatives it scales
    those, which turns them into derivatives by the parameters themselves.
    """
    for index in range(scratch.used[SOFT]):
        variable = at(scratch.soft[index])
        for line in range(scratch.table[variable, COUNT]):
            entry = at(shift + scratch.places[at(scratch.table[variable, FIRST] + line)])
            first_likelihood = FIRST_SOFT - scratch.state[variable]
            weight = likelihoods[at(first_likelihood + line % tables.sizes[variable])]
            work[entry] = times(work[entry], like(work[entry], weight))


@kernel
def _place_tables(tables: Tables, scratch: Scratch) -> None:
    """Work out each table's size for these findings, and give it a place in the workspace.

    Findings come at random, so branches on them would be mispredicted. Instead, each variable is
    written to the end of the lists `scalars` and `soft`, and a list grows only if it belongs there.
    """
    table = scratch.table
    offset = FIRST_TENSOR
    scalars = 0
    soft = 0
    for variable in range(len(table)):
        key = 0
        entries = scratch.needed[variable]
        source = tables.source[variable]
        for member in range(at(tables.scope_start[variable]), at(tables.scope_start[variable + 1])):
            extent = scratch.extent[at(tables.scope[member])]
            key += key + (extent > 1)  # appends a bit
            entries *= extent
            source += max(scratch.state[at(tables.scope[member])], 0) * tables.source_stride[member]
        table[variable, LAYOUT] = slot_of(scratch.table_layouts, variable, key)
        table[variable, PLACE] = offset
        table[variable, SOURCE] = source
        table[variable, COUNT] = entries
        scratch.offset[variable] = offset * (entries > 1)  # or else ONE
        scratch.is_one[variable] = entries <= 1
        scratch.scalars[at(scalars)] = offset
        scratch.soft[at(soft)] = variable
        scalars += entries == 1
        soft += scratch.state[variable] <= FIRST_SOFT
        offset += entries
    scratch.offset[len(table)] = ONE
    scratch.is_one[len(table)] = True
    scratch.used[ENTRIES] = offset
    scratch.used[SCALARS] = scalars
    scratch.used[SOFT] = soft


@kernel
def _lay_out_table(tables: Tables, scratch: Scratch, variable: int, layout: int) -> None:
    """Write a table's layout: a pair of cells for each entry that agrees with the findings.

    The pair is the entry's offset in the source and in the tensor. Entries are in the source's
    order.
    """
    cells = scratch.table_layouts.cells
    first = tables.scope_start[variable]
    end = tables.scope_start[variable + at(1)]
    entries = 1
    for member in range(at(first), at(end)):
        scratch.stride[at(tables.layout[member])] = entries
        entries *= scratch.extent[at(tables.layout[member])]
    # Start with one entry. Each axis then repeats the list so far, moved by its strides.
    cells[at(layout)] = cells[at(layout + 1)] = 0
    listed = 2
    for member in range(end - 1, first - 1, -1):
        axis = at(tables.scope[at(member)])
        source_stride = tables.source_stride[at(member)]
        tensor_stride = scratch.stride[axis]
        for old in range(layout, layout + listed * (scratch.extent[axis] - 1), 2):
            cells[at(old + listed)] = cells[at(old)] + source_stride
            cells[at(old + listed + 1)] = cells[at(old + 1)] + tensor_stride
        listed *= scratch.extent[axis]
