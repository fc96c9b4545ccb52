"""The rule `dirichlet`: Spiegelhalter and Lauritzen's second model.

Each row is a Dirichlet distribution, with one equivalent sample size s. That is not stored, because
σ² = μ(1 − μ)/(s + 1) gives it back.
"""

from beliefstream.jit import kernel
from beliefstream.jit.simd import Vectors, each, where
from beliefstream.learning.rules.row import (
    GRADIENT,
    LEAST_SAMPLE_SIZE,
    MEAN,
    TAIL_MEAN,
    VARIANCE,
    partial_step,
)

# This rule sums no tails, so it uses that scratch line for the means from before the step.
_MEAN_BEFORE = TAIL_MEAN


@kernel
def dirichlet_step(row: Vectors, count: int, weight: float) -> None:
    """Replace each row by the Dirichlet that is closest to its exact posterior.

    That posterior is a mixture of Dirichlets. The step keeps its means, and chooses s to match the
    sum of its variances. Each state's marginal is a Beta, so its posterior variance is that of
    eq. 12 plus a term for the Beta's skew.
    """
    mass = each(0.0)  # what the fixed parameters leave of 1
    average_gradient = each(0.0)
    for k in range(count):
        mass += row[MEAN, k]
        average_gradient += row[MEAN, k] * row[GRADIENT, k]
    average_gradient = average_gradient / mass

    # The shrinkage is 1/(s + 1): the row's variance, relative to the widest that its means allow.
    old_widest = each(0.0)
    old_variance = each(0.0)
    for k in range(count - 1):
        old_widest += row[MEAN, k] * (mass - row[MEAN, k])
        old_variance += row[VARIANCE, k]
    shrinkage = where(
        old_variance < old_widest, old_variance / old_widest, 1.0 / (1.0 + LEAST_SAMPLE_SIZE)
    )
    skew = 2.0 * shrinkage / (1.0 + shrinkage)

    new_widest = each(0.0)
    new_variance = each(0.0)
    for k in range(count):
        mean = row[MEAN, k]
        row[_MEAN_BEFORE, k] = mean
        delta = shrinkage * mass * mean * (row[GRADIENT, k] - average_gradient)
        variance_change = delta * (skew * (mass - 2.0 * mean) - delta)
        new_variance += shrinkage * mean * (mass - mean) + variance_change
        row[MEAN, k] = mean + delta
        new_widest += row[MEAN, k] * (mass - row[MEAN, k])
    new_shrinkage = new_variance / new_widest

    if weight < 1.0:
        size_before = 1.0 / shrinkage - 1.0
        size_after = 1.0 / new_shrinkage - 1.0
        fraction, sample_size = partial_step(size_before, size_after, weight)
        new_shrinkage = 1.0 / (sample_size + 1.0)
        for k in range(count):
            row[MEAN, k] = row[_MEAN_BEFORE, k] + fraction * (row[MEAN, k] - row[_MEAN_BEFORE, k])
    for k in range(count - 1):
        row[VARIANCE, k] = row[MEAN, k] * (mass - row[MEAN, k]) * new_shrinkage
