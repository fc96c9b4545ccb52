"""Runs a finite log through a processor."""

from collections.abc import Iterable, Iterator
from itertools import islice, starmap

from beliefstream.formats.log_entry import LogEntry
from beliefstream.monitoring.monitor import Monitor
from beliefstream.stream.events import Event
from beliefstream.stream.outcomes import Outcome
from beliefstream.stream.processor import Processor

# Bounds the memory of a batch when events are large.
_BATCH_BYTES = 8 * 2**20


def events_of(entries: Iterable[LogEntry]) -> Iterator[Event]:
    return starmap(Event, entries)


def replay(
    processor: Processor, events: Iterable[Event], close_held: bool = False, monitor: Monitor | None = None
) -> Iterator[list[Outcome]]:
    """Yield the outcomes batch by batch. A `monitor` sees each, and gets short ones at first, for its curves."""

    def seen(outcomes: list[Outcome]) -> list[Outcome]:
        if monitor:
            monitor.update(processor.status(), outcomes)
        return outcomes

    def batch_size() -> int:
        most = processor.learner.batch_size
        return min(most, curve_step(processor.counts.learned + processor.counts.rejected)) if monitor else most

    remaining = iter(events)
    while batch := _next_batch(remaining, batch_size()):
        yield seen(processor.process(batch))
    if close_held:
        yield seen(processor.close_held())


def curve_step(done: int, parts: int = 40) -> int:
    """How many events to take next, so that curves have points where they bend."""
    return max(done // parts, 10)


def _next_batch(events: Iterator[Event], count: int) -> list[Event]:
    batch, size = [], 0
    for event in islice(events, count):
        batch.append(event)
        size += len(event.payload)
        if size > _BATCH_BYTES:
            break
    return batch
