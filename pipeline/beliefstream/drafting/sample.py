"""A random sample of a log's cases, in bounded memory."""

import heapq
import math
import random
from typing import Any

from beliefstream.cases.events import CaseEvent

_MOST_BYTES = 128 * 2**20
_BYTES_PER_FINDING = 80


class Sample:
    """A reservoir sample, bounded in both cases and bytes. The same log gives the same sample.

    A case of weight 3 is offered as three cases, so no weight in the sample is over 1.
    """

    def __init__(self, most_cases: int) -> None:
        #: How many cases were offered.
        self.seen = 0
        self._most_cases = most_cases
        self._bytes = 0
        # Each case draws a random priority, and the highest are kept. An entry is a priority, the
        # case's place in the log, its size in bytes, and the case.
        self._heap: list[tuple[float, int, int, CaseEvent]] = []
        self._least_priority = 0.0
        self._random = random.Random(0)

    def add(self, case: CaseEvent) -> None:
        """Offer a case. Besides its findings, only `partial` and `weight` are kept."""
        weight = 1 if case.weight is None else case.weight
        for repeat in range(math.ceil(weight)):
            self.seen += 1
            priority = self._random.random()
            if priority >= self._least_priority:
                findings = {
                    name: value for name, value in case.evidence.items() if value is not None
                }
                share = min(weight - repeat, 1)
                self._keep(priority, CaseEvent(findings, partial=case.partial, weight=share))

    def shuffled(self) -> list[CaseEvent]:
        """The sample in random order."""
        return [case for *_, case in sorted(self._heap, reverse=True)]

    def in_order(self) -> list[CaseEvent]:
        """The sample in the order of the log."""
        return [case for *_, case in sorted(self._heap, key=lambda entry: entry[1])]

    def _keep(self, priority: float, case: CaseEvent) -> None:
        findings = case.evidence.values()
        size = _BYTES_PER_FINDING * len(findings) + sum(map(_length, findings))
        heapq.heappush(self._heap, (priority, self.seen, size, case))
        self._bytes += size
        while len(self._heap) > self._most_cases or self._bytes > _MOST_BYTES:
            self._least_priority, _, size, _ = heapq.heappop(self._heap)
            self._bytes -= size


def _length(finding: Any) -> int:
    return len(finding if type(finding) is str else repr(finding))
