"""Kernels that fit the tables to one case.

An observed variable drops out of every tensor, and so does a barren one, which has no finding at or
below it. Tensors are laid out afresh for each case, so findings shrink the work and the memory touched.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beliefstream.inference.arithmetic import like, times
from beliefstream.inference.evidence import FIRST_SOFT, UNOBSERVED
from beliefstream.inference.plan import FIRST_TENSOR, NO_ROW, ONE, Scratch, Tables
from beliefstream.jit import at, kernel
from beliefstream.network.model import Floats, Integers


@kernel
def apply_findings(tables: Tables, scratch: Scratch, findings: NDArray[np.int32], wanted: Integers) -> None:
    """Set each variable's state and extent. The nodes in `wanted` are kept even if they are barren."""
    state, needed = scratch.state, scratch.needed
    for variable in range(len(state)):
        finding = findings[at(tables.node[variable])]
        # A gate seen at its neutral grade pins its whole chain there.
        applies = (variable < len(findings)) | (finding == tables.neutral[variable])
        state[variable] = finding if applies else UNOBSERVED
        needed[variable] = state[variable] != UNOBSERVED
    for node in wanted:
        needed[node] = 1
    for index in range(len(state)):
        variable = at(tables.children_first[index])
        is_needed = needed[variable]
        scratch.extent[variable] = tables.sizes[variable] if is_needed & (state[variable] < 0) else 1
        for member in range(at(tables.scope_start[variable]), at(tables.scope_start[variable + at(1)] - 1)):
            needed[at(tables.scope[member])] |= is_needed


@kernel
def load_tables(tables: Tables, scratch: Scratch, work: NDArray[Any], mean: Floats, likelihoods: Floats) -> None:
    """Copy the part of each table that agrees with the findings into the workspace."""
    one = like(work[0], 1.0)
    reached, extent, stride = scratch.reached, scratch.extent, scratch.stride
    work[ONE] = one
    offset, end, scalars = FIRST_TENSOR, 0, 0
    for variable in range(len(extent)):
        scratch.reached_start[variable] = start = end
        scratch.offset[variable] = ONE
        if not scratch.needed[variable]:
            continue
        first, last = tables.scope_start[variable], tables.scope_start[variable + 1] - 1
        entries = 1
        for member in range(at(first), at(last + 1)):
            stride[at(tables.layout[member])] = entries
            entries *= extent[at(tables.layout[member])]
        scratch.own_stride[variable] = stride[variable]
        scratch.offset[variable] = offset if entries > 1 else ONE
        scratch.scalars[at(scalars)] = offset
        scalars += entries == 1

        observed_row, row_stride = 0, 1
        reached[at(start), 0], reached[at(start), 1] = 0, offset
        end += 1
        for member in range(last - 1, first - 1, -1):
            parent, count = at(tables.scope[at(member)]), end - start
            observed_row += max(scratch.state[parent], 0) * row_stride
            end = start + count * extent[parent]
            by_position = stride[parent]
            for old in range(at(start), at(end - count)):
                reached[old + at(count), 0] = reached[old, 0] + row_stride
                reached[old + at(count), 1] = reached[old, 1] + by_position
            row_stride *= tables.sizes[parent]

        values = tables.constants if tables.first_row[variable] == NO_ROW else mean
        finding, size, own_stride = scratch.state[variable], tables.sizes[variable], stride[variable]
        for row in range(at(start), at(end)):
            reached[row, 0] += observed_row
        for state in range(extent[variable]):
            source, position = tables.source[variable] + max(finding, 0) + state, state * own_stride
            weight = like(one, likelihoods[FIRST_SOFT - finding + state] if finding <= FIRST_SOFT else 1.0)
            for row in range(at(start), at(end)):
                value = like(one, values[at(source + reached[row, 0] * size)])
                work[at(position + reached[row, 1])] = times(value, weight)
        offset += entries

    constant = len(extent)
    scratch.reached_start[constant] = end
    scratch.offset[constant] = ONE
    scratch.used[0], scratch.used[1] = offset, scalars
