"""From the estimates stated for a row to its means, σs and reference state."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from beliefstream.common.errors import NetworkError
from beliefstream.network.estimates import SUM_TOLERANCE, Estimate, sigma_from_experience

# A smaller remainder is what rounding leaves of zero. Learning keeps a reference state above it.
SMALLEST_REMAINDER = 1e-14
_LEAST_EXPERIENCE = 1e-3
_MOST_EXPERIENCE = 1e30


class Row(NamedTuple):
    mean: list[float]
    sigma: list[float]
    reference: int


def build_row(estimates: Sequence[Estimate | None], ess: float) -> Row:
    """Take one estimate per state, with None for the one state that may be left out."""
    stated = [estimate or Estimate(0.0) for estimate in estimates]
    mean = [estimate.mean for estimate in stated]
    reference = estimates.index(None) if None in estimates else None
    if reference is None or _remainder(mean, reference) < SMALLEST_REMAINDER:
        # A state of probability zero never moves, so it cannot absorb the changes of the others.
        mean = _normalized(mean)
        reference = _most_probable_unfixed(mean, stated)
        ess = _implied_experience(stated[reference]) or ess
    mean[reference] = _remainder(mean, reference)
    if stated[reference].sigma == 0:
        return Row(mean, [0.0] * len(mean), reference)
    sigma = [_sigma(value, estimate, ess) for value, estimate in zip(mean, stated, strict=True)]
    sigma[reference] = 0.0
    return Row(mean, sigma, reference)


def experience_of(mean: Sequence[float], sigma: Sequence[float]) -> float | None:
    """The count whose Dirichlet gives the row's free parameters their total variance. None for a fixed row."""
    variance = sum(value * value for value in sigma)
    spread = sum(value * (1 - value) for value, free in zip(mean, sigma, strict=True) if free)
    return (
        min(max(spread / variance - 1, _LEAST_EXPERIENCE), _MOST_EXPERIENCE) if variance else None
    )


def floored(row: Row, floor: float, ess: float) -> Row:
    """Raise the zeros to `floor`, at the cost of the other states. `ess` serves a row that had no σ."""
    zeros = row.mean.count(0.0)
    if not zeros:
        return row
    if zeros * floor >= 1:
        raise NetworkError(
            f"its {zeros} zeros cannot each be raised to {floor:g}. Choose a lower floor"
        )
    ess = experience_of(row.mean, row.sigma) or ess
    mean = [value * (1 - zeros * floor) or floor for value in row.mean]
    mean[row.reference] = _remainder(mean, row.reference)
    sigma = [
        spread * math.sqrt(new * (1 - new) / (old * (1 - old)))
        if 0 < old < 1
        else sigma_from_experience(new, ess)
        for old, new, spread in zip(row.mean, mean, row.sigma, strict=True)
    ]
    sigma[row.reference] = 0.0
    return Row(mean, sigma, row.reference)


def _remainder(mean: Sequence[float], reference: int) -> float:
    # Added in the order that the learning kernel uses, so that a saved row loads bit for bit.
    others = 0.0
    for state, value in enumerate(mean):
        if state != reference:
            others += value
    return 1.0 - others


def _normalized(mean: list[float]) -> list[float]:
    total = math.fsum(mean)
    if abs(total - 1) > SUM_TOLERANCE + 1e-12:
        raise NetworkError(
            f"the probabilities sum to {total:.6g}, not 1. Correct them, or leave one state out to take the remainder"
        )
    return [value / total for value in mean]


def _most_probable_unfixed(mean: list[float], stated: list[Estimate]) -> int:
    def preference(state: int) -> tuple[bool, float]:
        return stated[state].sigma != 0 and mean[state] > 2 * SMALLEST_REMAINDER, mean[state]

    return max(range(len(mean)), key=preference)


def _implied_experience(estimate: Estimate) -> float | None:
    """What the reference state's own uncertainty says of the bare numbers beside it."""
    if not estimate.sigma:
        return estimate.ess
    ess = estimate.mean * (1 - estimate.mean) / estimate.sigma / estimate.sigma - 1
    return ess if ess > 0 else None


def _sigma(mean: float, estimate: Estimate, ess: float) -> float:
    if mean in (0, 1):
        return 0.0
    sigma = (
        sigma_from_experience(mean, estimate.ess or ess)
        if estimate.sigma is None
        else estimate.sigma
    )
    # A σ whose square underflows would stop its whole row from learning.
    return sigma if sigma * sigma > 0 else 0.0
