"""A service's audit, on a sample of its recent cases."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.events import CaseEvent
from beliefstream.fitting.information import CONFOUNDED, audit
from beliefstream.fitting.neighbourhoods import BLOCK_SIZE
from beliefstream.stream.learn import sampled
from beliefstream.stream.outcomes import serialize
from beliefstream.stream.processor import ModelSpec
from beliefstream.stream.status import Status

#: With fewer cases than this, an audit would measure its own noise.
SMALLEST_SAMPLE = 100
LARGEST_SAMPLE = 5000
# An audit takes time in the parameters times the square of a block, so a very large network gets
# smaller blocks.
_PARAMETERS_IN_FULL_BLOCKS = 2500
_SMALLEST_BLOCK = 150
AUDIT_PERCENTILES = (50, 90, 100)


class RecentCases:
    """Every case until the sample is full, and from then on cases at a stride, in place of the
    oldest.
    """

    def __init__(self, most_cases: int, most_bytes: int) -> None:
        self._most_cases = most_cases
        self._most_bytes = most_bytes
        self._cases: deque[bytes] = deque()
        self._bytes = 0
        self._filling = True

    def add(self, cases: CaseBatch, before: int) -> None:
        """Fits `Processor.on_learned`. As JSON, a case takes little memory."""
        room = self._most_cases - len(self._cases) if self._filling else 0
        for row in sampled(before, len(cases), before + room):
            stored = cases.findings[row], cases.partial[row], cases.weight[row]
            self._cases.append(serialize(stored))
            self._bytes += len(self._cases[-1])
        while len(self._cases) > self._most_cases or self._bytes > self._most_bytes:
            self._bytes -= len(self._cases.popleft())
            self._filling = False

    def __len__(self) -> int:
        return len(self._cases)

    def copy(self) -> list[bytes]:
        """Any thread may call this, as copying a deque is one step of the interpreter."""
        return list(self._cases.copy())


class SampleAudit(NamedTuple):
    """The audit of a running model, as of `learned` cases, of which it saw `cases`."""

    learned: int
    cases: int
    inflation: NDArray[np.float32]
    partner: NDArray[np.int32]


def audit_sample(
    spec: ModelSpec,
    status: Status,
    sample: Sequence[bytes],
    rest: Callable[[], object] | None = None,
) -> SampleAudit:
    """Audit a model on what `RecentCases.copy` gave. `rest` is called after every few cases."""
    parameters = max(int(np.count_nonzero(status.sigma)), _PARAMETERS_IN_FULL_BLOCKS)
    block_size = BLOCK_SIZE * _PARAMETERS_IN_FULL_BLOCKS // parameters
    result = audit(
        spec.unfolded_prior,
        spec.unfolded_prior.with_parameters(status.mean, status.sigma),
        lambda: map(_restored, sample),
        stands_for=status.counts.learned,
        block_size=max(block_size, _SMALLEST_BLOCK),
        memory_limit=spec.memory_limit,
        rest=rest,
    )
    compact = result.inflation.astype(np.float32), result.partner.astype(np.int32)
    return SampleAudit(status.counts.learned, len(sample), *compact)


def _restored(stored: bytes) -> CaseEvent:
    findings, partial, weight = orjson.loads(stored)
    return CaseEvent(findings, partial=partial, weight=weight)


class AuditSummary(NamedTuple):
    """`ratios` are the AUDIT_PERCENTILES of the audited σ over the running σ."""

    cases: int
    confounded: float
    ratios: list[float]


def summarize(found: SampleAudit | None, status: Status) -> AuditSummary:
    """Over the parameters that can learn. NaN stands for what no audit has measured yet."""
    if found is None:
        return AuditSummary(0, np.nan, [np.nan] * len(AUDIT_PERCENTILES))
    inflation = found.inflation[status.learnable] if status.learnable.any() else np.ones(1)
    ratios = np.percentile(inflation, AUDIT_PERCENTILES).tolist()
    return AuditSummary(found.cases, int((inflation >= CONFOUNDED).sum()), ratios)
