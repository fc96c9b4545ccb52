"""Loads one member's parameters into the engine's rows, and stores what a case added to them.

A member is stored only as its own sufficient statistics. Its prior is the effective prior plus the
statistics of the rest of the fleet, capped at `worth` cases in each row. So that prior is always up
to date, and never includes the member's own cases.

prior/counts.py has the same conversions between counts and moments, for whole arrays. The names m,
n and v are those of rules/stick_breaking.py.
"""

import math
from typing import NamedTuple

import numpy as np

from beliefstream.jit import entry_kernel, kernel
from beliefstream.learning.rules.row import LEAST_EXPERIENCE, LEAST_OF_PRIOR, Rows
from beliefstream.network.model import Floats, Integers
from beliefstream.network.rows import SMALLEST_REMAINDER

#: The slots before the members': the whole fleet, and a member that has had no case.
POOL, NEWCOMER, FIRST_MEMBER = range(3)
_SMALLEST = 1e-150
# The columns of `Roster.spans`.
_ROW, _FIRST, _STOP = range(3)
# The columns of what `compare_members` writes.
DISTANCE, _ENTRY, _MEAN, _FLEET_MEAN = range(4)


class Roster(NamedTuple):
    """The counts of a fleet, as the kernels see them.

    Counts come in pairs (see prior/counts.py). There is a pair for each free parameter, except
    that `held` has one for each flat parameter. A span is a row that can learn.
    """

    own: Floats  # the sufficient statistics of each slot
    total: Floats  # the sufficient statistics of the whole fleet
    held: Floats  # `PriorLedger.held` itself: the effective prior
    least: Floats  # the least counts of a member's prior
    entries: Integers  # the flat position of each free parameter
    spans: Integers  # for each span: its row, and the range of its free parameters
    mass: Floats  # for each span: what its fixed parameters leave of 1
    rate: Floats  # for each span: 1/window, or 0
    loaded: Floats  # the flat means and σs as they were loaded, before the case
    scratch: Floats  # two sets of counts for one row
    worth: float  # the most cases that a row of a member's prior is worth
    is_dirichlet: int


def no_roster() -> Roster:
    """The empty roster of a model that is no fleet."""
    return Roster(
        own=np.zeros((0, 0, 2)),
        total=np.zeros((0, 2)),
        held=np.zeros((0, 2)),
        least=np.zeros((0, 2)),
        entries=np.zeros(0, np.int64),
        spans=np.zeros((0, 3), np.int64),
        mass=np.zeros(0),
        rate=np.zeros(0),
        loaded=np.zeros((0, 2)),
        scratch=np.zeros((0, 0, 2)),
        worth=0.0,
        is_dirichlet=0,
    )


@kernel
def load_member(rows: Rows, roster: Roster, slot: int) -> None:
    """Write one slot's means and σs into `rows`, and keep a copy for `store_member`."""
    for span in range(len(roster.spans)):
        _load_row(rows, roster, slot, span, 1.0)
    for entry in range(len(rows.mean)):
        roster.loaded[0, entry] = rows.mean[entry]
        roster.loaded[1, entry] = rows.sigma[entry]


@kernel
def store_member(rows: Rows, roster: Roster, slot: int) -> None:
    """Add the counts that the rows gained since `load_member` to the slot, and to the fleet.

    With a window, a row also forgets the fraction added/window of the slot's own counts.
    """
    loaded_mean = roster.loaded[0]
    loaded_sigma = roster.loaded[1]
    before = roster.scratch[0]
    after = roster.scratch[1]
    for span in range(len(roster.spans)):
        first = roster.spans[span, _FIRST]
        stop = roster.spans[span, _STOP]
        has_moved = False
        for free in range(first, stop):
            entry = roster.entries[free]
            has_moved |= rows.mean[entry] != loaded_mean[entry]
            has_moved |= rows.sigma[entry] != loaded_sigma[entry]
        if not has_moved:
            continue
        _count_row(rows, roster, span, loaded_mean, loaded_sigma, before)
        _count_row(rows, roster, span, rows.mean, rows.sigma, after)
        # The first fraction's two counts sum to the row's equivalent sample size.
        added = after[0, 0] + after[0, 1] - before[0, 0] - before[0, 1]
        forgotten = min(max(added, 0.0), 1.0) * roster.rate[span]
        for free in range(first, stop):
            for side in range(2):
                change = after[free - first, side] - before[free - first, side]
                change -= forgotten * roster.own[slot, free, side]
                roster.own[slot, free, side] += change
                roster.total[free, side] += change


@entry_kernel
def show_member(rows: Rows, roster: Roster, slot: int) -> None:
    """`load_member`, for Python to call."""
    load_member(rows, roster, slot)


