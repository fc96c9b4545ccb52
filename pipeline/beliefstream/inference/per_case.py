"""Plans for one case at a time, in networks with so many leaf gates that no one plan would fit.

An unobserved gate is barren, and one seen at its neutral grade falls apart into a factor for each cause.
Only the gates that are seen present join their causes, so only they add to the cliques.
"""

import numpy as np
from numpy.typing import NDArray

from beliefstream.inference.compiler import Compiled, TooLarge, schedule_within
from beliefstream.inference.ordering import good_eliminations
from beliefstream.inference.packing import pack_steps
from beliefstream.inference.plan import NO_ROW, Plan, Scratch, Tables
from beliefstream.inference.slicing import apply_findings
from beliefstream.jit import entry_kernel
from beliefstream.network.model import Integers


def plan_case(
    compiled: Compiled, scratch: Scratch, findings: NDArray[np.int32], wanted: Integers, memory_limit: int
) -> Compiled:
    """A plan for these findings that also keeps the `wanted` nodes. Raises TooLarge."""
    assert compiled.scopes is not None
    tables = compiled.plan.tables
    _apply_findings(tables, scratch, findings, wanted)
    # The fixed table of a gate that is pinned at its neutral grade is the constant 1.
    is_one = (tables.first_row == NO_ROW) & (scratch.state == tables.neutral)
    factors = np.flatnonzero(scratch.needed & ~is_one).tolist() or [0]
    free = np.flatnonzero(scratch.extent > 1).tolist()

    # Numbered afresh, in the order of their ranks, so that the work depends on the case and not the network.
    number = {variable: index for index, variable in enumerate(free)}
    sizes = tables.sizes[free].tolist()
    scopes = [[number[it] for it in compiled.scopes[factor] if it in number] for factor in factors]
    try:
        candidates = good_eliminations(sizes, scopes, restarts=False)
        _, schedule, memory = schedule_within(sizes, scopes, candidates, compiled.memory, memory_limit)
    except TooLarge as excess:
        raise excess.of_nodes(tables.node[free].tolist()) from None

    steps = pack_steps(schedule, range(len(free)))
    tensors = np.concatenate([factors, len(tables.sizes) + np.arange(len(steps.left) + 1)])
    steps = steps._replace(
        left=tensors[steps.left],
        right=tensors[steps.right],
        axis_variable=np.array(free, dtype=np.int64)[steps.axis_variable],
    )
    entries = compiled.entries + schedule.entries
    return Compiled(Plan(tables, steps), schedule.products, entries, compiled.table_rows, memory)


@entry_kernel
def _apply_findings(tables: Tables, scratch: Scratch, findings: NDArray[np.int32], wanted: Integers) -> None:
    apply_findings(tables, scratch, findings, wanted)
