"""Lays a fleet's member into the rows for one case, and takes what that case added back out.

A member is only its own counts. Its model is those on top of all else that the fleet knows, capped at `worth` cases
a row. So its prior is always up to date and never holds its own cases. counts.py has the same sums for whole arrays.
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


class Roster(NamedTuple):
    """Counts are two for each free parameter, except that `held`, the ledger's, has two for each flat one."""

    own: Floats  # for each slot
    total: Floats
    held: Floats
    least: Floats
    entries: Integers
    spans: Integers  # for each row that can move: its number, and the range of its free parameters
    mass: Floats  # what its fixed parameters leave
    rate: Floats  # 1/window, or 0
    laid: Floats  # the means and σs from before the case
    scratch: Floats
    worth: float
    is_dirichlet: int


def no_roster() -> Roster:
    counts = np.zeros((0, 2))
    cube = np.zeros((0, 0, 2))
    line = np.zeros(0)
    entries = np.zeros(0, np.int64)
    spans = np.zeros((0, 3), np.int64)
    return Roster(cube, counts, counts, counts, entries, spans, line, line, counts, cube, 0.0, 0)


@kernel
def lay_member(rows: Rows, roster: Roster, slot: int) -> None:
    for span in range(len(roster.spans)):
        _lay_row(rows, roster, slot, span, 1.0)
    for entry in range(len(rows.mean)):
        roster.laid[0, entry], roster.laid[1, entry] = rows.mean[entry], rows.sigma[entry]


@kernel
def keep_member(rows: Rows, roster: Roster, slot: int) -> None:
    """With a window, a row forgets that share of the member's own cases which the case added."""
    counts = roster.scratch
    for span in range(len(roster.spans)):
        first = roster.spans[span, 1]
        stop = roster.spans[span, 2]
        has_moved = False
        for free in range(first, stop):
            entry = roster.entries[free]
            has_moved |= (rows.mean[entry] != roster.laid[0, entry]) | (
                rows.sigma[entry] != roster.laid[1, entry]
            )
        if not has_moved:
            continue
        _count_row(rows, roster, span, roster.laid[0], roster.laid[1], counts[0])
        _count_row(rows, roster, span, rows.mean, rows.sigma, counts[1])
        added = counts[1, 0, 0] + counts[1, 0, 1] - counts[0, 0, 0] - counts[0, 0, 1]
        forgotten = min(max(added, 0.0), 1.0) * roster.rate[span]
        for free in range(first, stop):
            for side in range(2):
                change = counts[1, free - first, side] - counts[0, free - first, side]
                change -= forgotten * roster.own[slot, free, side]
                roster.own[slot, free, side] += change
                roster.total[free, side] += change


@entry_kernel
def show_member(rows: Rows, roster: Roster, slot: int) -> None:
    lay_member(rows, roster, slot)


@entry_kernel
def compare_members(rows: Rows, roster: Roster, out: Floats) -> None:
    """For each member, its row that is furthest from its prior: how far, the entry that rose, and its two means.

    The distance is √(2·cases·KL(prior‖member)). A Dirichlet's tail falls by that divergence, so it is about a number
    of σs even for a rare state. The rows are left in disorder.
    """
    for member in range(len(out)):
        for span in range(len(roster.spans)):
            start = rows.start[roster.spans[span, 0]]
            stop = rows.start[roster.spans[span, 0] + 1]
            cases = _lay_row(rows, roster, FIRST_MEMBER + member, span, 0.0)
            for entry in range(start, stop):
                roster.laid[0, entry] = rows.mean[entry]
            _lay_row(rows, roster, FIRST_MEMBER + member, span, 1.0)
            divergence = 0.0
            largest = 0.0
            blamed = start
            for entry in range(start, stop):
                if rows.mean[entry] > 0.0:
                    ratio = math.log(rows.mean[entry] / roster.laid[0, entry])
                    divergence -= roster.laid[0, entry] * ratio
                    if rows.mean[entry] * ratio > largest:
                        largest = rows.mean[entry] * ratio
                        blamed = entry
            distance = math.sqrt(2.0 * cases * max(divergence, 0.0))
            if distance > out[member, 0]:
                out[member, 0] = distance
                out[member, 1] = blamed
                out[member, 2], out[member, 3] = rows.mean[blamed], roster.laid[0, blamed]


