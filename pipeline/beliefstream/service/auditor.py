"""Audits each running model now and then, on a thread and a learner of its own."""

import asyncio
import math
import time
from weakref import WeakKeyDictionary

from numpy.linalg import LinAlgError

from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.monitoring.auditing import SMALLEST_SAMPLE
from beliefstream.monitoring.monitor import Monitor
from beliefstream.service.host import Host

log = StructuredLogger("beliefstream.runtime.auditor")

_POLL_INTERVAL = 0.5
# Seconds of rest for each second of processor time, so that audits take at most a twentieth of one core.
_REST = 19
# The same within an audit, and in seconds at the most. One unbroken audit would let a queue of events build up.
_SHORT_REST = 3
_LONGEST_SHORT_REST = 0.05
# A young model changes quickly, so it is audited before its time once its cases have grown this much.
_GROWTH = 4


async def keep_auditing(host: Host, interval: float) -> None:
    tried: WeakKeyDictionary[Monitor, tuple[float, int]] = WeakKeyDictionary()
    while True:
        await asyncio.sleep(_POLL_INTERVAL)
        for name in list(host.monitors):
            monitor = host.monitors.get(name)
            if monitor is None or len(monitor.recent) < SMALLEST_SAMPLE:
                continue
            (then, before) = tried.get(monitor, (-math.inf, 0))
            learned = monitor.status.counts.learned
            if learned != before and (
                time.monotonic() - then >= interval or learned >= _GROWTH * before
            ):
                tried[monitor] = time.monotonic(), learned
                await asyncio.sleep(_REST * await asyncio.to_thread(_audit, monitor))


def _audit(monitor: Monitor) -> float:
    """Return the processor time that it took. An audit that fails must not end the service."""
    begun = rested = time.thread_time()

    def rest() -> None:
        nonlocal rested
        time.sleep(min(_SHORT_REST * (time.thread_time() - rested), _LONGEST_SHORT_REST))
        rested = time.thread_time()

    try:
        monitor.run_audit(rest)
    except (BeliefstreamError, LinAlgError, MemoryError) as error:
        message = "model %(model)r: the audit failed, and learning goes on: %(error)s"
        log.warning("audit_failed", message, model=monitor.spec.name, error=repr(error))
    return time.thread_time() - begun
