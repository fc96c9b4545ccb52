"""The contract between the learning kernel and the rules.

A rule sees several rows at once, one in each lane, as the first `count` columns of a small matrix: the other states in
their order, and the reference state last. It changes MEAN and VARIANCE of the free parameters in place. A fixed
parameter has 0 for MEAN, VARIANCE, GRADIENT and SIGMA, as have the columns that a shorter row leaves over. So they add
nothing to a sum, and the means may sum to less than 1. Lanes may hold the same row.
"""

from typing import NamedTuple

import numpy as np

from beliefstream.jit import at, kernel
from beliefstream.jit.simd import (
    Mask,
    Vector,
    Vectors,
    as_vectors,
    each,
    gather,
    largest,
    root,
    scatter,
    vectors,
    where,
)
from beliefstream.network.model import Floats, Integers, Network
from beliefstream.network.rows import SMALLEST_REMAINDER

# GRADIENT is b of eq. 13, so it is 0 for reference state. STORED and SIGMA are as the state has them, and OLD_MEAN as
# it had before the last store. The lines after it are scratch space.
_LINES = 10
MEAN, VARIANCE, GRADIENT, STORED, SIGMA, OLD_MEAN = range(6)
TAIL_MEAN, TAIL_GRADIENT, LARGEST_VARIANCE, UNFADED_VARIANCE = range(6, _LINES)

# The least experience that a row can have: at 0 one case would drive a mean to 0 or 1.
LEAST_EXPERIENCE = 0.01
#: Ambiguous cases can take counts away, but never more than leaves this share of a prior.
LEAST_OF_PRIOR = 0.05


class Rows(NamedTuple):
    """The learned state, `mean` and `sigma`, with each row's place in it and scratch space for the lanes.

    The state holds σ rather than σ² because files do, and a square root would not load bit for bit.
    """

    mean: Floats
    sigma: Floats
    start: Integers
    reference: Integers
    row: Floats
    entries: Integers  # where each column of `row` belongs in `mean` and `sigma`


def rows_of(network: Network) -> Rows:
    sizes = np.concatenate([np.full(len(node.mean), len(node.states)) for node in network.nodes])
    return Rows(
        *network.flat_parameters(),
        start=np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64),
        reference=np.concatenate([node.reference for node in network.nodes]).astype(np.int64),
        row=vectors(_LINES, sizes.max()),
        entries=vectors(sizes.max(), dtype=np.int64),
    )


@kernel
def lesser(a: Vector, b: Vector) -> Vector:
    return where(b < a, b, a)


@kernel
def weighted_counts(before: Vector, after: Vector, weight: float) -> tuple[Vector, Vector]:
    """A fraction of a case adds that fraction of the counts that a whole one adds.

    From the experience before and after the whole step, give the share of its move to make, and the new experience.
    """
    experience = before + weight * (after - before)
    return weight * after / experience, experience


@kernel
def fetch_rows(rows: Rows, indices: Vector) -> int:
    """Fill `rows.row` and `rows.entries` from the state, and return `count`."""
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    start = gather(rows.start, indices)
    end = gather(rows.start, indices + 1)
    reference = start + gather(rows.reference, indices)
    last = largest(end - start) - 1
    for k in range(last):
        entry = where(start + k < reference, start + k, start + k + 1)
        is_own = entry < end
        entries[k] = entry = where(is_own, entry, reference)
        _hold(row, k, where(is_own, gather(rows.mean, entry), 0.0), gather(rows.sigma, entry))
        row[GRADIENT, k] = each(0.0)
    entries[at(last)] = reference
    row[MEAN, at(last)] = row[STORED, at(last)] = gather(rows.mean, reference)
    row[GRADIENT, at(last)] = each(0.0)
    return last + 1


@kernel
def _hold(row: Vectors, k: int, mean: Vector, sigma: Vector) -> None:
    row[STORED, k] = mean
    row[SIGMA, k] = sigma
    row[MEAN, k] = where(sigma > 0.0, mean, 0.0)
    row[VARIANCE, k] = sigma * sigma


@kernel
def fetch_gradients(rows: Rows, count: int, gradients: Floats) -> tuple[Mask, Vector, Vector]:
    """Move `gradients` into GRADIENT. Return whether any is not 0, P(row | e), and reference state's own gradient."""
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    reference = entries[at(count - 1)]
    of_reference = gather(gradients, reference)
    scatter(gradients, reference, each(0.0))
    is_informed = each(False)
    reach = each(0.0)
    waiting = row[STORED, at(count - 1)] * of_reference
    for k in range(count - 1):
        gradient = gather(gradients, entries[k])
        scatter(gradients, entries[k], each(0.0))
        row[GRADIENT, k] = where(row[SIGMA, k] > 0.0, gradient - of_reference, 0.0)
        is_informed |= row[GRADIENT, k] != 0.0
        is_past = entries[k] > reference  # the sum takes the states in their order
        reach = reach + where(is_past, waiting, 0.0) + row[STORED, k] * gradient
        waiting = where(is_past, 0.0, waiting)
    return is_informed, reach + waiting, of_reference


@kernel
def store_rows(rows: Rows, count: int, is_wanted: Mask) -> Mask:
    """Write `rows.row` back where that is wanted, unless a mean has left (0, 1) or a variance is not positive.

    Return where it did. In every lane, the means and variances of `rows.row` are then those that a fetch would give.
    """
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    last = at(count - 1)
    is_valid = is_wanted
    others = each(0.0)
    for k in range(count - 1):
        is_free = row[SIGMA, k] > 0.0
        is_valid &= ~is_free | (
            (row[MEAN, k] > 0.0) & (row[VARIANCE, k] > 0.0) & (row[VARIANCE, k] <= 1.0)
        )
        others += where(is_free, row[MEAN, k], row[STORED, k])
    is_valid &= 1.0 - others >= SMALLEST_REMAINDER
    for k in range(count - 1):
        row[OLD_MEAN, k], moves = row[STORED, k], is_valid & (row[SIGMA, k] > 0.0)
        mean = where(moves, row[MEAN, k], row[STORED, k])
        sigma = where(moves, root(row[VARIANCE, k]), row[SIGMA, k])
        _hold(row, k, mean, sigma)
        scatter(rows.mean, entries[k], mean)
        scatter(rows.sigma, entries[k], sigma)
    row[MEAN, last] = row[STORED, last] = remainder = where(
        is_valid, 1.0 - others, row[STORED, last]
    )
    scatter(rows.mean, entries[last], remainder)
    return is_valid
