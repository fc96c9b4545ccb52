"""The compiled loop over a batch of cases. Each case is predicted first and learned second.

For one case, `run_cases` takes these steps:

    1. Fit the tables to the findings (inference/slicing.py).
    2. Run variable elimination forward for P(e), and backward for its derivatives.
    3. Read the targets' posteriors, and the gradient b = ∂ ln P(e)/∂θ of eq. 13.
    4. Add the gradient to the drift detector's sums.
    5. Update each row that has a gradient by the learning rule (eq. 11 to 13), and fade it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.cases.encoded import NO_MEMBER, EncodedCases
from beliefstream.inference.arithmetic import log_shifted
from beliefstream.inference.contraction import backward, forward, keep_paths_to
from beliefstream.inference.plan import ENTRIES, Plan, Scratch, Tables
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
from beliefstream.learning.fleet.member_rows import Roster, load_member, store_member
from beliefstream.learning.rules.dirichlet import dirichlet_step
from beliefstream.learning.rules.fading import Memory, fade_rows
from beliefstream.learning.rules.gaussian import gaussian_step
from beliefstream.learning.rules.row import Rows, fetch_gradients, fetch_rows, store_rows
from beliefstream.learning.rules.stick_breaking import skewed_step
from beliefstream.network.model import Floats, Integers

# What to do with a case: only predict it, learn it by one of three rules, or give its gradient.
NO_LEARNING, AUTO, GAUSSIAN, DIRICHLET, GRADIENTS_ONLY = range(5)
# Positions in `State.tally`. The first three count row updates: under the rule gaussian, under the
# other rules, and those skipped as invalid. The last is 1 while a drift alarm is due.
PLAIN, SKEWED, SKIPPED, DRIFTED = range(4)


class State(NamedTuple):
    """Everything that learning reads and changes, apart from the workspace of inference."""

    rows: Rows
    gradients: Gradients
    frozen: NDArray[np.bool_]  # for each row
    odds: Odds
    drift_threshold: float
    tally: Integers
    memory: Memory | None  # for fading
    roster: Roster | None  # for a fleet

    def lean(self) -> "State":
        """Drop the parts for fading and fleets if the model uses neither.

        Code for a part that is None is not compiled, and these two are a third of the code.
        """
        fades = self.memory is not None and self.memory.rate.any()
        is_fleet = self.roster is not None and len(self.roster.spans) > 0
        if fades or is_fleet:
            return self
        return self._replace(memory=None, roster=None)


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
    """Run the cases from `start` up to `stop`, and return the index of the first that was not run.

    The loop ends early before a case whose P(e) needs wide numbers, and after a case that makes a
    drift alarm due. A case is learned at most once, so the caller repeats one that weighs over 1.

    `log_likelihood` gets each case's ln P(e), and `out` the posteriors of the `targets`. Under
    GRADIENTS_ONLY, which takes no targets, `out` gets each case's gradient times its weight
    instead. If `out` has a single line, the gradients are summed into it.
    """
    tables = plan.tables
    rows = state.rows
    no_targets = targets[:0]
    for case in range(start, stop):
        findings = cases.findings[case]
        weight = cases.weights[case]
        line = out[case if len(out) > 1 else 0]
        rule = batch_rule if weight > 0.0 else NO_LEARNING
        needs_gradient = rule != NO_LEARNING
        _load_member(rows, state.roster, cases.members[case])

        # A barren target gets a first pass of its own. If it were kept in the pass that learns,
        # the choice of targets would change the last bits of the parameters.
        apply_findings(tables, scratch, findings, no_targets)
        has_barren_target = _has_barren_target(tables, scratch, targets)
        if has_barren_target:
            apply_findings(tables, scratch, findings, targets)
        passes = 2 if has_barren_target and needs_gradient else 1

        # The passes share one loop, so that the kernels which they call are inlined only once.
        for pass_number in range(passes):
            is_last_pass = pass_number == passes - 1
            load_tables(tables, scratch, work, rows.mean, cases.likelihoods)
            probability = forward(plan.steps, scratch, work)
            log_likelihood[case] = log_shifted(probability, cases.log_scale[case])
            if math.isnan(log_likelihood[case]):  # P(e) is too small for a double
                return case
            is_impossible = log_likelihood[case] == -math.inf
            if is_impossible or (not needs_gradient and len(targets) == 0):
                break

            if not (needs_gradient and is_last_pass):
                keep_paths_to(scratch, targets)
            backward(scratch, work)
            if pass_number == 0:
                read_posteriors(tables, scratch, work, rows.mean, targets, line)

            if not is_last_pass:
                apply_findings(tables, scratch, findings, no_targets)
            elif needs_gradient:
                weigh_soft_findings(tables, scratch, work, cases.likelihoods, scratch.used[ENTRIES])
                if rule == GRADIENTS_ONLY:
                    add_up_gradients(scratch, work, weight, line)
                else:
                    _learn(scratch, work, state, rule, min(weight, 1.0))
                _store_member(rows, state.roster, cases.members[case])
        if state.tally[DRIFTED]:
            return case + 1
    return stop


@kernel
def _has_barren_target(tables: Tables, scratch: Scratch, targets: Integers) -> bool:
    """Whether a target has no finding at or below it. A root does not count: it keeps its prior."""
    found = False
    for node in targets:
        has_parents = tables.scope_start[node + 1] > tables.scope_start[node] + 1
        found |= scratch.needed[node] == 0 and has_parents
    return found


@kernel
def _load_member(rows: Rows, roster: Roster | None, member: int) -> None:
    # Numba drops the code for None only if the test is of an argument, and stands alone.
    if roster is None:
        return
    if member != NO_MEMBER and len(roster.spans):
        load_member(rows, roster, member)


@kernel
def _store_member(rows: Rows, roster: Roster | None, member: int) -> None:
    if roster is None:
        return
    if member != NO_MEMBER and len(roster.spans):
        store_member(rows, roster, member)


@kernel
def _learn(scratch: Scratch, work: NDArray[Any], state: State, rule: int, weight: float) -> None:
    """Update each row that the case reached, `LANES` rows at a time.

    All gradients are read before any row moves, so all are taken at the same means.
    """
    reached = read_gradients(scratch, work, state.gradients)
    for first in range(0, reached, LANES):
        indices = gather(state.gradients.reached, next_of(first, reached))
        # Spare lanes repeat the last row, which the tally must count only once.
        is_counted = counting_from(first) < reached
        _update_rows(state, indices, is_counted, rule, weight)


@kernel
def _update_rows(state: State, indices: Vector, is_counted: Mask, rule: int, weight: float) -> None:
    """Check one row in each SIMD lane for drift, update it by the rule, and fade it."""
    rows = state.rows
    row = as_vectors(state.rows.row)
    tally = state.tally
    count = fetch_rows(rows, indices)
    has_gradient, reach, reference_gradient = fetch_gradients(rows, count, state.gradients.values)
    if not how_many(has_gradient):
        return

    # A frozen row does not learn, but is still watched for drift.
    offset = reference_gradient - reach
    tally[DRIFTED] |= add_gradients(
        rows, count, offset, weight, state.odds, state.drift_threshold, has_gradient
    )

    learns = has_gradient & ~gather(state.frozen, indices)
    if rule == GAUSSIAN:
        gaussian_step(row, count, weight)
    elif rule == DIRICHLET:
        dirichlet_step(row, count, weight)
    else:
        skewed_step(row, count, weight, learns)
    has_moved = store_rows(rows, count, learns)
    tally[PLAIN if rule == GAUSSIAN else SKEWED] += how_many(is_counted & has_moved)
    tally[SKIPPED] += how_many(is_counted & learns & ~has_moved)

    counts_cases = rule != GAUSSIAN
    _fade(rows, state.memory, indices, count, reach * weight, counts_cases, has_moved)


@kernel
def _fade(
    rows: Rows,
    memory: Memory | None,
    indices: Vector,
    count: int,
    reach: Vector,
    counts_cases: bool,
    has_moved: Mask,
) -> None:
    """Fade the rows that moved and have a window. `reach` is P(row | e) times the weight."""
    if memory is None:
        return
    rate = gather(memory.rate, indices)
    fades = has_moved & (rate > 0.0)
    if how_many(fades):
        fade_rows(rows, memory, count, reach * rate, counts_cases, fades)
