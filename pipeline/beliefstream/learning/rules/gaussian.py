"""The rule `gaussian`, which is the paper's own, and the test of its assumption (eq. 5)."""

from beliefstream.jit import kernel
from beliefstream.jit.simd import Mask, Vectors, each
from beliefstream.learning.rules.row import GRADIENT, MEAN, VARIANCE, lesser

# Eq. 5 assumes σ ≪ min(μ, 1 − μ). This is the largest ratio that counts as "much less".
NARROW = 0.1


@kernel
def gaussian_step(row: Vectors, count: int, weight: float) -> None:
    """Update the rows by eq. 11 to 13: Δ = σ²b, μ' = μ + Δ and σ'² = σ² − Δ².

    Eq. 25 for a table, and eq. 45 and 46 for a gate, are special cases. A case that weighs less
    than 1 makes that fraction of both changes.
    """
    for k in range(count - 1):
        delta = row[VARIANCE, k] * row[GRADIENT, k]
        row[MEAN, k] += weight * delta
        row[VARIANCE, k] -= weight * delta * delta


@kernel
def is_narrow(row: Vectors, count: int) -> Mask:
    """Whether eq. 5 holds for each free parameter of a row, and for its reference state.

    The reference state takes the remainder (eq. 17), so its variance is the sum of the others'.
    """
    total_variance = each(0.0)
    narrow = each(True)
    for k in range(count - 1):
        bound = NARROW * lesser(row[MEAN, k], 1.0 - row[MEAN, k])
        narrow &= row[VARIANCE, k] <= bound * bound
        total_variance += row[VARIANCE, k]
    bound = NARROW * row[MEAN, count - 1]
    return narrow & (total_variance <= bound * bound)
