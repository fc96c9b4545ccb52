"""`replay --jobs`: one log, learned in parts on several cores. The kernel lets go of the interpreter, so threads do."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain

from beliefstream.stream.events import Event, one_by_one
from beliefstream.stream.outcomes import Outcome
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.routing import part_of
from beliefstream.stream.snapshot import Snapshot
from beliefstream.stream.status import Status

# The parts exchange their cases whenever the log has grown by a quarter, within these numbers of events for each.
_GROWTH = 4
_SHORTEST_ROUND = 4
_LONGEST_ROUND = 4096
# A batch ends when its slowest part does, so even a costly model's has this many events for each.
_SMALLEST_BATCH = 64
_HOME = 0


class ParallelProcessor(Processor):
    """It is the home of its parts. They exchange at fixed positions, so the result depends on their number alone."""

    def __init__(self, spec: ModelSpec, jobs: int, snapshots: Sequence[Snapshot] = ()) -> None:
        spec = replace(spec, spread=True)
        pasts: Sequence[Snapshot | None] = snapshots or [None] * jobs
        super().__init__(spec, pasts[_HOME])
        self.helpers = [Processor(spec, past) for past in pasts[1:]]
        self.engine.block_size = self.engine.batch_size = jobs * max(
            self.engine.batch_size, _SMALLEST_BATCH
        )
        # More threads than cores would gain nothing, and each takes address space.
        self._threads = ThreadPoolExecutor(min(jobs, os.cpu_count() or 1), thread_name_prefix="job")
        self._due = _next_exchange(self.position - 1, jobs)

    def process(
        self,
        events: Iterable[Event],
        as_text: bool = False,
        has_time: Callable[[], bool] | None = None,
    ) -> list[Outcome]:
        """All events are taken. Results never come `Written`, as the parts' are put in order one by one."""
        jobs = 1 + len(self.helpers)
        outcomes = list[Outcome]()
        end = self.position
        waiting: list[list[Event]] = [[] for _ in range(jobs)]
        for event in chain.from_iterable(map(one_by_one, events)):
            if event.position >= self._due:
                outcomes += self._process_parts(waiting)
                waiting = [[] for _ in range(jobs)]
                self._due = _next_exchange(event.position, jobs)
                self.gather()
                for at, share in self.shares(_HOME, range(1, jobs), again=True).items():
                    self.helpers[at - 1].merge_stats(share)
            waiting[part_of(self.spec, event.payload, jobs, _HOME, event.position)].append(event)
            end = max(end, event.position + 1)
        outcomes += self._process_parts(waiting)
        self.position = end
        return outcomes

    def close_held(self) -> list[Outcome]:
        return [
            *super().close_held(),
            *(outcome for helper in self.helpers for outcome in helper.close_held()),
        ]

    def gather(self) -> None:
        """Bring the helpers' cases home, which then is the whole model."""
        for at, helper in enumerate(self.helpers, start=1):
            self.merge_stats(helper.shares(at, [_HOME], again=True)[_HOME])

    def survey(self) -> None:
        super().survey()
        for helper in self.helpers:
            helper.survey()

    def status(self) -> Status:
        own, *others = self._threads.map(Processor.status, [self, *self.helpers])
        return own.joined([it.report() for it in others], [it.scores for it in others])

    def progress(self) -> Status:
        own = super().progress()
        return own._replace(counts=own.counts.joined([it.counts for it in self.helpers]))

    def _process_parts(self, events: list[list[Event]]) -> list[Outcome]:
        parts = self._threads.map(Processor.process, [self, *self.helpers], events)
        return sorted((outcome for part in parts for outcome in part), key=lambda it: it.position)


def parts_of(processor: Processor) -> list[Processor]:
    return (
        [processor, *processor.helpers] if isinstance(processor, ParallelProcessor) else [processor]
    )


def _next_exchange(position: int, jobs: int) -> int:
    due = 0
    longest = jobs * _LONGEST_ROUND
    while due <= position and due // _GROWTH < longest:
        due += max(due // _GROWTH, jobs * _SHORTEST_ROUND)
    return due if due > position else due + ((position - due) // longest + 1) * longest
