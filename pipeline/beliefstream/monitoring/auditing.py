"""Keeps learned cases for the audit: all of a log on disk, or a service's recent sample in memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from beliefstream.errors import BeliefstreamError
from beliefstream.inference.evidence import Evidence
from beliefstream.learning.audit import CONFOUNDED, audit
from beliefstream.learning.report import CONTRADICTION, numbered_parameters, prior_z
from beliefstream.network.blanks import unfolded
from beliefstream.network.model import Network
from beliefstream.stream.learning import sampled
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.status import Status

#: With fewer cases than this, an audit would measure its own noise.
SMALLEST_SAMPLE = 100
LARGEST_SAMPLE = 5000
AUDIT_PERCENTILES = (50, 90, 100)


@contextmanager
def spooled_cases(processor: Processor) -> Iterator[Callable[[], Iterator[Evidence]]]:
    """Write each case that the processor learns to a temporary file. Gives a function that reads them back."""
    with TemporaryFile() as file:

        def write(cases: Sequence[Evidence], _: int) -> None:
            try:
                file.write(orjson.dumps(cases) + b"\n")
                file.flush()
            except OSError as error:
                raise BeliefstreamError(
                    f"cannot keep the cases for the audit: {error.strerror}. Set TMPDIR to a folder with more room"
                ) from None

        def read() -> Iterator[Evidence]:
            file.seek(0)
            return (case for line in file for case in orjson.loads(line))

        processor.on_learned = write
        try:
            yield read
        finally:
            processor.on_learned = None


def audited_parameters(
    prior: Network, learned: Network, cases: Callable[[], Iterable[Evidence]], memory_limit: int
) -> list[dict[str, Any]]:
    """Each parameter as `params` lists it, with what the audit found."""
    prior, learned = unfolded(prior), unfolded(learned)
    result = audit(prior, learned, cases, memory_limit=memory_limit)
    z = prior_z(*prior.flat_parameters(), *learned.flat_parameters())
    named = dict(numbered_parameters(learned))
    found = []
    for entry, parameter in named.items():
        partner = named.get(int(result.partner[entry])) if result.inflation[entry] >= CONFOUNDED else None
        found.append(
            parameter._asdict()
            | {
                "audited_sigma": float(result.sigma[entry]),
                "inflation": float(result.inflation[entry]),
                "confounded": partner is not None,
                "confounded_with": partner and {"node": partner.node, "given": partner.given, "state": partner.state},
                "contradicts_prior": bool(z[entry] >= CONTRADICTION),
            }
        )
    return found


class RecentCases:
    """Every case until the sample is full, and from then on cases at a stride, in place of the oldest."""

    def __init__(self, most_cases: int, most_bytes: int) -> None:
        self._most_cases, self._most_bytes = most_cases, most_bytes
        self._cases: deque[bytes] = deque()
        self._bytes = 0
        self._filling = True

    def add(self, cases: Sequence[Evidence], before: int) -> None:
        room = self._most_cases - len(self._cases) if self._filling else 0
        for index in sampled(before, len(cases), before + room):
            # A copy, since orjson hands back the whole of its buffer.
            self._cases.append(bytes(memoryview(orjson.dumps(cases[index]))))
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


def audit_sample(spec: ModelSpec, status: Status, sample: Sequence[bytes]) -> SampleAudit:
    result = audit(
        spec.whole,
        spec.whole.with_parameters(status.mean, status.sigma),
        lambda: map(orjson.loads, sample),
        stands_for=status.counts.learned,
        memory_limit=spec.memory_limit,
    )
    compact = result.inflation.astype(np.float32), result.partner.astype(np.int32)
    return SampleAudit(status.counts.learned, len(sample), *compact)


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
