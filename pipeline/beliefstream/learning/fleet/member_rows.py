"""Loads one member's parameters into the engine's rows, and stores what a case added to them.

A member is stored only as its own sufficient statistics. Its prior is the effective prior plus the
statistics of the rest of the fleet, capped at `worth` cases in each row. So that prior is always up
to date, and never includes the member's own cases.

prior/counts.py has the same conversions between counts and moments, for whole arrays. The names m,
n and v are those of rules/stick_breaking.py.

Rows are worked on `LANES` at a time, one in each SIMD lane, and column k is each row's k-th free
parameter. A short row repeats its last parameter in the spare columns.
"""

import math
from typing import NamedTuple

import numpy as np

from beliefstream.jit import entry_kernel, kernel
from beliefstream.jit.simd import (
    LANES,
    Vector,
    Vectors,
    as_vectors,
    each,
    gather,
    gather_pairs,
    how_many,
    largest,
    next_of,
    root,
    scatter,
    scatter_pairs,
    vectors,
    where,
)
from beliefstream.learning.rules.row import LEAST_OF_PRIOR, LEAST_SAMPLE_SIZE, Rows, greater, lesser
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
    that `effective_prior` has one for each flat parameter. A span is a row that can learn.
    """

    own: Floats  # the sufficient statistics of each slot
    total: Floats  # the sufficient statistics of the whole fleet
    effective_prior: Floats  # `PriorLedger.held` itself: the effective prior
    least: Floats  # the least counts of a member's prior
    entries: Integers  # the flat position of each free parameter
    spans: Integers  # for each span: its row, and the range of its free parameters
    mass: Floats  # for each span: what its fixed parameters leave of 1
    rate: Floats  # for each span: 1/window, or 0
    loaded: Floats  # the flat means and σs as they were loaded, before the case
    prior_size: Floats  # for each span: the equivalent sample size of the prior that was loaded
    scratch: Floats  # two sets of a pair of vectors for each column
    worth: float  # the most cases that a row of a member's prior is worth
    is_dirichlet: int


def no_roster() -> Roster:
    """The empty roster of a model that is no fleet."""
    return Roster(
        own=np.zeros((0, 0, 2)),
        total=np.zeros((0, 2)),
        effective_prior=np.zeros((0, 2)),
        least=np.zeros((0, 2)),
        entries=np.zeros(0, np.int64),
        spans=np.zeros((0, 3), np.int64),
        mass=np.zeros(0),
        rate=np.zeros(0),
        loaded=np.zeros((0, 2)),
        prior_size=np.zeros(0),
        scratch=vectors(0, 0, 2),
        worth=0.0,
        is_dirichlet=0,
    )


@kernel
def load_member(rows: Rows, roster: Roster, slot: int) -> None:
    """Write one slot's means and σs into `rows`, and keep a copy for `store_member`."""
    _load_all_rows(rows, roster, slot, 1.0)
    for entry in range(len(rows.mean)):
        roster.loaded[0, entry] = rows.mean[entry]
        roster.loaded[1, entry] = rows.sigma[entry]


@kernel
def store_member(rows: Rows, roster: Roster, slot: int) -> None:
    """Add the counts that the rows gained since `load_member` to the slot, and to the fleet.

    With a window, a row also forgets the fraction added/window of the slot's own counts.
    """
    for first_span in range(0, len(roster.spans), LANES):
        _store_rows(rows, roster, roster.own[slot], next_of(first_span, len(roster.spans)))


@entry_kernel
def load_slot(rows: Rows, roster: Roster, slot: int) -> None:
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
        _load_all_rows(rows, roster, FIRST_MEMBER + member, 0.0)
        for entry in range(len(rows.mean)):
            roster.loaded[0, entry] = rows.mean[entry]
        _load_all_rows(rows, roster, FIRST_MEMBER + member, 1.0)
        for span in range(len(roster.spans)):
            start = rows.start[roster.spans[span, _ROW]]
            stop = rows.start[roster.spans[span, _ROW] + 1]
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
            distance = math.sqrt(2.0 * roster.prior_size[span] * max(divergence, 0.0))
            if distance > out[member, DISTANCE]:
                out[member, DISTANCE] = distance
                out[member, _ENTRY] = risen_entry
                out[member, _MEAN] = rows.mean[risen_entry]
                out[member, _FLEET_MEAN] = roster.loaded[0, risen_entry]


