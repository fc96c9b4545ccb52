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
# Seconds of rest after an audit for each second of processor time that it took, so that audits take
# at most a twentieth of one core.
_REST = 19
# The same for rests within an audit, and their limit in seconds. An unbroken audit would let a
# queue of events build up.
_SHORT_REST = 3
_LONGEST_SHORT_REST = 0.05
# A young model changes quickly, so it is audited early once its cases have grown by this factor.
_GROWTH = 4


async def keep_auditing(host: Host, interval: float) -> None:
    """Until cancelled, audit each model that has learned more, every `interval` seconds."""
    # For each model: when it was last audited, and how many cases it had learned by then.
    last_audits: WeakKeyDictionary[Monitor, tuple[float, int]] = WeakKeyDictionary()
    while True:
        await asyncio.sleep(_POLL_INTERVAL)
        for name in list(host.monitors):
            monitor = host.monitors.get(name)
            if monitor is None or len(monitor.recent) < SMALLEST_SAMPLE:
                continue
            last_time, learned_then = last_audits.get(monitor, (-math.inf, 0))
            learned = monitor.status.counts.learned
            is_due = time.monotonic() - last_time >= interval or learned >= _GROWTH * learned_then
            if is_due and learned != learned_then:
                last_audits[monitor] = time.monotonic(), learned
                processor_time = await asyncio.to_thread(_audit, monitor)
                await asyncio.sleep(_REST * processor_time)


def _audit(monitor: Monitor) -> float:
    """Audit one model, and return the processor time that it took. A failure is only logged."""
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
