"""Estimates how much of a fit is done."""

import math
from collections.abc import Callable

#: Called with a guess at the share of the work that is done, and the cases that have been
#: propagated.
OnProgress = Callable[[float, int], object]


class Progress:
    """Reports progress over a known number of climbs, each of which is one run of EM.

    A climb's gains fall about geometrically. So the share of it that is done is taken to be how far
    the logarithm of the gain has fallen toward that of the tolerance.
    """

    def __init__(self, climbs: int, tolerance: float, report: OnProgress | None) -> None:
        self._climbs = climbs
        self._tolerance = tolerance
        self._report = report
        self._climbs_ended = 0
        self._cases = 0
        self._longest_distance = 0.0
        self._share_of_climb = 0.0

    def add_cases(self, count: int) -> None:
        """Count cases that have been propagated, and report."""
        self._cases += count
        if self._report:
            self._report((self._climbs_ended + self._share_of_climb) / self._climbs, self._cases)

    def note_gain(self, gain: float) -> None:
        """Update the estimate from the current climb's latest gain, in nats."""
        if gain > self._tolerance:
            distance = math.log(gain / self._tolerance)
            self._longest_distance = max(self._longest_distance, distance)
            self._share_of_climb = max(self._share_of_climb, 1 - distance / self._longest_distance)

    def end_climb(self) -> None:
        """Count the current climb as done."""
        self._climbs_ended += 1
        self._longest_distance = 0.0
        self._share_of_climb = 0.0