@kernel
def _load_all_rows(rows: Rows, roster: Roster, slot: int, own_weight: float) -> None:
    """`own_weight` is 1 for the member's model, and 0 for its prior alone."""
    for first_span in range(0, len(roster.spans), LANES):
        spans = next_of(first_span, len(roster.spans))
        _load_rows(rows, roster, slot, spans, own_weight)
        _give_remainder_to_reference(rows, gather(roster.spans, 3 * spans + _ROW))


@kernel
def _load_rows(rows: Rows, roster: Roster, slot: int, spans: Vector, own_weight: float) -> None:
    """Write the free parameters of some rows of a slot into `rows`."""
    first = gather(roster.spans, 3 * spans + _FIRST)
    stop = gather(roster.spans, 3 * spans + _STOP)
    columns = largest(stop - first)
    mass = gather(roster.mass, spans)
    own = roster.own[slot]
    is_member = slot != POOL
    added = own_weight if is_member else 0.0
    moments = as_vectors(roster.scratch)[0]

    # Each fraction is a Beta(a, b).
    scale = each(1.0)
    stick = mass
    stick_variance = each(0.0)
    total_variance = each(0.0)
    widest = each(0.0)
    for k in range(columns):
        is_used = first + k < stop
        free = where(is_used, first + k, stop - 1)
        own_a, own_b = gather_pairs(own, free)
        a, b = _prior_counts(roster, free, own_a, own_b, is_member)
        if k == 0:  # the first fraction's two counts sum to the row's equivalent sample size
            if is_member:
                scale = lesser(roster.worth / (a + b), each(1.0))
            scatter(roster.prior_size, spans, scale * (a + b))
        a = scale * a
        b = scale * b
        a = greater(a + added * own_a, LEAST_OF_PRIOR * a)
        b = greater(b + added * own_b, LEAST_OF_PRIOR * b)
        # Some of the stick must be left for the reference state.
        n = greater(b / (a + b), lesser(4.0 * SMALLEST_REMAINDER / stick, each(1.0 - 1e-3)))
        m = lesser(a / (a + b), 1.0 - n)
        own_variance = m * n / (a + b + 1.0) * (stick * stick + stick_variance)
        mean = m * stick
        variance = m * m * stick_variance + own_variance
        moments[k, 0] = mean
        moments[k, 1] = variance
        total_variance = where(is_used, total_variance + variance, total_variance)
        widest = where(is_used, widest + mean * (mass - mean), widest)
        stick = where(is_used, n * stick, stick)
        stick_variance = n * n * stick_variance + own_variance

    # Backwards, so that what a spare column writes is overwritten by the row's last parameter.
    for k in range(columns - 1, -1, -1):
        entry = gather(roster.entries, where(first + k < stop, first + k, stop - 1))
        mean = moments[k, 0]
        variance = moments[k, 1]
        if roster.is_dirichlet:
            variance = mean * (mass - mean) * total_variance / widest
        scatter(rows.mean, entry, mean)
        scatter(rows.sigma, entry, root(greater(variance, each(_SMALLEST))))


@kernel
def _prior_counts(
    roster: Roster, free: Vector, own_a: Vector, own_b: Vector, is_member: bool
) -> tuple[Vector, Vector]:
    """The effective prior plus the cases of the rest of the fleet, before the cap of `worth`."""
    others_a, others_b = gather_pairs(roster.total, free)
    if is_member:
        others_a = others_a - own_a
        others_b = others_b - own_b
    prior_a, prior_b = gather_pairs(roster.effective_prior, gather(roster.entries, free))
    least_a, least_b = gather_pairs(roster.least, free)
    return greater(prior_a + others_a, least_a), greater(prior_b + others_b, least_b)


@kernel
def _give_remainder_to_reference(rows: Rows, row: Vector) -> None:
    """Eq. 17."""
    start = gather(rows.start, row)
    end = gather(rows.start, row + 1)
    reference = start + gather(rows.reference, row)
    taken = each(0.0)
    for k in range(largest(end - start)):
        entry = where(start + k < end, start + k, reference)
        taken = taken + where(entry == reference, 0.0, gather(rows.mean, entry))
    scatter(rows.mean, reference, 1.0 - taken)


