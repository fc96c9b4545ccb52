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
    """A mean, with its σ or the experience behind it. With neither it is a bare number."""

    mean: float
    sigma: float | None = None
    ess: float | None = None


def sigma_from_experience(mean: float, ess: float) -> float:
    return math.sqrt(mean * (1.0 - mean) / (ess + 1.0))


def parse_estimate(text: str) -> Estimate:
    """Read `0.1`, `10%`, `10±2%`, `8-12%` or `4/40`."""
    text = text.strip()
    match = _SINGLE.fullmatch(text)
    if match:
        return checked(Estimate(_number(match[1] + match[2], match[3])))
    match = _COUNT.fullmatch(text)
    if match:
        hits = float(match[1])
        trials = float(match[2])
        if trials == 0 or hits > trials:
            raise NetworkError(
                f"the count {quoted(text)} is not hits out of trials. Write it like 12/40"
            )
        return checked(Estimate(hits / trials, ess=trials))
    match = _PAIR.fullmatch(text)
    if match:
        percent = match[2] or match[5]
        first = _number(match[1], percent)
        second = _number(match[4], percent)
        if match[3] not in "-–":
            return checked(Estimate(first, second))
        if not first <= second <= 1:
            raise NetworkError(
                f"the range {quoted(text)} must rise and stay within 0 to 1. Write it like 0.2-0.3 or 20-30%"
            )
        return checked(Estimate((first + second) / 2, (second - first) / 2))
    remedy = (
        "Use a point for decimals"
        if "," in text
        else "Write it like 0.1, 10%, 10±2%, 8-12% or 4/40"
    )
    raise NetworkError(f"{quoted(text)} is not a probability. {remedy}")


def checked(estimate: Estimate) -> Estimate:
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
        check_experience(ess)
    return estimate


def check_experience(ess: float) -> None:
    if not 0 < ess < math.inf:
        raise NetworkError(
            f"ess is {ess:g}. It is a number of cases, so give a finite number above 0"
        )


def _number(digits: str, percent: str) -> float:
    return float(digits) / 100 if percent else float(digits)
