"""From the estimates stated for a row to its means, σs and reference state."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from beliefstream.common.errors import NetworkError
from beliefstream.network.estimates import SUM_TOLERANCE, Estimate, sigma_from_experience

# A smaller remainder is what rounding leaves of zero. Learning keeps a reference state above it.
SMALLEST_REMAINDER = 1e-14
_LEAST_ESS = 1e-3
_MOST_ESS = 1e30


class Row(NamedTuple):
    """One distribution over a node's states: a row of `Node.mean`, `sigma` and `reference`."""

    mean: list[float]
    sigma: list[float]
    reference: int


def build_row(estimates: Sequence[Estimate | None], ess: float) -> Row:
    """Make a row of one estimate for each state, with None for the one that may be left out.

    The state that is left out becomes the reference state. If there is none, or no probability
    remains for it, the most probable state that can move does. `ess` is the equivalent sample size
    of bare numbers.
    """
    stated = [estimate or Estimate(0.0) for estimate in estimates]
    mean = [estimate.mean for estimate in stated]
    reference = estimates.index(None) if None in estimates else None
    if reference is None or _remainder(mean, reference) < SMALLEST_REMAINDER:
        # A state of probability zero never moves, so it cannot absorb the changes of the others.
        mean = _normalized(mean)
        reference = _most_probable_unfixed(mean, stated)
        ess = _implied_ess(stated[reference]) or ess
    mean[reference] = _remainder(mean, reference)
    if stated[reference].sigma == 0:  # no state can take the remainder, so the row is fixed
        return Row(mean, [0.0] * len(mean), reference)
    sigma = [_sigma(value, estimate, ess) for value, estimate in zip(mean, stated, strict=True)]
    sigma[reference] = 0.0
    return Row(mean, sigma, reference)


def equivalent_sample_size(mean: Sequence[float], sigma: Sequence[float]) -> float | None:
    """The number of cases that a row is worth, or None for a fixed row.

    It is that of the Dirichlet distribution which gives the free parameters their total variance.
    """
    variance = sum(value * value for value in sigma)
    if not variance:
        return None
    free_means = [value for value, deviation in zip(mean, sigma, strict=True) if deviation]
    variance_without_cases = sum(value * (1 - value) for value in free_means)
    ess = variance_without_cases / variance - 1
    return min(max(ess, _LEAST_ESS), _MOST_ESS)


def floored(row: Row, floor: float, ess: float) -> Row:
    """The row with its zeros raised to `floor`, at the cost of the other states.

    `ess` is the equivalent sample size for a row that had no σ.
    """
    zeros = row.mean.count(0.0)
    if not zeros:
        return row
    if zeros * floor >= 1:
        raise NetworkError(
            f"its {zeros} zeros cannot each be raised to {floor:g}. Choose a lower floor"
        )
    ess = equivalent_sample_size(row.mean, row.sigma) or ess
    scale = 1 - zeros * floor
    mean = [(value * scale) or floor for value in row.mean]
    mean[row.reference] = _remainder(mean, row.reference)
    sigma = []
    for old, new, old_sigma in zip(row.mean, mean, row.sigma, strict=True):
        if 0 < old < 1:  # it keeps its own equivalent sample size
            sigma.append(old_sigma * math.sqrt(new * (1 - new) / (old * (1 - old))))
        else:
            sigma.append(sigma_from_experience(new, ess))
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
            f"the probabilities sum to {total:.6g}, not 1. "
            "Correct them, or leave one state out to take the remainder"
        )
    return [value / total for value in mean]


def _most_probable_unfixed(mean: list[float], stated: list[Estimate]) -> int:
    def preference(state: int) -> tuple[bool, float]:
        can_move = stated[state].sigma != 0 and mean[state] > 2 * SMALLEST_REMAINDER
        return can_move, mean[state]

    return max(range(len(mean)), key=preference)


def _implied_ess(estimate: Estimate) -> float | None:
    """The equivalent sample size of an estimate, which the bare numbers in its row then share."""
    if not estimate.sigma:
        return estimate.ess
    ess = estimate.mean * (1 - estimate.mean) / estimate.sigma / estimate.sigma - 1
    return ess if ess > 0 else None


def _sigma(mean: float, estimate: Estimate, ess: float) -> float:
    if mean in (0, 1):
        return 0.0
    sigma = estimate.sigma
    if sigma is None:
        sigma = sigma_from_experience(mean, estimate.ess or ess)
    # A σ whose square underflows would stop its whole row from learning.
    return sigma if sigma * sigma > 0 else 0.0