@kernel
def _store_rows(rows: Rows, roster: Roster, own: Floats, spans: Vector) -> None:
    """`store_member` for some rows. `own` is the slot's sufficient statistics."""
    first = gather(roster.spans, 3 * spans + _FIRST)
    stop = gather(roster.spans, 3 * spans + _STOP)
    columns = largest(stop - first)
    loaded_mean = roster.loaded[0]
    loaded_sigma = roster.loaded[1]
    has_moved = first < 0
    for k in range(columns):
        entry = gather(roster.entries, where(first + k < stop, first + k, stop - 1))
        has_moved = has_moved | (gather(rows.mean, entry) != gather(loaded_mean, entry))
        has_moved = has_moved | (gather(rows.sigma, entry) != gather(loaded_sigma, entry))
    if not how_many(has_moved):
        return

    before = as_vectors(roster.scratch)[0]
    after = as_vectors(roster.scratch)[1]
    _count_rows(rows, roster, spans, loaded_mean, loaded_sigma, before)
    _count_rows(rows, roster, spans, rows.mean, rows.sigma, after)
    # The first fraction's two counts sum to the row's equivalent sample size.
    added = after[0, 0] + after[0, 1] - before[0, 0] - before[0, 1]
    forgotten = lesser(greater(added, each(0.0)), each(1.0)) * gather(roster.rate, spans)
    for k in range(columns):
        is_used = first + k < stop
        free = where(is_used, first + k, stop - 1)
        own_a, own_b = gather_pairs(own, free)
        total_a, total_b = gather_pairs(roster.total, free)
        change_a = where(has_moved & is_used, after[k, 0] - before[k, 0] - forgotten * own_a, 0.0)
        change_b = where(has_moved & is_used, after[k, 1] - before[k, 1] - forgotten * own_b, 0.0)
        scatter_pairs(own, free, own_a + change_a, own_b + change_b)
        scatter_pairs(roster.total, free, total_a + change_a, total_b + change_b)


@kernel
def _count_rows(
    rows: Rows, roster: Roster, spans: Vector, means: Floats, sigmas: Floats, out: Vectors
) -> None:
    """Write the counts that some rows' means and σs stand for into `out`."""
    row = gather(roster.spans, 3 * spans + _ROW)
    first = gather(roster.spans, 3 * spans + _FIRST)
    stop = gather(roster.spans, 3 * spans + _STOP)
    columns = largest(stop - first)
    mass = gather(roster.mass, spans)
    rest = gather(means, gather(rows.start, row) + gather(rows.reference, row))
    total_variance = each(0.0)
    widest = each(0.0)
    # First `out` gets each state's mean and the sum of the later ones. Then both are scaled.
    for k in range(columns - 1, -1, -1):
        is_used = first + k < stop
        entry = gather(roster.entries, where(is_used, first + k, stop - 1))
        mean = gather(means, entry)
        out[k, 0] = mean
        out[k, 1] = rest
        rest = where(is_used, rest + mean, rest)
        if roster.is_dirichlet:
            sigma = gather(sigmas, entry)
            total_variance = where(is_used, total_variance + sigma * sigma, total_variance)
            widest = where(is_used, widest + mean * (mass - mean), widest)

    stick_variance = each(0.0)
    for k in range(columns):
        stick = out[k, 0] + out[k, 1]
        if roster.is_dirichlet:
            cases = greater(widest / total_variance - 1.0, each(LEAST_SAMPLE_SIZE)) * stick / rest
        else:
            m = out[k, 0] / stick
            n = out[k, 1] / stick
            entry = gather(roster.entries, where(first + k < stop, first + k, stop - 1))
            sigma = gather(sigmas, entry)
            variance = sigma * sigma
            inherited = m * m * stick_variance
            scale = stick * stick + stick_variance
            # As in `skewed_step`, a variance too small for the row is read as the fraction's own.
            v = where(variance > inherited, variance - inherited, variance) / scale
            v = where(v < m * n, v, m * n / (1.0 + LEAST_SAMPLE_SIZE))
            cases = m * n / v - 1.0
            stick_variance = n * n * stick_variance + v * scale
        out[k, 0] = out[k, 0] * cases / stick
        out[k, 1] = out[k, 1] * cases / stick
