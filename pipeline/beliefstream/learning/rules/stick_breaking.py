"""The rule `auto`: the paper's step with its skew term, taken on stick-breaking fractions.

Think of a row as a stick of length 1. Each state in turn breaks off a fraction of what is left, and
the reference state keeps the rest: θk = fk · Π(j<k)(1 − fj). The fractions are independent Betas,
so no step can leave the simplex. In the code:

    m, n, v                 the mean of fk, 1 − m, and the variance of fk
    stick, stick_variance   the mean R and the variance V of the stick that is left for state k

Then state k and the next stick have these variances:

    σk² = m²V + v(R² + V)        V' = n²V + v(R² + V)

A row may be stated with σk² ≤ m²V, which no v gives. Loading repairs such a row unless it is narrow
by eq. 5 (see feasibility.py). In a narrow row, σk² is read as the fraction's own part, v(R² + V),
so that it learns at the pace that was stated.

The code works with variances throughout, because E[θ²] − μ² would lose its digits on a long stream.
"""

from beliefstream.jit import at, kernel
from beliefstream.jit.simd import Mask, Vector, Vectors, each, how_many, where
from beliefstream.learning.rules.row import (
    GRADIENT,
    LEAST_SAMPLE_SIZE,
    MEAN,
    SIGMA,
    TAIL_GRADIENT,
    TAIL_MEAN,
    VARIANCE,
    partial_step,
)

# A repair raises too small a σ² to this multiple of its bound m²V. At the bound itself, v would be
# 0 and the fraction could never learn.
_ABOVE_BOUND = 1.01


@kernel
def skewed_step(row: Vectors, count: int, weight: float, is_wanted: Mask) -> None:
    """Update each fraction by eq. 11 to 13, but with v' = v + bt − Δ² in place of eq. 12.

    Here t is the third central moment of the fraction's Beta. One pass over the states turns the
    old means and variances into fractions, updates those, and turns them back.
    """
    _sum_tails(row, count)
    old_stick_variance = each(0.0)
    new_stick_variance = each(0.0)
    new_stick = row[TAIL_MEAN, 0]
    for k in range(count - 1):
        # From the state to its fraction.
        stick = row[TAIL_MEAN, k]
        rest = row[TAIL_MEAN, k + 1]
        m = row[MEAN, k] / stick
        n = rest / stick
        moves = is_wanted & (row[SIGMA, k] > 0.0)
        v = _fraction_variance(row[VARIANCE, k], m, stick, old_stick_variance)
        if how_many(moves & ~((v > 0.0) & (v < m * n))):
            v_if_all_own = row[VARIANCE, k] / (stick * stick + old_stick_variance)
            v = _below_widest(where(v > 0.0, v, v_if_all_own), m, n)
        old_stick_variance = n * n * old_stick_variance + v * (stick * stick + old_stick_variance)

        # The step. A larger fraction takes from all later states, in proportion to their means.
        later_gradient = row[TAIL_GRADIENT, k + 1] / rest
        delta = v * stick * (row[GRADIENT, k] - later_gradient)
        old_v = v
        skew = 2.0 * (n - m) * (v / (m * n + v))  # t/v, so that bt = Δ·skew
        v += delta * (skew - delta)
        if weight < 1.0:
            size_before = m * n / old_v - 1.0
            size_after = (m + delta) * (n - delta) / v - 1.0
            part, sample_size = partial_step(size_before, size_after, weight)
            delta *= part
            v = (m + delta) * (n - delta) / (sample_size + 1.0)
        delta = where(moves, delta, 0.0)
        v = where(moves, v, 0.0)
        m += delta
        n -= delta

        # From the fraction back to the state.
        own_variance = v * (new_stick * new_stick + new_stick_variance)
        row[MEAN, k] = where(moves, m * new_stick, row[MEAN, k])
        row[VARIANCE, k] = where(moves, m * m * new_stick_variance + own_variance, row[VARIANCE, k])
        new_stick_variance = n * n * new_stick_variance + own_variance
        new_stick *= n


@kernel
def make_feasible(row: Vectors, count: int, is_wanted: Mask) -> Mask:
    """Move each variance that no fraction can give to the nearest that one can.

    Return the rows in which any moved. In every wanted row, the reference state also gets the
    variance that the fractions imply for it.
    """
    _sum_tails(row, count)
    stick_variance = each(0.0)
    has_moved = each(False)
    for k in range(count - 1):
        stick = row[TAIL_MEAN, k]
        is_free = is_wanted & (row[SIGMA, k] > 0.0)
        m = row[MEAN, k] / stick
        n = row[TAIL_MEAN, k + 1] / stick
        v = _nearest_variance(row[VARIANCE, k], m, n, stick, stick_variance, is_free)
        own_variance = v * (stick * stick + stick_variance)
        moves = is_free & (v != _fraction_variance(row[VARIANCE, k], m, stick, stick_variance))
        row[VARIANCE, k] = where(moves, m * m * stick_variance + own_variance, row[VARIANCE, k])
        has_moved |= moves
        stick_variance = where(is_free, n * n * stick_variance + own_variance, stick_variance)
    row[VARIANCE, count - 1] = stick_variance
    return has_moved


@kernel
def _sum_tails(row: Vectors, count: int) -> None:
    """For each column, sum μ into TAIL_MEAN and μb into TAIL_GRADIENT, from it to the last."""
    mean = gradient = each(0.0)
    for k in range(count - 1, -1, -1):
        mean += row[MEAN, at(k)]
        gradient += row[MEAN, at(k)] * row[GRADIENT, at(k)]
        row[TAIL_MEAN, at(k)] = mean
        row[TAIL_GRADIENT, at(k)] = gradient


@kernel
def _fraction_variance(
    variance: Vector, m: Vector, stick: Vector, stick_variance: Vector
) -> Vector:
    """Solve σ² = m²V + v(R² + V) for v."""
    return (variance - m * m * stick_variance) / (stick * stick + stick_variance)


@kernel
def _nearest_variance(
    variance: Vector, m: Vector, n: Vector, stick: Vector, stick_variance: Vector, is_wanted: Mask
) -> Vector:
    """The fraction's variance, moved into the range (0, mn) that a Beta can have."""
    v = _fraction_variance(variance, m, stick, stick_variance)
    if how_many(is_wanted & ~((v > 0.0) & (v < m * n))):
        v = where(
            v <= 0.0,
            _fraction_variance(_ABOVE_BOUND * m * m * stick_variance, m, stick, stick_variance),
            v,
        )
        v = _below_widest(v, m, n)
    return v


@kernel
def _below_widest(v: Vector, m: Vector, n: Vector) -> Vector:
    """`v` if a Beta can have it, and else the variance at the least equivalent sample size."""
    return where(v < m * n, v, m * n / (1.0 + LEAST_SAMPLE_SIZE))