@kernel
def _lay_row(rows: Rows, roster: Roster, slot: int, span: int, share_of_own: float) -> float:
    """Return how many cases the row's prior is worth."""
    row = roster.spans[span, 0]
    first = roster.spans[span, 1]
    stop = roster.spans[span, 2]
    mass = roster.mass[span]
    counts = roster.scratch[0]
    is_member = slot != POOL
    for free in range(first, stop):
        for side in range(2):
            others = roster.total[free, side] - (roster.own[slot, free, side] if is_member else 0.0)
            counts[free - first, side] = max(
                roster.held[roster.entries[free], side] + others, roster.least[free, side]
            )
    cases = counts[0, 0] + counts[0, 1]
    scale = min(roster.worth / cases, 1.0) if is_member else 1.0
    added = share_of_own if is_member else 0.0

    stick = mass
    spread = 0.0
    stated = 0.0
    widest = 0.0
    for free in range(first, stop):
        a = scale * counts[free - first, 0]
        b = scale * counts[free - first, 1]
        entry = roster.entries[free]
        a = max(a + added * roster.own[slot, free, 0], LEAST_OF_PRIOR * a)
        b = max(b + added * roster.own[slot, free, 1], LEAST_OF_PRIOR * b)
        n = max(b / (a + b), min(4.0 * SMALLEST_REMAINDER / stick, 1.0 - 1e-3))
        m = min(a / (a + b), 1.0 - n)
        own = m * n / (a + b + 1.0) * (stick * stick + spread)
        rows.mean[entry] = m * stick
        rows.sigma[entry] = m * m * spread + own
        stated = stated + rows.sigma[entry]
        widest = widest + m * stick * (mass - m * stick)
        stick = n * stick
        spread = n * n * spread + own
    for free in range(first, stop):
        entry = roster.entries[free]
        if roster.is_dirichlet:
            rows.sigma[entry] = rows.mean[entry] * (mass - rows.mean[entry]) * stated / widest
        rows.sigma[entry] = math.sqrt(max(rows.sigma[entry], _SMALLEST))
    reference = rows.start[row] + rows.reference[row]
    rows.mean[reference] = taken = 0.0
    for entry in range(rows.start[row], rows.start[row + 1]):
        taken += rows.mean[entry]
    rows.mean[reference] = 1.0 - taken
    return float(scale * cases)


@kernel
def _count_row(
    rows: Rows, roster: Roster, span: int, mean: Floats, sigma: Floats, out: Floats
) -> None:
    row = roster.spans[span, 0]
    first = roster.spans[span, 1]
    stop = roster.spans[span, 2]
    rest = mean[rows.start[row] + rows.reference[row]]
    stated = 0.0
    widest = 0.0
    for free in range(stop - 1, first - 1, -1):
        entry = roster.entries[free]
        out[free - first, 0] = mean[entry]
        out[free - first, 1] = rest
        rest += mean[entry]
        stated = stated + sigma[entry] ** 2
        widest = widest + mean[entry] * (roster.mass[span] - mean[entry])
    spread = 0.0
    for k in range(stop - first):
        stick = out[k, 0] + out[k, 1]
        if roster.is_dirichlet:
            cases = max(widest / stated - 1.0, LEAST_EXPERIENCE) * stick / rest
        else:
            m = out[k, 0] / stick
            n = out[k, 1] / stick
            variance = sigma[roster.entries[first + k]] ** 2
            inherited = m * m * spread
            scale = stick * stick + spread
            v = (
                variance - inherited if variance > inherited else variance
            ) / scale  # as in stick_breaking.py
            v = v if v < m * n else m * n / (1.0 + LEAST_EXPERIENCE)
            cases = m * n / v - 1.0
            spread = n * n * spread + v * scale
        out[k, 0], out[k, 1] = out[k, 0] * cases / stick, out[k, 1] * cases / stick
