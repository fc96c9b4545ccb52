"""Kernels that fit the tables to one case.

An observed variable drops out of every tensor, and so does a barren one, which has no finding at or
below it. Tensors are laid out afresh for each case, so findings shrink the work and the memory touched.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beliefstream.inference.arithmetic import like, times
from beliefstream.inference.evidence import FIRST_SOFT, UNOBSERVED
from beliefstream.inference.plan import NO_ROW, Scratch, Tables
from beliefstream.jit import kernel
from beliefstream.network.model import Floats, Integers


@kernel
def apply_findings(tables: Tables, scratch: Scratch, findings: NDArray[np.int32], wanted: Integers) -> None:
    """Set each variable's state and extent. The nodes in `wanted` are kept even if they are barren."""
    state, needed = scratch.state, scratch.needed
    for variable in range(len(state)):
        finding = findings[tables.node[variable]]
        # A gate seen at its neutral grade pins its whole chain there.
        applies = variable < len(findings) or finding == tables.neutral[variable]
        state[variable] = finding if applies else UNOBSERVED
        needed[variable] = state[variable] != UNOBSERVED
    for node in wanted:
        needed[node] = 1
    for variable in tables.children_first:
        free = needed[variable] and state[variable] < 0
        scratch.extent[variable] = tables.sizes[variable] if free else 1
        if needed[variable]:
            for member in range(tables.scope_start[variable], tables.scope_start[variable + 1] - 1):
                needed[tables.scope[member]] = 1


@kernel
def load_tables(tables: Tables, scratch: Scratch, work: NDArray[Any], mean: Floats, likelihoods: Floats) -> None:
    """Copy the part of each table that agrees with the findings into the workspace."""
    one = like(work[0], 1.0)
    reached, extent, stride = scratch.reached, scratch.extent, scratch.stride
    offset = 0
    end = 0
    for variable in range(len(extent)):
        first, last = tables.scope_start[variable], tables.scope_start[variable + 1] - 1
        entries = 1
        for member in range(first, last + 1):
            stride[tables.layout[member]] = entries
            entries *= extent[tables.layout[member]]
        scratch.offset[variable] = offset
        scratch.own_stride[variable] = stride[variable]
        scratch.reached_start[variable] = start = end
        if not scratch.needed[variable]:
            for entry in range(offset, offset + entries):
                work[entry] = one
            offset += entries
            continue

        reached[start, 0] = 0
        reached[start, 1] = offset
        end += 1
        observed_row = 0
        row_stride = 1
        for member in range(last - 1, first - 1, -1):
            parent = tables.scope[member]
            observed_row += max(scratch.state[parent], 0) * row_stride
            count = end - start
            for new in range(end, start + count * extent[parent]):
                reached[new, 0] = reached[new - count, 0] + row_stride
                reached[new, 1] = reached[new - count, 1] + stride[parent]
            end = start + count * extent[parent]
            row_stride *= tables.sizes[parent]

        values = tables.constants if tables.first_row[variable] == NO_ROW else mean
        finding = scratch.state[variable]
        for row in range(start, end):
            reached[row, 0] += observed_row
            source = tables.source[variable] + reached[row, 0] * tables.sizes[variable] + max(finding, 0)
            for state in range(extent[variable]):
                value = like(one, values[source + state])
                if finding <= FIRST_SOFT:
                    value = times(value, like(one, likelihoods[FIRST_SOFT - finding + state]))
                work[reached[row, 1] + state * stride[variable]] = value
        offset += entries

    constant = len(extent)
    scratch.reached_start[constant] = end
    scratch.offset[constant] = offset
    scratch.offset[constant + 1] = offset + 1
    work[offset] = one
