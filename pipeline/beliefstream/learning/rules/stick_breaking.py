"""The paper's step with the skew that it drops, taken on a row's stick fractions.

With θk = fk · Π(j<k)(1 − fj) and independent fractions, let the stick left before state k have mean R
and variance V, and let fk have mean m and variance v. Then

    σk² = m²V + v(R² + V)        and the next stick has        V' = (1 − m)²V + v(R² + V).

A row may be stated with σk² ≤ m²V, which no v gives. Loading repairs such a row unless it is narrow (feasibility.py).
In a narrow one, σk is taken as the fraction's own part, v(R² + V), so that it learns at the pace that was stated.

Variances are used throughout: E[θ²] − μ² would cancel on a long stream.
"""

from beliefstream.jit import at, kernel
from beliefstream.jit.simd import Mask, Vector, Vectors, each, how_many, where
from beliefstream.learning.rules.row import (
    GRADIENT,
    LEAST_EXPERIENCE,
    MEAN,
    SIGMA,
    TAIL_GRADIENT,
    TAIL_MEAN,
    VARIANCE,
    weighted_counts,
)

# In a repair, a σ that is too small goes to this multiple of its bound on σ². At the bound itself it could never learn.
_ABOVE_BOUND = 1.01


@kernel
def skewed_step(row: Vectors, count: int, weight: float, is_wanted: Mask) -> None:
    """Eq. 11 to 13 for each fraction, with v' = v + bt − Δ², where t is a Beta's third central moment."""
    _sum_tails(row, count)
    old_spread = new_spread = each(0.0)
    new_stick = row[TAIL_MEAN, 0]
    for k in range(count - 1):
        stick = row[TAIL_MEAN, k]
        rest = row[TAIL_MEAN, k + 1]
        m = row[MEAN, k] / stick
        n = rest / stick
        moves = is_wanted & (row[SIGMA, k] > 0.0)
        v = _fraction_variance(row[VARIANCE, k], m, stick, old_spread)
        if how_many(moves & ~((v > 0.0) & (v < m * n))):
            v = _below_widest(
                where(v > 0.0, v, row[VARIANCE, k] / (stick * stick + old_spread)), m, n
            )
        old_spread = n * n * old_spread + v * (stick * stick + old_spread)

        delta = v * stick * (row[GRADIENT, k] - row[TAIL_GRADIENT, k + 1] / rest)
        old_v = v
        v += delta * (2.0 * (n - m) * (v / (m * n + v)) - delta)
        if weight < 1.0:
            share, experience = weighted_counts(
                m * n / old_v - 1.0, (m + delta) * (n - delta) / v - 1.0, weight
            )
            delta *= share
            v = (m + delta) * (n - delta) / (experience + 1.0)
        delta = where(moves, delta, 0.0)
        v = where(moves, v, 0.0)
        m += delta
        n -= delta

        own = v * (new_stick * new_stick + new_spread)
        row[MEAN, k] = where(moves, m * new_stick, row[MEAN, k])
        row[VARIANCE, k] = where(moves, m * m * new_spread + own, row[VARIANCE, k])
        new_spread = n * n * new_spread + own
        new_stick *= n


@kernel
def make_feasible(row: Vectors, count: int, is_wanted: Mask) -> Mask:
    """Move variances that no fractions can have to the nearest that can. Return whether any moved.

    Either way the reference state gets the variance that the fractions imply for it.
    """
    _sum_tails(row, count)
    spread = each(0.0)
    has_moved = each(False)
    for k in range(count - 1):
        stick = row[TAIL_MEAN, k]
        is_free = is_wanted & (row[SIGMA, k] > 0.0)
        m = row[MEAN, k] / stick
        n = row[TAIL_MEAN, k + 1] / stick
        v = _nearest_variance(row[VARIANCE, k], m, n, stick, spread, is_free)
        own = v * (stick * stick + spread)
        moves = is_free & (v != _fraction_variance(row[VARIANCE, k], m, stick, spread))
        row[VARIANCE, k] = where(moves, m * m * spread + own, row[VARIANCE, k])
        has_moved |= moves
        spread = where(is_free, n * n * spread + own, spread)
    row[VARIANCE, count - 1] = spread
    return has_moved


@kernel
def _sum_tails(row: Vectors, count: int) -> None:
    mean = gradient = each(0.0)
    for k in range(count - 1, -1, -1):
        mean += row[MEAN, at(k)]
        gradient += row[MEAN, at(k)] * row[GRADIENT, at(k)]
        row[TAIL_MEAN, at(k)] = mean
        row[TAIL_GRADIENT, at(k)] = gradient


@kernel
def _fraction_variance(variance: Vector, m: Vector, stick: Vector, spread: Vector) -> Vector:
    return (variance - m * m * spread) / (stick * stick + spread)


@kernel
def _nearest_variance(
    variance: Vector, m: Vector, n: Vector, stick: Vector, spread: Vector, is_wanted: Mask
) -> Vector:
    v = _fraction_variance(variance, m, stick, spread)
    if how_many(is_wanted & ~((v > 0.0) & (v < m * n))):
        v = where(v <= 0.0, _fraction_variance(_ABOVE_BOUND * m * m * spread, m, stick, spread), v)
        v = _below_widest(v, m, n)
    return v


@kernel
def _below_widest(v: Vector, m: Vector, n: Vector) -> Vector:
    return where(v < m * n, v, m * n / (1.0 + LEAST_EXPERIENCE))
