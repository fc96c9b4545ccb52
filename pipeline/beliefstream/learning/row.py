"""The contract between the learning kernel and the rules.

A rule sees one row as the first `count` columns of a small matrix: the free parameters in the order of
their states, then the reference state. It changes MEAN and VARIANCE of the free parameters in place.
Fixed parameters are not in the matrix, so the means may sum to less than 1.
"""

from typing import NamedTuple

import numpy as np

from beliefstream.jit import kernel
from beliefstream.network.model import Floats, Integers, Network
from beliefstream.network.rows import SMALLEST_REMAINDER

# SLOPE is b of eq. 13, so it is 0 for the reference state. The lines after it are scratch space.
MEAN, VARIANCE, SLOPE, TAIL_MEAN, TAIL_SLOPE, OLD_MEAN, PRIOR_MEAN, PRIOR_VARIANCE = range(8)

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
    row: Floats
    slopes: Floats


def rows_of(network: Network) -> Rows:
    sizes = np.concatenate([np.full(len(node.mean), len(node.states)) for node in network.nodes])
    return Rows(
        *network.flat_parameters(),
        start=np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64),
        reference=np.concatenate([node.reference for node in network.nodes]).astype(np.int64),
        row=np.zeros((PRIOR_VARIANCE + 1, sizes.max())),
        slopes=np.zeros(sizes.max()),
    )


@kernel
def fetch_row(rows: Rows, index: int) -> int:
    """Fill `rows.row` from the state and from `rows.slopes`, and return `count`."""
    row, start, reference = rows.row, rows.start[index], rows.reference[index]
    count = 0
    for state in range(rows.start[index + 1] - start):
        sigma = rows.sigma[start + state]
        if sigma > 0.0:
            row[MEAN, count] = rows.mean[start + state]
            row[VARIANCE, count] = sigma * sigma
            row[SLOPE, count] = rows.slopes[state] - rows.slopes[reference]
            count += 1
    row[MEAN, count] = rows.mean[start + reference]
    row[SLOPE, count] = 0.0
    return count + 1


@kernel
def reach_of(rows: Rows, index: int) -> float:
    """The probability that the case reached the row, P(row | e), from `rows.slopes`."""
    start, reach = rows.start[index], 0.0
    for state in range(rows.start[index + 1] - start):
        reach += rows.mean[start + state] * rows.slopes[state]
    return reach


@kernel
def store_row(rows: Rows, index: int) -> bool:
    """Write `rows.row` back, unless a mean has left (0, 1) or a variance is not positive."""
    row, start, end = rows.row, rows.start[index], rows.start[index + 1]
    reference = start + rows.reference[index]
    others = 0.0
    column = 0
    for entry in range(start, end):
        if rows.sigma[entry] > 0.0:
            if not (row[MEAN, column] > 0.0 and 0.0 < row[VARIANCE, column] <= 1.0):
                return False
            others += row[MEAN, column]
            column += 1
        elif entry != reference:
            others += rows.mean[entry]
    if not 1.0 - others >= SMALLEST_REMAINDER:
        return False
    column = 0
    for entry in range(start, end):
        if rows.sigma[entry] > 0.0:
            rows.mean[entry] = row[MEAN, column]
            rows.sigma[entry] = np.sqrt(row[VARIANCE, column])
            column += 1
    rows.mean[reference] = 1.0 - others
    return True
