"""A random sample of a log, whose memory does not grow with it."""

import heapq
import math
import random
from typing import Any

from beliefstream.cases.events import CaseEvent

_MOST_BYTES = 128 * 2**20
_BYTES_PER_FINDING = 80


class Sample:
    """A case of weight 3 is drawn as three cases are, so no weight in the sample is over 1."""

    def __init__(self, most_cases: int) -> None:
        #: How many cases were offered.
        self.seen = 0
        self._most_cases = most_cases
        self._bytes = 0
        # Each case draws a lot, and the highest lots are kept.
        self._heap: list[tuple[float, int, int, CaseEvent]] = []
        self._lowest_lot = 0.0
        self._random = random.Random(0)

    def add(self, case: CaseEvent) -> None:
        """Offer a case. Of its fields, only `partial` and `weight` are kept."""
        weight = 1 if case.weight is None else case.weight
        for repeat in range(math.ceil(weight)):
            self.seen += 1
            lot = self._random.random()
            if lot >= self._lowest_lot:
                findings = {
                    name: value for name, value in case.evidence.items() if value is not None
                }
                share = min(weight - repeat, 1)
                self._keep(lot, CaseEvent(findings, partial=case.partial, weight=share))

    def shuffled(self) -> list[CaseEvent]:
        """The sample in random order."""
        return [case for *_, case in sorted(self._heap, reverse=True)]

    def in_order(self) -> list[CaseEvent]:
        """The sample in the order of the log."""
        return [case for *_, case in sorted(self._heap, key=lambda entry: entry[1])]

    def _keep(self, lot: float, case: CaseEvent) -> None:
        findings = case.evidence.values()
        size = _BYTES_PER_FINDING * len(findings) + sum(map(_length, findings))
        heapq.heappush(self._heap, (lot, self.seen, size, case))
        self._bytes += size
        while len(self._heap) > self._most_cases or self._bytes > _MOST_BYTES:
            self._lowest_lot, _, size, _ = heapq.heappop(self._heap)
            self._bytes -= size


def _length(finding: Any) -> int:
    return len(finding if type(finding) is str else repr(finding))
