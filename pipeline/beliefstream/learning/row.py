"""The contract between the learning kernel and the rules.

A rule sees one row as the first `count` columns of a small matrix: the free parameters in the order of
their states, then the reference state. It changes MEAN and VARIANCE of the free parameters in place.
Fixed parameters are not in the matrix, so the means may sum to less than 1.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.jit import at, kernel
from beliefstream.network.model import Floats, Integers, Network
from beliefstream.network.rows import SMALLEST_REMAINDER

# SLOPE is b of eq. 13, so it is 0 for the reference state. The lines after it are scratch space.
_LINES = 8
MEAN, VARIANCE, SLOPE, TAIL_MEAN, TAIL_SLOPE, OLD_MEAN, PRIOR_MEAN, PRIOR_VARIANCE = range(_LINES)

# The least experience that a row can have: at 0 one case would drive a mean to 0 or 1.
LEAST_EXPERIENCE = 0.01


class Rows(NamedTuple):
    """The learned state, `mean` and `sigma`, with each row's place in it and scratch space for one row.

    The state holds σ rather than σ² because files do, and a square root would not load bit for bit.
    """

    mean: Floats
    sigma: Floats
    start: Integers
    reference: Integers
    has_free: NDArray[np.bool_]
    row: Floats
    entries: NDArray[np.uint64]  # where each column of `row` belongs in `mean` and `sigma`
    slopes: Floats


def rows_of(network: Network) -> Rows:
    sizes = np.concatenate([np.full(len(node.mean), len(node.states)) for node in network.nodes])
    return Rows(
        *network.flat_parameters(),
        start=np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64),
        reference=np.concatenate([node.reference for node in network.nodes]).astype(np.int64),
        has_free=np.concatenate([node.sigma.any(axis=1) for node in network.nodes]),
        entries=np.zeros(sizes.max(), dtype=np.uint64),
        row=np.zeros((_LINES, sizes.max())),
        slopes=np.zeros(sizes.max()),
    )


@kernel
def weighted_counts(before: float, after: float, weight: float) -> tuple[float, float]:
    """A fraction of a case adds that fraction of the counts that a whole one adds.

    From the experience before and after the whole step, give the share of its move to make, and the new experience.
    """
    experience = before + weight * (after - before)
    return weight * after / experience, experience


@kernel
def fetch_row(rows: Rows, index: int) -> int:
    """Fill `rows.row` and `rows.entries` from the state and from `rows.slopes`, and return `count`."""
    row, start, reference = rows.row, rows.start[at(index)], rows.reference[at(index)]
    count = 0
    for state in range(rows.start[at(index + 1)] - start):
        # Each state is written and only a free one kept, as a branch here would often be mispredicted.
        sigma = rows.sigma[at(start + state)]
        rows.entries[at(count)] = start + state
        row[MEAN, at(count)] = rows.mean[at(start + state)]
        row[VARIANCE, at(count)] = sigma * sigma
        row[SLOPE, at(count)] = rows.slopes[state] - rows.slopes[at(reference)]
        count += sigma > 0.0
    rows.entries[at(count)] = start + reference
    row[MEAN, at(count)] = rows.mean[at(start + reference)]
    row[SLOPE, at(count)] = 0.0
    return count + 1


@kernel
def reach_of(rows: Rows, index: int) -> float:
    """The probability that the case reached the row, P(row | e), from `rows.slopes`."""
    start, reach = rows.start[at(index)], 0.0
    for state in range(rows.start[at(index + 1)] - start):
        reach += rows.mean[at(start + state)] * rows.slopes[state]
    return reach


@kernel
def store_row(rows: Rows, index: int, count: int) -> bool:
    """Write `rows.row` back, unless a mean has left (0, 1) or a variance is not positive. Sets OLD_MEAN.

    If it succeeds, the means and variances of `rows.row` are those that a fetch would give.
    """
    row, mean, entries = rows.row, rows.mean, rows.entries
    reference = entries[at(count - 1)]
    is_valid, old_remainder = True, mean[reference]
    for k in range(count - 1):
        is_valid &= (row[MEAN, k] > 0.0) & (row[VARIANCE, k] > 0.0) & (row[VARIANCE, k] <= 1.0)
        row[OLD_MEAN, k] = mean[entries[k]]
        mean[entries[k]] = row[MEAN, k]
    mean[reference] = others = 0.0
    for entry in range(at(rows.start[at(index)]), at(rows.start[at(index + 1)])):
        others += mean[entry]
    if not (is_valid and 1.0 - others >= SMALLEST_REMAINDER):
        for k in range(count - 1):
            mean[entries[k]] = row[OLD_MEAN, k]
        mean[reference] = old_remainder
        return False
    mean[reference] = row[MEAN, at(count - 1)] = 1.0 - others
    for k in range(count - 1):
        rows.sigma[entries[k]] = sigma = np.sqrt(row[VARIANCE, k])
        row[VARIANCE, k] = sigma * sigma
    return True
