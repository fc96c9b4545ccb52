"""A guess at how far a fit has come."""

import math
from collections.abc import Callable

#: Called with a guess at the share of the work that is done, and the cases that have been propagated.
OnProgress = Callable[[float, int], object]


class Progress:
    """A climb's gains fall about geometrically, so its share is how far their logarithm is toward the tolerance."""

    def __init__(self, climbs: int, tolerance: float, report: OnProgress | None) -> None:
        self._climbs = climbs
        self._tolerance = tolerance
        self._report = report
        self._ended = self._cases = 0
        self._largest = self._share = 0.0

    def add_cases(self, count: int) -> None:
        self._cases += count
        if self._report:
            self._report((self._ended + self._share) / self._climbs, self._cases)

    def note_gain(self, gain: float) -> None:
        if gain > self._tolerance:
            left = math.log(gain / self._tolerance)
            self._largest = max(self._largest, left)
            self._share = max(self._share, 1 - left / self._largest)

    def end_climb(self) -> None:
        self._ended = self._ended + 1
        self._largest = 0.0
        self._share = 0.0
