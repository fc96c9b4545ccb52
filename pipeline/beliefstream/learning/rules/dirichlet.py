"""Spiegelhalter and Lauritzen's second model: one experience count for each row."""

from beliefstream.jit import kernel
from beliefstream.jit.simd import Vectors, each, where
from beliefstream.learning.rules.row import (
    GRADIENT,
    LEAST_EXPERIENCE,
    MEAN,
    TAIL_MEAN,
    VARIANCE,
    weighted_counts,
)


@kernel
def dirichlet_step(row: Vectors, count: int, weight: float) -> None:
    """Keep the exact means of the posterior mixture, and the count s that matches its summed variances.

    The count is not stored: σ² = μ(1 − μ)/(s + 1) gives it back. Each state's marginal is a Beta, so its
    posterior variance is that of eq. 12 plus the Beta's skew.
    """
    mass = average_gradient = each(0.0)
    for k in range(count):
        mass += row[MEAN, k]
        average_gradient += row[MEAN, k] * row[GRADIENT, k]
    average_gradient = average_gradient / mass

    widest = stated = each(0.0)
    for k in range(count - 1):
        widest += row[MEAN, k] * (mass - row[MEAN, k])
        stated += row[VARIANCE, k]
    shrinkage = where(
        stated < widest, stated / widest, 1.0 / (1.0 + LEAST_EXPERIENCE)
    )  # 1 / (s + 1)
    skew = 2.0 * shrinkage / (1.0 + shrinkage)

    widest = posterior = each(0.0)
    for k in range(count):
        mean = row[TAIL_MEAN, k] = row[MEAN, k]
        delta = shrinkage * mass * mean * (row[GRADIENT, k] - average_gradient)
        posterior += shrinkage * mean * (mass - mean) + delta * (skew * (mass - 2.0 * mean) - delta)
        row[MEAN, k] = mean + delta
        widest += row[MEAN, k] * (mass - row[MEAN, k])
    narrowed = posterior / widest
    if weight < 1.0:
        share, experience = weighted_counts(1.0 / shrinkage - 1.0, 1.0 / narrowed - 1.0, weight)
        narrowed = 1.0 / (experience + 1.0)
        for k in range(count):
            row[MEAN, k] = row[TAIL_MEAN, k] + share * (row[MEAN, k] - row[TAIL_MEAN, k])
    for k in range(count - 1):
        row[VARIANCE, k] = row[MEAN, k] * (mass - row[MEAN, k]) * narrowed
