"""`replay --jobs`: one log, learned in parts on several cores.

The kernel releases the interpreter's lock, so threads will do.
"""

import os
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from beliefstream.cases.batch import CaseBatch
from beliefstream.stream.outcomes import Outcomes
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.routing import parts_of_cases
from beliefstream.stream.snapshot import Snapshot
from beliefstream.stream.status import Status

# The parts exchange their cases whenever the log has grown by a quarter, within these numbers of
# events for each.
_GROWTH = 4
_SHORTEST_ROUND = 4
_LONGEST_ROUND = 4096
# A batch ends when its slowest part does, so even a costly model's has this many events for each.
_SMALLEST_BATCH = 64
_HOME = 0


class ParallelProcessor(Processor):
    """The home part of a model, with `helpers` for the other parts.

    They exchange their stats at fixed positions, so the result depends on their number alone.
    """

    def __init__(self, spec: ModelSpec, jobs: int, snapshots: Sequence[Snapshot] = ()) -> None:
        spec = replace(spec, spread=True)
        pasts: Sequence[Snapshot | None] = snapshots or [None] * jobs
        super().__init__(spec, pasts[_HOME])
        self.helpers = [Processor(spec, past) for past in pasts[1:]]
        self._jobs = jobs
        self.engine.batch_size = jobs * max(self.engine.batch_size, _SMALLEST_BATCH)
        # More threads than cores would gain nothing, and each takes address space.
        self._threads = ThreadPoolExecutor(min(jobs, os.cpu_count() or 1), thread_name_prefix="job")
        self._next_exchange = _next_exchange(self.position - 1, jobs)

    def steps(self, batch: CaseBatch) -> Iterator[Outcomes]:
        """Process a batch from one exchange to the next."""
        start = 0
        while start < len(batch):
            if batch.position[start] >= self._next_exchange:
                self._next_exchange = _next_exchange(batch.position[start], self._jobs)
                self._exchange_stats()
            stop = bisect_left(batch.position, self._next_exchange, start)
            yield self._process_in_parts(batch.slice(start, stop))
            start = stop

    def close_held(self) -> Outcomes:
        return Outcomes.joined(Processor.close_held(part) for part in parts_of(self))

    def gather(self) -> None:
        """Merge the helpers' cases into the home part, which then is the whole model."""
        for part, helper in enumerate(self.helpers, start=1):
            self.merge_stats(helper.stats_to_send(part, [_HOME], again=True)[_HOME])

    def survey(self) -> None:
        for part in parts_of(self):
            Processor.survey(part)

    def status(self) -> Status:
        own, *others = self._threads.map(Processor.status, parts_of(self))
        return own.joined([other.report() for other in others], [other.scores for other in others])

    def progress(self) -> Status:
        own = super().progress()
        return own._replace(counts=own.counts.joined([helper.counts for helper in self.helpers]))

    def _exchange_stats(self) -> None:
        self.gather()
        for part, stats in self.stats_to_send(_HOME, range(1, self._jobs), again=True).items():
            self.helpers[part - 1].merge_stats(stats)

    def _process_in_parts(self, batch: CaseBatch) -> Outcomes:
        rows_by_part: list[list[int]] = [[] for _ in range(self._jobs)]
        for row, part in enumerate(parts_of_cases(self.spec, batch, self._jobs, _HOME)):
            rows_by_part[part].append(row)

        def process(part: Processor, rows: list[int]) -> Outcomes:
            return Outcomes.joined(Processor.steps(part, batch.take(rows)))

        outcomes = Outcomes.joined(self._threads.map(process, parts_of(self), rows_by_part))
        outcomes.dead_letters.sort(key=lambda letter: letter.position)
        self.position = max(self.position, batch.position[-1] + 1)
        return outcomes


def parts_of(processor: Processor) -> list[Processor]:
    """The processor itself, and its helpers if it has any."""
    if isinstance(processor, ParallelProcessor):
        return [processor, *processor.helpers]
    return [processor]


def _next_exchange(position: int, jobs: int) -> int:
    """The first position after this one at which the parts exchange their stats."""
    due = 0
    longest = jobs * _LONGEST_ROUND
    while due <= position and due // _GROWTH < longest:
        due += max(due // _GROWTH, jobs * _SHORTEST_ROUND)
    return due if due > position else due + ((position - due) // longest + 1) * longest
