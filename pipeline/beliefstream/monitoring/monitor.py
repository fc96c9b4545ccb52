"""What is remembered of one running model for the metrics and the page.

None of it is in the snapshot.
"""

import time
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from beliefstream.common.options import DEFAULT_TARGET_SIGMA
from beliefstream.monitoring.auditing import (
    LARGEST_SAMPLE,
    SMALLEST_SAMPLE,
    RecentCases,
    SampleAudit,
    audit_sample,
)
from beliefstream.monitoring.convergence import Baseline
from beliefstream.monitoring.headlines import Headlines
from beliefstream.monitoring.trail import Trail
from beliefstream.monitoring.watch import Watched
from beliefstream.stream.outcomes import DeadLetter
from beliefstream.stream.processor import Processor
from beliefstream.stream.status import Status

#: What the trails and the audit's samples of all of a worker's models may take together.
MONITORING_BYTES = 128 * 2**20
LATENCY_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0)
_REJECTIONS_KEPT = 20
# The trail gets a point when the cases have grown by this factor, or after this many seconds.
_POINT_GROWTH = 1.02
_POINT_INTERVAL = 2.0
_AUDITED_BATCHES = 20
_AUDITED_CELLS = 1_000_000


class Rejection(NamedTuple):
    position: int
    id: str | int | None
    code: str
    reason: str


class Latency:
    """A histogram of events by the time from their arrival to their outcome."""

    def __init__(self) -> None:
        self.counts = [0] * (len(LATENCY_BUCKETS) + 1)
        self.total = 0.0
        self._arrivals: deque[tuple[int, float]] = deque(maxlen=10_000)

    def arrived(self, end: int, when: float) -> None:
        """Events before position `end` that were not noted before arrived at `when`, in seconds
        since 1970.
        """
        self._arrivals.append((end, when))

    def finished(self, count: int, first: int, begun: float) -> None:
        """A batch counts with its first event's wait, or with its own duration if that arrival
        is unknown.
        """
        while self._arrivals and self._arrivals[0][0] <= first:
            self._arrivals.popleft()
        seconds = max(
            time.time() - (min(self._arrivals[0][1], begun) if self._arrivals else begun), 0.0
        )
        self.counts[bisect_left(LATENCY_BUCKETS, seconds)] += count
        self.total += seconds * count


class Monitor:
    """Follows a processor. One thread calls `update`, and any other may read."""

    def __init__(
        self,
        processor: Processor,
        target_sigma: float = DEFAULT_TARGET_SIGMA,
        watched: Sequence[Watched] = (),
        most_bytes: int = MONITORING_BYTES,
    ) -> None:
        self.spec = processor.spec
        self.status = processor.status()
        self.target_sigma = target_sigma
        self.watched = watched
        self.baseline = Baseline(self.spec.unfolded_prior)
        self.headlines = Headlines()
        self.trail = Trail(self.status, most_bytes // 2)
        self.rejections: list[Rejection] = []
        self.latency = Latency()
        self.audit: SampleAudit | None = None
        #: When the newest stored snapshot was taken, in seconds since 1970, and the events
        #: processed since.
        self.snapshot_time: float | None = None
        self.unsaved_events = self.events_being_saved = 0
        cases = min(
            _AUDITED_BATCHES * processor.engine.batch_size,
            _AUDITED_CELLS // len(self.spec.unfolded_prior.nodes),
        )
        cases = min(max(cases, SMALLEST_SAMPLE), LARGEST_SAMPLE)
        self.recent = RecentCases(cases, most_bytes // 2)
        processor.on_learned = self.recent.add
        self._last_point = time.monotonic()

    def update(self, status: Status, dead_letters: Sequence[DeadLetter]) -> None:
        """Take the status after a batch, and that batch's dead letters."""
        before = self.status.counts
        self.status = status
        if dead_letters:
            new = [
                Rejection(letter.position, letter.id, letter.code, letter.reason)
                for letter in dead_letters[-_REJECTIONS_KEPT:]
            ]
            self.rejections = (self.rejections + new)[-_REJECTIONS_KEPT:]
        learned = status.counts.learned
        last = self.trail.points[-1].cases
        now = time.monotonic()
        rolled_back = status.counts.undone != before.undone
        if rolled_back:
            self.audit = None
        is_due = learned >= last * _POINT_GROWTH or now - self._last_point >= _POINT_INTERVAL
        if rolled_back or (learned != last and is_due):
            self.trail.add(status)
            self._last_point = now

    def run_audit(self, rest: Callable[[], object] | None = None) -> None:
        """Audit the model as it stands on its recent cases, unless they are too few."""
        sample = self.recent.copy()
        if len(sample) >= SMALLEST_SAMPLE and self.status.counts.learned:
            self.audit = audit_sample(self.spec, self.status, sample, rest)
