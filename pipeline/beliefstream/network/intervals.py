"""The ranges of a raw reading that a node's states stand for."""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import NormalDist, median

# From the lower end up to, but not including, the upper. None is an open end, as JSON has no infinity.
# Equal ends make a code: the one number that stands for the state.
Interval = tuple[float | None, float | None]
Span = tuple[float, float]


def interval(low: float, high: float) -> Interval:
    return None if low == -math.inf else low, None if high == math.inf else high


def between(edges: Sequence[float]) -> tuple[Interval, ...]:
    """The intervals between neighbouring edges, which may rise or fall."""
    return tuple(interval(min(pair), max(pair)) for pair in pairwise(edges))


def spans(intervals: Sequence[Interval]) -> list[Span]:
    return [
        (-math.inf if low is None else low, math.inf if high is None else high)
        for low, high in intervals
    ]


def first_fault(intervals: Sequence[Interval]) -> int | None:
    """The position of an interval that runs backward or overlaps another."""
    previous = (-math.inf, -math.inf)
    for (low, high), position in sorted(
        (span, position) for position, span in enumerate(spans(intervals))
    ):
        if not previous[1] <= low <= high or (low, high) == previous or low == math.inf:
            return position
        previous = low, high
    return None


def number_text(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0")


def name_of(span: Interval) -> str:
    low, high = span
    if low is None:
        return "any" if high is None else f"<{number_text(high)}"
    if high is None:
        return f">={number_text(low)}"
    return number_text(low) if low == high else f"{number_text(low)}..{number_text(high)}"


def locate(ranges: Sequence[Span], reading: float) -> int | None:
    """The range that holds a reading. An upper end counts only where no other range starts."""
    if (reading, reading) in ranges:
        return ranges.index((reading, reading))
    inside = [position for position, (low, high) in enumerate(ranges) if low <= reading <= high]
    return max(inside, key=ranges.__getitem__, default=None)


def likelihoods_within(ranges: Sequence[Span], least: float, most: float) -> list[float]:
    """For each range, the chance of a reading from `least` to `most`, were readings spread evenly over it."""
    if least == most:
        return [float(position == locate(ranges, least)) for position in range(len(ranges))]

    def share(low: float, high: float) -> float:
        if low == high:
            return float(least <= low <= most)
        overlap = max(min(high, most) - max(low, least), 0.0)
        return overlap / (high - low) if high - low < math.inf else float(overlap > 0)

    return [share(*span) for span in ranges]


def likelihoods_around(ranges: Sequence[Span], mean: float, deviation: float) -> list[float]:
    """For each range, the mean density of a measurement with a normal error. Open ranges get a typical width."""
    error = NormalDist()
    typical = median(
        [high - low for low, high in ranges if 0 < high - low < math.inf] or [deviation]
    )

    def density(low: float, high: float) -> float:
        start = (low - mean) / deviation
        end = (high - mean) / deviation
        if low == high:
            return error.pdf(start) / deviation
        return (error.cdf(end) - error.cdf(start)) / (
            high - low if high - low < math.inf else typical
        )

    return [density(*span) for span in ranges]
