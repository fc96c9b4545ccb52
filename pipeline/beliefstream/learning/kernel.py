"""The loop over a batch: each case is predicted first and learned second."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.cases.encoding import NO_MEMBER, EncodedCases
from beliefstream.inference.arithmetic import log_shifted
from beliefstream.inference.contraction import backward, forward, keep_paths_to
from beliefstream.inference.plan import Plan, Scratch
from beliefstream.inference.readout import (
    Gradients,
    add_up_gradients,
    read_gradients,
    read_posteriors,
)
from beliefstream.inference.slicing import apply_findings, load_tables, weigh_soft_findings
from beliefstream.jit import entry_kernel, kernel
from beliefstream.jit.simd import (
    LANES,
    Mask,
    Vector,
    as_vectors,
    counting_from,
    gather,
    how_many,
    next_of,
)
from beliefstream.learning.drift import Odds, add_gradients
from beliefstream.learning.fleet.member_rows import Roster, keep_member, lay_member
from beliefstream.learning.rules.dirichlet import dirichlet_step
from beliefstream.learning.rules.fading import Memory, fade_rows
from beliefstream.learning.rules.gaussian import gaussian_step
from beliefstream.learning.rules.row import Rows, fetch_gradients, fetch_rows, store_rows
from beliefstream.learning.rules.stick_breaking import skewed_step
from beliefstream.network.model import Floats, Integers

NO_LEARNING, AUTO, GAUSSIAN, DIRICHLET, GRADIENTS_ONLY = range(5)
# Positions in the tally: three kinds of row update, and whether a drift alarm is due.
PLAIN, SKEWED, SKIPPED, DRIFTED = range(4)


class State(NamedTuple):
    """All that learning reads and changes beside the workspace."""

    rows: Rows
    gradients: Gradients
    frozen: NDArray[np.bool_]  # for each row
    odds: Odds
    drift_threshold: float
    tally: Integers
    memory: Memory | None
    roster: Roster | None

    def lean(self) -> "State":
        """Without fading and a fleet if it has neither, as they are a third of what there is to compile."""
        is_needed = (self.memory and self.memory.rate.any()) or (
            self.roster and len(self.roster.spans)
        )
        return self if is_needed else self._replace(memory=None, roster=None)


@entry_kernel
def run_cases(
    plan: Plan,
    scratch: Scratch,
    work: NDArray[Any],
    state: State,
    cases: EncodedCases,
    start: int,
    stop: int,
    batch_rule: int,
    targets: Integers,
    log_likelihood: Floats,
    out: Floats,
) -> int:
    """Run cases `start` to `stop`. Return the index of the first that was not run.

    It stops before a case that needs wide numbers, and after one that makes a drift alarm due. `out` gets
    each case's posteriors or, with GRADIENTS_ONLY and no targets, its gradients times its weight: summed, if `out` has
    one line. No case is learned more than once here.
    """
    tables = plan.tables
    rows = state.rows
    for case in range(start, stop):
        weight = cases.weights[case]
        line = out[case if len(out) > 1 else 0]
        rule = batch_rule if weight > 0.0 else NO_LEARNING
        _lay_member(rows, state.roster, cases.members[case])
        # A barren target gets a pass of its own: were it kept in the pass that learns, the choice of
        # targets would change the last bits of the parameters. A barren root needs none, as it keeps its prior.
        apply_findings(tables, scratch, cases.findings[case], targets[:0])
        barren_target = False
        for node in targets:
            barren_target |= (
                scratch.needed[node] == 0
                and tables.scope_start[node + 1] > tables.scope_start[node] + 1
            )
        if barren_target:
            apply_findings(tables, scratch, cases.findings[case], targets)

        for is_last_pass in range(0 if barren_target and rule != NO_LEARNING else 1, 2):
            load_tables(tables, scratch, work, rows.mean, cases.likelihoods)
            log_likelihood[case] = log_shifted(
                forward(plan.steps, scratch, work), cases.log_scale[case]
            )
            if math.isnan(log_likelihood[case]):
                return case
            if log_likelihood[case] == -math.inf or (rule == NO_LEARNING and len(targets) == 0):
                break
            if rule == NO_LEARNING or not is_last_pass:
                keep_paths_to(scratch, targets)
            backward(scratch, work)
            if not (is_last_pass and barren_target and rule != NO_LEARNING):
                read_posteriors(tables, scratch, work, rows.mean, targets, line)
            if not is_last_pass:
                apply_findings(tables, scratch, cases.findings[case], targets[:0])
            elif rule != NO_LEARNING:
                weigh_soft_findings(tables, scratch, work, cases.likelihoods, scratch.used[0])
                if rule == GRADIENTS_ONLY:
                    add_up_gradients(scratch, work, weight, line)
                else:
                    _learn(scratch, work, state, rule, min(weight, 1.0))
                _keep_member(rows, state.roster, cases.members[case])
        if state.tally[DRIFTED]:
            return case + 1
    return stop


@kernel
def _lay_member(rows: Rows, roster: Roster | None, member: int) -> None:
    if roster is None:
        return
    if member != NO_MEMBER and len(roster.spans):
        lay_member(rows, roster, member)


@kernel
def _keep_member(rows: Rows, roster: Roster | None, member: int) -> None:
    if roster is None:
        return
    if member != NO_MEMBER and len(roster.spans):
        keep_member(rows, roster, member)


@kernel
def _learn(scratch: Scratch, work: NDArray[Any], state: State, rule: int, weight: float) -> None:
    """Update each row that the case reached. Gradients come from the workspace, so all predate every move."""
    reached = read_gradients(scratch, work, state.gradients)
    for first in range(0, reached, LANES):
        indices = gather(state.gradients.reached, next_of(first, reached))
        _update_rows(state, indices, counting_from(first) < reached, rule, weight)


@kernel
def _update_rows(state: State, indices: Vector, is_counted: Mask, rule: int, weight: float) -> None:
    rows = state.rows
    row = as_vectors(state.rows.row)
    tally = state.tally
    count = fetch_rows(rows, indices)
    is_informed, reach, of_reference = fetch_gradients(rows, count, state.gradients.values)
    if not how_many(is_informed):
        return
    tally[DRIFTED] |= add_gradients(
        rows, count, of_reference - reach, weight, state.odds, state.drift_threshold, is_informed
    )
    learns = is_informed & ~gather(state.frozen, indices)
    if rule == GAUSSIAN:
        gaussian_step(row, count, weight)
    elif rule == DIRICHLET:
        dirichlet_step(row, count, weight)
    else:
        skewed_step(row, count, weight, learns)
    has_moved = store_rows(rows, count, learns)
    tally[PLAIN if rule == GAUSSIAN else SKEWED] += how_many(is_counted & has_moved)
    tally[SKIPPED] += how_many(is_counted & learns & ~has_moved)
    _fade(rows, state.memory, indices, count, reach * weight, rule != GAUSSIAN, has_moved)


@kernel
def _fade(
    rows: Rows,
    memory: Memory | None,
    indices: Vector,
    count: int,
    reach: Vector,
    keeps_count: bool,
    has_moved: Mask,
) -> None:
    if memory is None:
        return
    rate = gather(memory.rate, indices)
    if how_many(has_moved & (rate > 0.0)):
        fade_rows(rows, memory, count, reach * rate, keeps_count, has_moved & (rate > 0.0))
