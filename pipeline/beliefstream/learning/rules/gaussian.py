"""The paper's rule, and the test of its assumption."""

from beliefstream.jit import kernel
from beliefstream.jit.simd import Mask, Vectors, each
from beliefstream.learning.rules.row import GRADIENT, MEAN, VARIANCE, lesser

# What "much less than" means in eq. 5.
NARROW = 0.1


@kernel
def gaussian_step(row: Vectors, count: int, weight: float) -> None:
    """Eq. 11 to 13: Δ = σ²b, μ' = μ + Δ, σ'² = σ² − Δ². Eq. 25, 45 and 46 are cases of it."""
    for k in range(count - 1):
        delta = row[VARIANCE, k] * row[GRADIENT, k]
        row[MEAN, k] += weight * delta
        row[VARIANCE, k] -= weight * delta * delta


@kernel
def is_narrow(row: Vectors, count: int) -> Mask:
    """Whether eq. 5 holds for each free parameter, and for the reference state that absorbs them all."""
    total = each(0.0)
    narrow = each(True)
    for k in range(count - 1):
        bound = NARROW * lesser(row[MEAN, k], 1.0 - row[MEAN, k])
        narrow &= row[VARIANCE, k] <= bound * bound
        total += row[VARIANCE, k]
    bound = NARROW * row[MEAN, count - 1]
    return narrow & (total <= bound * bound)
