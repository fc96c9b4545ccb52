"""Makes a plan for a single case, which pays in two kinds of network.

One kind has thousands of leaf gates, so that no single plan fits in memory. But an unobserved gate
is barren, and one that is seen at its neutral grade falls apart into a factor for each cause. Only
the gates that are seen present add to the cliques.

The other kind has large cliques. A rare case leaves one of them unobserved, although its findings
would allow a far better elimination order.
"""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from beliefstream.inference.compiler import PRODUCTS_PER_ENTRY, Compiled, TooLarge, schedule_within
from beliefstream.inference.ordering import good_eliminations
from beliefstream.inference.packing import pack_steps
from beliefstream.inference.plan import IN_RESULT, NO_ROW, Plan, Scratch
from beliefstream.inference.slicing import apply_findings
from beliefstream.jit import at, entry_kernel, kernel
from beliefstream.network.model import Integers

# Planning takes about as long as this many products, for each variable that a case leaves free.
_COST_PER_VARIABLE = 100_000
#: A case that costs less is never worth a plan of its own.
LEAST_COSTLY = 3_000_000


def plan_case(
    compiled: Compiled,
    scratch: Scratch,
    findings: NDArray[np.int32],
    wanted: Integers,
    memory_limit: int,
) -> Compiled:
    """A plan for these findings that also keeps the `wanted` nodes.

    It is `compiled` itself unless a new plan would at least halve the cost. TooLarge is raised only
    for a network that has no plan of its own.
    """
    cost = cost_of(compiled.plan, scratch, findings, wanted)
    if compiled.each_case:
        return _plan(compiled, scratch, used=compiled.memory, memory_limit=memory_limit)
    with suppress(TooLarge):
        planned = _plan(compiled, scratch, used=0, memory_limit=compiled.memory)
        if 2 * planned.cost < cost:
            return planned
    return compiled


def _plan(compiled: Compiled, scratch: Scratch, used: int, memory_limit: int) -> Compiled:
    """Plan the elimination of the variables that the findings in `scratch` leave free."""
    tables = compiled.plan.tables
    # The fixed table of a gate that is pinned at its neutral grade is the constant 1.
    is_one = (tables.first_row == NO_ROW) & (scratch.state == tables.neutral)
    factors = np.flatnonzero(scratch.needed & ~is_one).tolist() or [0]
    free = sorted(np.flatnonzero(scratch.extent > 1).tolist(), key=compiled.rank.__getitem__)

    # Number the free variables from 0, so that planning takes time by the case, not by the network.
    number = {variable: index for index, variable in enumerate(free)}
    sizes = tables.sizes[free].tolist()
    scopes = [
        [number[variable] for variable in compiled.scopes[factor] if variable in number]
        for factor in factors
    ]
    try:
        candidates = good_eliminations(sizes, scopes, restarts=False)
        _, schedule, memory = schedule_within(sizes, scopes, candidates, used, memory_limit)
    except TooLarge as excess:
        raise excess.of_nodes(tables.node[free].tolist()) from None

    # Go back to the network's numbers for tensors and variables.
    steps = pack_steps(schedule, range(len(free)))
    tensors = np.concatenate([factors, len(tables.sizes) + np.arange(len(steps.left) + 1)])
    steps = steps._replace(
        left=tensors[steps.left],
        right=tensors[steps.right],
        axis_variable=np.array(free, dtype=np.int64)[steps.axis_variable],
    )
    # The tables that are 1 are loaded too, with one entry each.
    entries = schedule.entries + int(np.count_nonzero(is_one))
    return compiled._replace(
        plan=Plan(tables, steps), products=schedule.products, entries=entries, memory=memory
    )


@entry_kernel
def first_costly(
    plan: Plan, scratch: Scratch, findings: NDArray[np.int32], start: int, stop: int
) -> int:
    """The first case from `start` on that a plan of its own is likely to speed up, or `stop`."""
    no_targets = scratch.used[:0]  # a kernel cannot allocate even an empty array
    for case in range(start, stop):
        cost = _cost_of(plan, scratch, findings[case], no_targets)
        free = 0
        for extent in scratch.extent:
            free += extent > 1
        if cost > max(LEAST_COSTLY, _COST_PER_VARIABLE * free):
            return case
    return stop


@entry_kernel
def cost_of(plan: Plan, scratch: Scratch, findings: NDArray[np.int32], wanted: Integers) -> int:
    """Apply the findings to `scratch`, and estimate the plan's cost with them, in products."""
    return _cost_of(plan, scratch, findings, wanted)


@kernel
def _cost_of(plan: Plan, scratch: Scratch, findings: NDArray[np.int32], wanted: Integers) -> int:
    apply_findings(plan.tables, scratch, findings, wanted)
    steps = plan.steps
    cost = 0
    for step in range(len(steps.left)):
        products = entries = 1
        for axis in range(at(steps.axis_start[step]), at(steps.axis_start[step + 1])):
            extent = scratch.extent[at(steps.axis_variable[axis])]
            products *= extent
            entries *= extent if steps.axis_holders[axis] & IN_RESULT else 1
        cost += products + PRODUCTS_PER_ENTRY * entries
    return cost
