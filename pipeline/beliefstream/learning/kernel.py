"""The loop over a batch: each case is predicted first and learned second."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.inference.arithmetic import log_shifted
from beliefstream.inference.contraction import backward, forward
from beliefstream.inference.evidence import NO_MEMBER, Cases
from beliefstream.inference.plan import NO_ROW, Plan, Scratch, Tables
from beliefstream.inference.readout import read_posteriors, read_slopes
from beliefstream.inference.slicing import apply_findings, load_tables
from beliefstream.jit import at, entry_kernel, kernel
from beliefstream.learning.dirichlet import dirichlet_step
from beliefstream.learning.drift import Odds, add_slopes
from beliefstream.learning.fading import Memory, fade_row
from beliefstream.learning.feasibility import repair_row
from beliefstream.learning.gaussian import gaussian_step, is_narrow
from beliefstream.learning.member_rows import Roster, keep_member, lay_member
from beliefstream.learning.row import SLOPE, Rows, fetch_row, reach_of, store_row
from beliefstream.learning.sticks import skewed_step
from beliefstream.network.model import Floats, Integers

# ALWAYS_SKEWED is AUTO without the paper's step, which loses count of the cases.
NO_LEARNING, AUTO, GAUSSIAN, DIRICHLET, SLOPES_ONLY, ALWAYS_SKEWED = range(6)
# Positions in the tally: three kinds of row update, and whether a drift alarm is due.
PLAIN, SKEWED, SKIPPED, DRIFTED = range(4)


class State(NamedTuple):
    """All that learning reads and changes beside the workspace."""

    rows: Rows
    frozen: NDArray[np.bool_]  # for each row
    odds: Odds
    drift_threshold: float
    tally: Integers
    memory: Memory | None
    roster: Roster | None

    def lean(self) -> "State":
        """Without fading and a fleet if it has neither, as they are a third of what there is to compile."""
        is_needed = (self.memory and self.memory.rate.any()) or (self.roster and len(self.roster.spans))
        return self if is_needed else self._replace(memory=None, roster=None)


@entry_kernel
def run_cases(
    plan: Plan,
    scratch: Scratch,
    work: NDArray[Any],
    state: State,
    cases: Cases,
    start: int,
    stop: int,
    batch_rule: int,
    targets: Integers,
    log_likelihood: Floats,
    out: Floats,
) -> int:
    """Run cases `start` to `stop`. Return the index of the first that was not run.

    It stops before a case that needs wide numbers, and after one that makes a drift alarm due. `out` gets
    each case's posteriors or, with SLOPES_ONLY and no targets, its slopes times its weight: summed, if `out` has
    one line. No case is learned more than once here.
    """
    tables, rows = plan.tables, state.rows
    for case in range(start, stop):
        weight, line = cases.weights[case], out[case if len(out) > 1 else 0]
        rule = batch_rule if weight > 0.0 else NO_LEARNING
        _lay_member(rows, state.roster, cases.members[case])
        # A barren target gets a pass of its own: were it kept in the pass that learns, the choice of
        # targets would change the last bits of the parameters. A barren root needs none, as it keeps its prior.
        apply_findings(tables, scratch, cases.findings[case], targets[:0])
        barren_target = False
        for node in targets:
            barren_target |= scratch.needed[node] == 0 and tables.scope_start[node + 1] > tables.scope_start[node] + 1
        if barren_target:
            apply_findings(tables, scratch, cases.findings[case], targets)

        for is_last_pass in range(0 if barren_target and rule != NO_LEARNING else 1, 2):
            load_tables(tables, scratch, work, rows.mean, cases.likelihoods)
            log_likelihood[case] = log_shifted(forward(plan.steps, scratch, work), cases.log_scale[case])
            if math.isnan(log_likelihood[case]):
                return case
            if log_likelihood[case] == -math.inf or (rule == NO_LEARNING and len(targets) == 0):
                break
            backward(plan.steps, scratch, work)
            if not (is_last_pass and barren_target and rule != NO_LEARNING):
                read_posteriors(tables, scratch, work, rows.mean, targets, line)
            if not is_last_pass:
                apply_findings(tables, scratch, cases.findings[case], targets[:0])
            elif rule != NO_LEARNING:
                _use_slopes(tables, scratch, work, cases.likelihoods, state, rule, weight, line)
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
def _use_slopes(
    tables: Tables,
    scratch: Scratch,
    work: NDArray[Any],
    likelihoods: Floats,
    state: State,
    rule: int,
    weight: float,
    out: Floats,
) -> None:
    """Update each row that the case reached. Slopes come from the workspace, so all predate every move."""
    rows = state.rows
    for variable in range(len(tables.sizes)):
        if tables.first_row[variable] != NO_ROW:
            for row in range(at(scratch.reached_start[variable]), at(scratch.reached_start[variable + 1])):
                index, position = tables.first_row[variable] + scratch.reached[row, 0], scratch.reached[row, 1]
                if rule != SLOPES_ONLY and not rows.has_free[at(index)]:
                    continue
                if not read_slopes(tables, scratch, work, likelihoods, variable, position, rows.slopes):
                    continue
                if rule == SLOPES_ONLY:
                    for k in range(tables.sizes[variable]):
                        out[rows.start[index] + k] += weight * rows.slopes[k]
                else:
                    _update_row(state, index, rule, min(weight, 1.0))


@kernel
def _update_row(state: State, index: int, rule: int, weight: float) -> None:
    rows, tally = state.rows, state.tally
    count = fetch_row(rows, index)
    informed = False
    for k in range(count - 1):
        informed |= rows.row[SLOPE, k] != 0.0
    if not informed:
        return
    reach = reach_of(rows, index)
    tally[DRIFTED] |= add_slopes(rows, index, count, reach, weight, state.odds, state.drift_threshold)
    if state.frozen[at(index)]:
        return
    plain = rule == GAUSSIAN or (rule == AUTO and is_narrow(rows.row, count))
    if plain:
        gaussian_step(rows.row, count, weight)
    elif rule == DIRICHLET:
        dirichlet_step(rows.row, count, weight)
    else:
        skewed_step(rows.row, count, weight)
    if not store_row(rows, index, count):
        tally[SKIPPED] += 1
        return
    tally[PLAIN if plain else SKEWED] += 1
    has_faded = _fade(rows, state.memory, index, reach * weight, rule != GAUSSIAN)
    if plain and rule == AUTO and (has_faded or not is_narrow(rows.row, count)):
        # The step may have left eq. 5 behind. Repairing now leaves nothing for a later load to change.
        repair_row(rows, index)


@kernel
def _fade(rows: Rows, memory: Memory | None, index: int, reach: float, keep_feasible: bool) -> bool:
    if memory is None:
        return False
    if memory.rate[at(index)] > 0.0:
        fade_row(rows, memory, index, reach, keep_feasible)
    return bool(memory.rate[at(index)] > 0.0)
