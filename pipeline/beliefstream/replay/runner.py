"""Runs a finite log through a processor."""

import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from itertools import chain, starmap
from threading import Event as Signal

from beliefstream.cases.blocks import Block
from beliefstream.common.errors import BeliefstreamError
from beliefstream.io.logs.log_entry import LogEntry
from beliefstream.monitoring.monitor import Monitor
from beliefstream.network.marks import MAX_WEIGHT
from beliefstream.replay.interruption import Interruption
from beliefstream.stream.events import Event, decoded_early
from beliefstream.stream.outcomes import Outcome
from beliefstream.stream.processor import Processor

# Bounds the memory of a batch when events are large.
_BATCH_BYTES = 4 * 2**20
# So that ordinary weights leave the batches long.
_BATCHES_OF_REPEATS = 20
_WEIGHT = re.compile(rb'"weight" ?: ?(\d{1,6}(?:\.\d{1,9})?(?:[eE]\+?0?\d)?)')


def events_of(entries: Iterable[LogEntry]) -> Iterator[Event]:
    return starmap(Event, entries)


def replay(
    processor: Processor,
    events: Iterable[Event],
    close_held: bool = False,
    monitor: Monitor | None = None,
    interruption: Interruption | None = None,
    on_batch: Callable[[Event], object] | None = None,
) -> Iterator[list[Outcome]]:
    """Yield the outcomes batch by batch. A `monitor` sees each, and gets short ones at first, for its curves.

    The next batch is read while the kernel runs. Reading stays on the caller's thread, where Ctrl-C can end it.
    If reading fails or is interrupted, all that was read is processed before the error is raised.
    `on_batch` is told each batch's last event.
    """
    reader = _Reader(events)
    sizes = (processor.engine.batch_size, processor.engine.block_size)
    # Reading any sooner would only take the interpreter's lock from the processor.
    may_read = Signal()
    failures: list[BeliefstreamError] = []

    def seen(outcomes: list[Outcome]) -> list[Outcome]:
        if monitor:
            monitor.update(processor.progress(), outcomes)
        return outcomes

    def read() -> list[Event]:
        batch: list[Event] = []
        try:
            if not failures:
                with interruption.allowed() if interruption else nullcontext():
                    reader.fill(
                        batch,
                        *(min(it, curve_step(reader.taken)) if monitor else it for it in sizes),
                    )
        except BeliefstreamError as error:
            failures.append(error)
        return list(map(_decoded, processor.gathered(batch)))

    processor.engine.on_kernel_start = may_read.set
    with ThreadPoolExecutor(1, thread_name_prefix="learner") as thread:
        batch = read()
        while batch:
            may_read.clear()
            running = thread.submit(processor.process, batch)
            running.add_done_callback(lambda _: may_read.set())
            may_read.wait()
            if on_batch:
                on_batch(_last_of(batch))
            batch, _spent = read(), batch  # so that it is freed while the next kernel runs
            yield seen(running.result())
    processor.engine.on_kernel_start = None
    if failures:
        raise failures[0]
    if close_held:
        yield seen(processor.close_held())
    # The last review may be three tenths of the log back, and in a sorted log those cases are unlike the rest.
    processor.engine.reviewer.take_note()
    if monitor:
        monitor.update(processor.status(), ())


def curve_step(done: int, parts: int = 40) -> int:
    """How many events to take next, so that curves have points where they bend."""
    return max(done // parts, 10)


class _Reader:
    def __init__(self, events: Iterable[Event]) -> None:
        self._events = iter(events)
        self._rest = list[Event]()
        #: How many cases have been read.
        self.taken = 0

    def fill(self, batch: list[Event], count: int, longest: int) -> None:
        """With about `count` cases, or a block of up to `longest`. The rest of that comes first the next time."""
        size = 0
        end = self.taken + count
        rest = self._rest
        self._rest = []
        repeats = 0.0  # a weight costs as much as that many cases, and Ctrl-C waits for the batch
        for event in chain(rest, self._events):
            payload = event.payload
            if type(payload) is Block:
                if len(payload) > longest:
                    self._rest = [
                        Event(payload.positions[longest], payload.part(longest, len(payload)))
                    ]
                    event = Event(event.position, payload := payload.part(0, longest))
                self.taken += len(payload) - 1
                size += payload.codes.nbytes
            else:
                size += len(payload)
                repeats += _weight_in(payload)
            batch.append(event)
            self.taken += 1
            if self.taken >= end or size > _BATCH_BYTES or repeats > _BATCHES_OF_REPEATS * count:
                return


def _weight_in(payload: object) -> float:
    """The weight that an event seems to state, or 0. It only sizes a batch, so a guess will do."""
    if type(payload) is bytes:
        found = _WEIGHT.search(payload)
        return float(found[1]) if found else 0.0
    weight = payload.get("weight") if type(payload) is dict else None
    return min(weight, MAX_WEIGHT) if isinstance(weight, int | float) and weight > 0 else 0.0


def _decoded(event: Event) -> Event:
    return (
        Event(event.position, decoded_early(event.payload), event.origin)
        if type(event.payload) is bytes
        else event
    )


def _last_of(batch: list[Event]) -> Event:
    block = batch[-1].payload
    return Event(*block.entry(len(block) - 1)) if isinstance(block, Block) else batch[-1]
