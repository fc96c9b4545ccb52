"""The ways of stating one probability, and how sure one is of it."""

import math
import re
from typing import NamedTuple

from beliefstream.common.errors import NetworkError, quoted

# How far a row's sum may be from 1 and still be put down to rounding.
SUM_TOLERANCE = 1e-3

_NUMBER = r"((?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)"
_SINGLE = re.compile(rf"([-+]?){_NUMBER}\s*(%?)")
_COUNT = re.compile(rf"{_NUMBER}\s*/\s*{_NUMBER}")
_PAIR = re.compile(rf"{_NUMBER}\s*(%?)\s*(±|\+/?-|[-–])\s*{_NUMBER}\s*(%?)")


class Estimate(NamedTuple):
    """One stated probability: a mean, with either its σ or its equivalent sample size (`ess`).

    With neither it is a bare number, which takes the `ess` of its row, node or network.
    """

    mean: float
    sigma: float | None = None
    ess: float | None = None


def sigma_from_experience(mean: float, ess: float) -> float:
    """The standard deviation of a Beta distribution with this mean and equivalent sample size."""
    return math.sqrt(mean * (1.0 - mean) / (ess + 1.0))


def parse_estimate(text: str) -> Estimate:
    """Read `0.1`, `10%`, `10±2%`, `8-12%` or `4/40`, or raise `NetworkError`."""
    text = text.strip()
    match = _SINGLE.fullmatch(text)
    if match:
        sign, digits, percent = match.groups()
        return checked(Estimate(_number(sign + digits, percent)))
    match = _COUNT.fullmatch(text)
    if match:
        hits, trials = map(float, match.groups())
        if trials == 0 or hits > trials:
            raise NetworkError(
                f"the count {quoted(text)} is not hits out of trials. Write it like 12/40"
            )
        return checked(Estimate(hits / trials, ess=trials))
    match = _PAIR.fullmatch(text)
    if match:
        first_digits, first_percent, separator, second_digits, second_percent = match.groups()
        percent = first_percent or second_percent  # one sign serves both numbers
        first = _number(first_digits, percent)
        second = _number(second_digits, percent)
        is_range = separator in "-–"
        if not is_range:
            return checked(Estimate(mean=first, sigma=second))
        if not first <= second <= 1:
            raise NetworkError(
                f"the range {quoted(text)} must rise and stay within 0 to 1. "
                "Write it like 0.2-0.3 or 20-30%"
            )
        # A range reaches one σ to each side of the mean.
        return checked(Estimate(mean=(first + second) / 2, sigma=(second - first) / 2))
    remedy = "Write it like 0.1, 10%, 10±2%, 8-12% or 4/40"
    if "," in text:
        remedy = "Use a point for decimals"
    raise NetworkError(f"{quoted(text)} is not a probability. {remedy}")


def checked(estimate: Estimate) -> Estimate:
    """Return the estimate, or raise `NetworkError` if one of its numbers is out of range."""
    mean, sigma, ess = estimate
    if not 0 <= mean <= 1 + SUM_TOLERANCE:
        raise NetworkError(
            f"the probability {mean:g} is not between 0 and 1. Add % if it is a percentage"
        )
    if sigma is not None and not 0 <= sigma <= 1:
        raise NetworkError(
            f"σ is {sigma:g}, which is not between 0 and 1. Add % if it is a percentage"
        )
    if ess is not None:
        check_ess(ess)
    return estimate


def check_ess(ess: float) -> None:
    """Raise `NetworkError` unless the equivalent sample size is finite and above 0."""
    if not 0 < ess < math.inf:
        raise NetworkError(
            f"ess is {ess:g}. It is a number of cases, so give a finite number above 0"
        )


def _number(digits: str, percent: str) -> float:
    return float(digits) / 100 if percent else float(digits)
