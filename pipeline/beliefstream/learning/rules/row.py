"""How the kernel hands rows to a learning rule, and takes them back.

The kernel calls `fetch_rows` and `fetch_gradients`, then a rule, then `store_rows`. The rule sees
several rows at once, one in each SIMD lane, in the small matrix `Rows.row`. For example, `row[MEAN,
k]` is a vector with the mean of the kth state of each row.

The first `count` columns are in use. The reference state, which takes the remainder (eq. 17), is
the last of them, and the other states come before it in their order. The rule changes MEAN and
VARIANCE of the free parameters in place.

A fixed parameter has 0 for MEAN, VARIANCE, GRADIENT and SIGMA, and so do the columns that a shorter
row leaves over. They add nothing to a sum, so the means may sum to less than 1. Several lanes may
hold the same row.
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

# The lines of `Rows.row`.
MEAN = 0
VARIANCE = 1
GRADIENT = 2  # b of eq. 13, which is 0 for the reference state
STORED = 3  # the mean as `Rows.mean` has it, even that of a fixed parameter
SIGMA = 4  # σ as `Rows.sigma` has it; above 0 for a free parameter
OLD_MEAN = 5  # STORED as it was before the last `store_rows`
# Scratch lines for the rules.
TAIL_MEAN = 6
TAIL_GRADIENT = 7
# Scratch lines for fading.
LARGEST_VARIANCE = 8
UNFADED_VARIANCE = 9
_LINES = 10

#: The least equivalent sample size of a row. At 0, one case would drive a mean to 0 or 1.
LEAST_SAMPLE_SIZE = 0.01
#: Ambiguous cases can take counts away from a row, but this fraction of its prior always stays.
LEAST_OF_PRIOR = 0.05


class Rows(NamedTuple):
    """The parameters of a whole network as flat arrays, with scratch space for the rules.

    It holds σ rather than σ², as files do. A square root in between would keep a saved model from
    loading bit for bit.
    """

    mean: Floats
    sigma: Floats
    start: Integers  # where each row starts in `mean` and `sigma`, and then where the last ends
    reference: Integers  # the position of each row's reference state within the row
    row: Floats  # the matrix that a rule works on
    entries: Integers  # where each column of `row` belongs in `mean` and `sigma`


def rows_of(network: Network) -> Rows:
    """A copy of a network's parameters, in the form that the kernels use."""
    sizes = np.concatenate([np.full(len(node.mean), len(node.states)) for node in network.nodes])
    return Rows(
        *network.flat_parameters(),
        start=np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64),
        reference=np.concatenate([node.reference for node in network.nodes]).astype(np.int64),
        row=vectors(_LINES, sizes.max()),
        entries=vectors(sizes.max(), dtype=np.int64),
    )


@kernel
def greater(a: Vector, b: Vector) -> Vector:
    """The larger of two values in each lane."""
    return where(b > a, b, a)


@kernel
def lesser(a: Vector, b: Vector) -> Vector:
    """The minimum in each lane, or `a` where either is NaN."""
    return where(b < a, b, a)


@kernel
def partial_step(size_before: Vector, size_after: Vector, weight: float) -> tuple[Vector, Vector]:
    """Scale a step for a case that weighs under 1, which adds that fraction of a case's counts.

    It takes the equivalent sample size before and after the whole step. It returns the fraction of
    the means' move to make, and the new equivalent sample size.
    """
    sample_size = size_before + weight * (size_after - size_before)
    return weight * size_after / sample_size, sample_size


@kernel
def fetch_rows(rows: Rows, indices: Vector) -> int:
    """Load one row into each lane of `rows.row`, and return the number of columns in use."""
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    start = gather(rows.start, indices)
    end = gather(rows.start, indices + 1)
    reference = start + gather(rows.reference, indices)
    last = largest(end - start) - 1
    for k in range(last):
        entry = where(start + k < reference, start + k, start + k + 1)  # skips the reference
        # The spare columns of a short row point at its reference state, whose σ is 0.
        is_in_row = entry < end
        entry = where(is_in_row, entry, reference)
        entries[k] = entry
        mean = where(is_in_row, gather(rows.mean, entry), 0.0)
        _set_column(row, k, mean, gather(rows.sigma, entry))
        row[GRADIENT, k] = each(0.0)
    entries[at(last)] = reference
    row[MEAN, at(last)] = row[STORED, at(last)] = gather(rows.mean, reference)
    row[GRADIENT, at(last)] = each(0.0)
    return last + 1


@kernel
def _set_column(row: Vectors, k: int, mean: Vector, sigma: Vector) -> None:
    row[STORED, k] = mean
    row[SIGMA, k] = sigma
    row[MEAN, k] = where(sigma > 0.0, mean, 0.0)
    row[VARIANCE, k] = sigma * sigma


@kernel
def fetch_gradients(rows: Rows, count: int, gradients: Floats) -> tuple[Mask, Vector, Vector]:
    """Fill GRADIENT for the fetched rows, and clear their entries in `gradients`.

    Raising a parameter lowers the reference state by as much, so b is the difference of their
    gradients. Three vectors are returned: whether any b of the row is not 0, the row's reach P(row
    | e) = Σ θ·∂ ln P(e)/∂θ, and the reference state's own gradient.
    """
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    reference = entries[at(count - 1)]
    reference_gradient = gather(gradients, reference)
    scatter(gradients, reference, each(0.0))
    has_gradient = each(False)
    reach = each(0.0)
    reference_term = row[STORED, at(count - 1)] * reference_gradient
    for k in range(count - 1):
        gradient = gather(gradients, entries[k])
        scatter(gradients, entries[k], each(0.0))
        row[GRADIENT, k] = where(row[SIGMA, k] > 0.0, gradient - reference_gradient, 0.0)
        has_gradient |= row[GRADIENT, k] != 0.0
        # The reach is summed in the order of the states, so the reference's term waits its turn.
        is_past = entries[k] > reference
        reach = reach + where(is_past, reference_term, 0.0) + row[STORED, k] * gradient
        reference_term = where(is_past, 0.0, reference_term)
    return has_gradient, reach + reference_term, reference_gradient


@kernel
def store_rows(rows: Rows, count: int, is_wanted: Mask) -> Mask:
    """Write the wanted rows back to the parameters, and return which were written.

    A row is skipped if a mean has left (0, 1) or a variance has left (0, 1]. Afterwards the means
    and variances in every lane of `rows.row` are those that a new fetch would give.
    """
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    last = at(count - 1)
    is_valid = is_wanted
    others = each(0.0)
    for k in range(count - 1):
        is_free = row[SIGMA, k] > 0.0
        is_in_range = (row[MEAN, k] > 0.0) & (row[VARIANCE, k] > 0.0) & (row[VARIANCE, k] <= 1.0)
        is_valid &= ~is_free | is_in_range
        others += where(is_free, row[MEAN, k], row[STORED, k])
    is_valid &= 1.0 - others >= SMALLEST_REMAINDER
    for k in range(count - 1):
        row[OLD_MEAN, k] = row[STORED, k]
        moves = is_valid & (row[SIGMA, k] > 0.0)
        mean = where(moves, row[MEAN, k], row[STORED, k])
        sigma = where(moves, root(row[VARIANCE, k]), row[SIGMA, k])
        _set_column(row, k, mean, sigma)
        scatter(rows.mean, entries[k], mean)
        scatter(rows.sigma, entries[k], sigma)
    remainder = where(is_valid, 1.0 - others, row[STORED, last])
    row[MEAN, last] = remainder
    row[STORED, last] = remainder
    scatter(rows.mean, entries[last], remainder)
    return is_valid