@entry_kernel
def compare_members(rows: Rows, roster: Roster, out: Floats) -> None:
    """Find each member's row that is furthest from the member's prior.

    The member's line of `out` gets the distance, the flat entry that rose most, and that entry's
    mean in the member and in its prior. `rows` is overwritten, so load a slot afterwards.

    The distance is √(2·cases·KL(prior‖member)). A Dirichlet's tail falls with that divergence, so
    the distance is about a number of σs, even for a rare state.
    """
    for member in range(len(out)):
        for span in range(len(roster.spans)):
            start = rows.start[roster.spans[span, _ROW]]
            stop = rows.start[roster.spans[span, _ROW] + 1]
            cases = _load_row(rows, roster, FIRST_MEMBER + member, span, 0.0)
            for entry in range(start, stop):
                roster.loaded[0, entry] = rows.mean[entry]
            _load_row(rows, roster, FIRST_MEMBER + member, span, 1.0)
            divergence = 0.0
            largest_rise = 0.0
            risen_entry = start
            for entry in range(start, stop):
                if rows.mean[entry] > 0.0:
                    log_ratio = math.log(rows.mean[entry] / roster.loaded[0, entry])
                    divergence -= roster.loaded[0, entry] * log_ratio
                    if rows.mean[entry] * log_ratio > largest_rise:
                        largest_rise = rows.mean[entry] * log_ratio
                        risen_entry = entry
            distance = math.sqrt(2.0 * cases * max(divergence, 0.0))
            if distance > out[member, DISTANCE]:
                out[member, DISTANCE] = distance
                out[member, _ENTRY] = risen_entry
                out[member, _MEAN] = rows.mean[risen_entry]
                out[member, _FLEET_MEAN] = roster.loaded[0, risen_entry]


@kernel
def _load_row(rows: Rows, roster: Roster, slot: int, span: int, own_weight: float) -> float:
    """Write one row of a slot into `rows`, and return the equivalent sample size of its prior.

    `own_weight` is 1 for the member's model, and 0 for its prior alone.
    """
    row = roster.spans[span, _ROW]
    first = roster.spans[span, _FIRST]
    stop = roster.spans[span, _STOP]
    mass = roster.mass[span]
    prior = roster.scratch[0]
    is_member = slot != POOL
    for free in range(first, stop):
        for side in range(2):
            others = roster.total[free, side] - (roster.own[slot, free, side] if is_member else 0.0)
            count = roster.held[roster.entries[free], side] + others
            prior[free - first, side] = max(count, roster.least[free, side])
    cases = prior[0, 0] + prior[0, 1]
    scale = min(roster.worth / cases, 1.0) if is_member else 1.0
    added = own_weight if is_member else 0.0

    # Each fraction is a Beta(a, b). Until the next loop, `rows.sigma` holds variances.
    stick = mass
    stick_variance = 0.0
    total_variance = 0.0
    widest = 0.0
    for free in range(first, stop):
        a = scale * prior[free - first, 0]
        b = scale * prior[free - first, 1]
        entry = roster.entries[free]
        a = max(a + added * roster.own[slot, free, 0], LEAST_OF_PRIOR * a)
        b = max(b + added * roster.own[slot, free, 1], LEAST_OF_PRIOR * b)
        # Some of the stick must be left for the reference state.
        n = max(b / (a + b), min(4.0 * SMALLEST_REMAINDER / stick, 1.0 - 1e-3))
        m = min(a / (a + b), 1.0 - n)
        own_variance = m * n / (a + b + 1.0) * (stick * stick + stick_variance)
        rows.mean[entry] = m * stick
        rows.sigma[entry] = m * m * stick_variance + own_variance
        total_variance = total_variance + rows.sigma[entry]
        widest = widest + m * stick * (mass - m * stick)
        stick = n * stick
        stick_variance = n * n * stick_variance + own_variance
    for free in range(first, stop):
        entry = roster.entries[free]
        if roster.is_dirichlet:
            rows.sigma[entry] = (
                rows.mean[entry] * (mass - rows.mean[entry]) * total_variance / widest
            )
        rows.sigma[entry] = math.sqrt(max(rows.sigma[entry], _SMALLEST))
    # The reference state takes the remainder (eq. 17).
    reference = rows.start[row] + rows.reference[row]
    rows.mean[reference] = 0.0
    taken = 0.0
    for entry in range(rows.start[row], rows.start[row + 1]):
        taken += rows.mean[entry]
    rows.mean[reference] = 1.0 - taken
    return float(scale * cases)


@kernel
def _count_row(
    rows: Rows, roster: Roster, span: int, mean: Floats, sigma: Floats, out: Floats
) -> None:
    """Write the counts that one row's means and σs stand for into `out`."""
    row = roster.spans[span, _ROW]
    first = roster.spans[span, _FIRST]
    stop = roster.spans[span, _STOP]
    rest = mean[rows.start[row] + rows.reference[row]]
    total_variance = 0.0
    widest = 0.0
    # First `out` gets each state's mean and the sum of the later ones. Then both are scaled.
    for free in range(stop - 1, first - 1, -1):
        entry = roster.entries[free]
        out[free - first, 0] = mean[entry]
        out[free - first, 1] = rest
        rest += mean[entry]
        total_variance = total_variance + sigma[entry] ** 2
        widest = widest + mean[entry] * (roster.mass[span] - mean[entry])
    stick_variance = 0.0
    for k in range(stop - first):
        stick = out[k, 0] + out[k, 1]
        if roster.is_dirichlet:
            cases = max(widest / total_variance - 1.0, LEAST_EXPERIENCE) * stick / rest
        else:
            m = out[k, 0] / stick
            n = out[k, 1] / stick
            variance = sigma[roster.entries[first + k]] ** 2
            inherited = m * m * stick_variance
            scale = stick * stick + stick_variance
            # As in `skewed_step`, a variance too small for the row is read as the fraction's own.
            own_variance = variance - inherited if variance > inherited else variance
            v = own_variance / scale
            v = v if v < m * n else m * n / (1.0 + LEAST_EXPERIENCE)
            cases = m * n / v - 1.0
            stick_variance = n * n * stick_variance + v * scale
        out[k, 0] = out[k, 0] * cases / stick
        out[k, 1] = out[k, 1] * cases / stick
