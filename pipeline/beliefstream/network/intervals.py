"""The ranges of a raw reading that a node's states stand for."""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import NormalDist, median

# From the lower end up to, but not including, the upper. None is an open end, as JSON has no
# infinity. Equal ends make a code: the one number that stands for the state.
Interval = tuple[float | None, float | None]
# The same range for arithmetic, with infinities for its open ends.
Span = tuple[float, float]


def interval(low: float, high: float) -> Interval:
    """Make an interval of two ends that may be infinite."""
    lower_end = None if low == -math.inf else low
    upper_end = None if high == math.inf else high
    return lower_end, upper_end


def between(edges: Sequence[float]) -> tuple[Interval, ...]:
    """The intervals between neighbouring edges, which may rise or fall."""
    return tuple(interval(min(pair), max(pair)) for pair in pairwise(edges))


def spans(intervals: Sequence[Interval]) -> list[Span]:
    """The intervals with infinities in the place of their open ends."""
    return [
        (-math.inf if low is None else low, math.inf if high is None else high)
        for low, high in intervals
    ]


def first_fault(intervals: Sequence[Interval]) -> int | None:
    """The position of an interval that runs backward or overlaps another, or None if none does."""
    rising = sorted((span, position) for position, span in enumerate(spans(intervals)))
    previous_low = previous_high = -math.inf
    for (low, high), position in rising:
        is_in_order = previous_high <= low <= high
        is_repeated = low == previous_low and high == previous_high
        if not is_in_order or is_repeated or low == math.inf:
            return position
        previous_low = low
        previous_high = high
    return None


def number_text(value: float) -> str:
    """Write a number at full precision, and a whole one without its `.0`."""
    return repr(value + 0.0).removesuffix(".0")  # adding 0.0 turns -0.0 into 0.0


def name_of(span: Interval) -> str:
    """Name a state for its interval, as in `<37`, `37..39` or `>=39`."""
    low, high = span
    if low is None:
        return "any" if high is None else f"<{number_text(high)}"
    if high is None:
        return f">={number_text(low)}"
    return number_text(low) if low == high else f"{number_text(low)}..{number_text(high)}"


def locate(ranges: Sequence[Span], reading: float) -> int | None:
    """The position of the range that holds a reading, or None if none does.

    A code for exactly this number comes first. An upper end counts only where no other range
    starts.
    """
    if (reading, reading) in ranges:
        return ranges.index((reading, reading))
    inside = [position for position, (low, high) in enumerate(ranges) if low <= reading <= high]
    return max(inside, key=ranges.__getitem__, default=None)


def likelihoods_within(ranges: Sequence[Span], least: float, most: float) -> list[float]:
    """For each range, the likelihood of a reading that lies between `least` and `most`.

    Readings are taken to be spread evenly over each range.
    """
    if least == most:
        located = locate(ranges, least)
        return [1.0 if position == located else 0.0 for position in range(len(ranges))]

    def likelihood(low: float, high: float) -> float:
        if low == high:
            return 1.0 if least <= low <= most else 0.0
        overlap = max(min(high, most) - max(low, least), 0.0)
        width = high - low
        if width < math.inf:
            return overlap / width
        return 1.0 if overlap > 0 else 0.0

    return [likelihood(low, high) for low, high in ranges]


def likelihoods_around(ranges: Sequence[Span], mean: float, deviation: float) -> list[float]:
    """For each range, the likelihood of a measurement `mean` whose error is normal.

    That is the error's density, averaged over the range. An open range is given the median width of
    the others.
    """
    error = NormalDist()
    finite_widths = [high - low for low, high in ranges if 0 < high - low < math.inf]
    typical_width = median(finite_widths or [deviation])

    def density(low: float, high: float) -> float:
        start = (low - mean) / deviation
        end = (high - mean) / deviation
        if low == high:
            return error.pdf(start) / deviation
        width = high - low if high - low < math.inf else typical_width
        return (error.cdf(end) - error.cdf(start)) / width

    return [density(low, high) for low, high in ranges]
