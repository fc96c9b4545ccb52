"""Runs a finite log through a processor."""

from collections.abc import Iterable, Iterator
from itertools import islice

from beliefstream.formats.log_entry import LogEntry
from beliefstream.stream.events import Event
from beliefstream.stream.outcomes import Outcome
from beliefstream.stream.processor import Processor

# Bounds the memory of a batch when events are large.
_BATCH_BYTES = 8 * 2**20


def events_of(entries: Iterable[LogEntry]) -> Iterator[Event]:
    return (Event(line, payload) for line, payload in entries)


def replay(processor: Processor, events: Iterable[Event], close_held: bool = False) -> Iterator[list[Outcome]]:
    """Yield the outcomes batch by batch."""
    remaining = iter(events)
    while batch := _next_batch(remaining, processor.learner.batch_size):
        yield processor.process(batch)
    if close_held:
        yield processor.close_held()


def _next_batch(events: Iterator[Event], count: int) -> list[Event]:
    batch, size = [], 0
    for event in islice(events, count):
        batch.append(event)
        size += len(event.payload)
        if size > _BATCH_BYTES:
            break
    return batch
