"""Runs a finite log through a processor."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from threading import Event as Signal

from beliefstream.cases.batch import CaseBatch
from beliefstream.common.errors import BeliefstreamError
from beliefstream.monitoring.monitor import Monitor
from beliefstream.replay.interruption import Interruption
from beliefstream.stream.grouping import after_heavy_cases
from beliefstream.stream.outcomes import Outcomes
from beliefstream.stream.processor import Processor

# A weight costs as much as that many cases, and Ctrl-C waits for the batch. So a batch ends once
# its weights come to this many times its usual size.
_BATCHES_OF_REPEATS = 20


def replay(
    processor: Processor,
    batches: Iterable[CaseBatch],
    close_held: bool = False,
    monitor: Monitor | None = None,
    interruption: Interruption | None = None,
    on_batch: Callable[[CaseBatch], object] | None = None,
) -> Iterator[Outcomes]:
    """Yield the outcomes batch by batch. A `monitor` sees them too.

    The next batch is read while the kernel runs. Reading stays on the caller's thread, where Ctrl-C
    can end it. If it fails or is interrupted, the batches before are processed, and then the error
    is raised. `on_batch` is told each batch that is sure to be processed.
    """
    remaining = _short_batches(batches, processor.engine.batch_size, for_curves=bool(monitor))
    failures: list[BeliefstreamError] = []

    def read() -> CaseBatch | None:
        try:
            with interruption.allowed() if interruption else nullcontext():
                return next(remaining, None)
        except BeliefstreamError as error:
            failures.append(error)
            return None

    def monitored(outcomes: Outcomes) -> Outcomes:
        if monitor:
            monitor.update(processor.progress(), outcomes.dead_letters)
        return outcomes

    # Reading any sooner would only take the interpreter's lock from the processor.
    may_read = Signal()
    processor.engine.on_kernel_start = may_read.set
    with ThreadPoolExecutor(1, thread_name_prefix="learner") as thread:
        batch = read()
        while batch is not None:
            may_read.clear()
            running = thread.submit(processor.process_batch, batch)
            running.add_done_callback(lambda _: may_read.set())
            may_read.wait()
            if on_batch:
                on_batch(batch)
            batch = read()
            yield monitored(running.result())
    processor.engine.on_kernel_start = None
    if failures:
        raise failures[0]
    if close_held:
        yield monitored(processor.close_held())
    # The last review of the prior may be three tenths of the log back, and in a sorted log those
    # cases are unlike the rest.
    processor.engine.reviewer.take_note()
    if monitor:
        monitor.update(processor.status(), ())


def curve_step(done: int, parts: int = 40) -> int:
    """How many events to take next, so that curves have points where they bend."""
    return max(done // parts, 10)


def _short_batches(
    batches: Iterable[CaseBatch], most: int, for_curves: bool
) -> Iterator[CaseBatch]:
    """The same cases, in batches that each take only a moment."""
    done = 0
    for batch in batches:
        start = 0
        while start < len(batch):
            count = min(most, curve_step(done)) if for_curves else most
            short = batch.slice(start, start + count)
            short = short.slice(
                0, next(after_heavy_cases(short, _BATCHES_OF_REPEATS * most), count)
            )
            yield short
            start += len(short)
            done += len(short)
