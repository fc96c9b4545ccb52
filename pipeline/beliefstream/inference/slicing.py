"""Kernels that fit the tables to one case.

An observed variable drops out of every tensor, and so does a barren one, which has no finding at or
below it. Tensors are laid out to fit each case, so findings shrink the work and the memory touched.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beliefstream.cases.encoding import FIRST_SOFT, UNOBSERVED
from beliefstream.inference.arithmetic import like, times
from beliefstream.inference.layouts import clear_passing, close_layout, open_layout, slot_of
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
    """Set each variable's state and extent. The nodes in `wanted` are kept even if they are barren."""
    state = scratch.state
    needed = scratch.needed
    for node in range(len(findings)):
        state[node], needed[node] = findings[node], findings[node] != UNOBSERVED
    for helper in range(len(findings), len(state)):
        # A gate seen at its neutral grade pins its whole chain there.
        needed[helper] = findings[at(tables.node[helper])] == tables.neutral[helper]
        state[helper] = tables.neutral[helper] if needed[helper] else UNOBSERVED
    for node in wanted:
        needed[node] = 1
    for arc in range(len(tables.arcs) >> 1):
        needed[at(tables.arcs[at(2 * arc + 1)])] |= needed[at(tables.arcs[at(2 * arc)])]
    for variable in range(len(state)):
        scratch.extent[variable] = 1 + (tables.sizes[variable] - 1) * (
            needed[variable] & (state[variable] < 0)
        )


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
    first = learned = 0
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
            clear_passing(layouts)
            layout = open_layout(layouts, slot, 2 * count)
            _lay_out_table(tables, scratch, variable, layout)
            close_layout(layouts, slot, layout, layout + 2 * count)
        for line in range(count):
            entry = source + layouts.words[at(layout + 2 * line)]
            position = place + layouts.words[at(layout + 2 * line + 1)]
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
    """Multiply the tables' values by their likelihoods, or the derivatives that lie `shift` after them."""
    for index in range(scratch.used[SOFT]):
        variable = at(scratch.soft[index])
        for line in range(scratch.table[variable, COUNT]):
            entry = at(shift + scratch.places[at(scratch.table[variable, FIRST] + line)])
            weight = likelihoods[
                at(FIRST_SOFT - scratch.state[variable] + line % tables.sizes[variable])
            ]
            work[entry] = times(work[entry], like(work[entry], weight))


@kernel
def _place_tables(tables: Tables, scratch: Scratch) -> None:
    """Findings come at random, so this selects rather than branches."""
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
            key += key + (extent > 1)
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
    """List the entries in the order of their source, each as its distances from the first there and in the tensor."""
    words = scratch.table_layouts.words
    first = tables.scope_start[variable]
    end = tables.scope_start[variable + at(1)]
    entries = 1
    for member in range(at(first), at(end)):
        scratch.stride[at(tables.layout[member])] = entries
        entries *= scratch.extent[at(tables.layout[member])]
    words[at(layout)] = words[at(layout + 1)] = 0
    listed = 2
    for member in range(end - 1, first - 1, -1):
        axis = at(tables.scope[at(member)])
        by_source = tables.source_stride[at(member)]
        by_position = scratch.stride[axis]
        for old in range(layout, layout + listed * (scratch.extent[axis] - 1), 2):
            words[at(old + listed)] = words[at(old)] + by_source
            words[at(old + listed + 1)] = words[at(old + 1)] + by_position
        listed *= scratch.extent[axis]
