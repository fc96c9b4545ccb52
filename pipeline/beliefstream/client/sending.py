"""Delivers a case log so that each entry counts once, however often the delivery is cut short and run again.

Each event is stamped with the run's name and its entry's number, and a model drops a number that is not above the
highest it has seen in that run. So batches go one at a time and in order, and whatever is in doubt is sent again.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from hashlib import sha256
from typing import NamedTuple

from beliefstream.cases.payloads import Unreadable, too_large
from beliefstream.client.journal import Journal, Progress
from beliefstream.client.stamps import stamped
from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.options import MAX_EVENT_BYTES
from beliefstream.io.logs.logs import CaseLog

_EVENTS_PER_SEND = 2000
_BYTES_PER_SEND = 2**20


class Destination(NamedTuple):
    """`deliver` returns once the events are stored, and a failure leaves at most a prefix of them."""

    name: str
    deliver: Callable[[Sequence[bytes]], None]


class Sending:
    def __init__(
        self,
        journal: Journal,
        destination: Destination,
        run: str | None = None,
        *,
        again: bool = False,
    ) -> None:
        """A `run` that is named goes on by the entries' numbers, whatever they now hold."""
        self._journal = journal
        self._destination = destination
        try:
            earlier = None if again else journal.read()
        except BeliefstreamError:
            if run is None:
                raise
            earlier = None
        #: The unfinished send that this one goes on with.
        self.earlier = earlier if earlier and run in (None, earlier.run) else None
        #: Whether the file was written since, so that `require_same_start` is due.
        self.needs_comparing = (
            self.earlier is not None and run is None and self.earlier.file != journal.file
        )
        self.progress = (
            self.earlier.model_copy() if self.earlier else Progress(run=run) if run else Progress()
        )
        if (
            self.progress.destination != destination.name
        ):  # if it is the same model, that drops what it has
            self.progress.destination = destination.name
            self.progress.confirmed = 0
        self.sent = self.sent_before = self.unreadable = 0
        self.has_begun = self.earlier is not None
        self._digest = sha256()

    def send(
        self,
        log: CaseLog,
        source: str,
        rate: int | None,
        tell: Callable[[str], None],
        report: Callable[[int], None],
    ) -> None:
        progress = self.progress
        due = time.monotonic()
        most = min(max(rate // 10, 1), _EVENTS_PER_SEND) if rate else _EVENTS_PER_SEND
        try:
            for last, batch in self._batches(self._events(log, most, source, tell), most):
                if rate:
                    due = max(due + len(batch) / rate, time.monotonic())
                    time.sleep(max(due - time.monotonic(), 0))
                if last >= progress.attempted:
                    progress.attempted, progress.digest = last, self._digest.hexdigest()
                progress.file = self._journal.file
                self.has_begun = True
                self._journal.write(progress)
                self._destination.deliver(batch)
                progress.confirmed, self.sent = last, self.sent + len(batch)
                report(self.sent_before + self.sent)
        except BaseException:
            if self.sent:
                self._journal.write(progress)
            raise
        self._journal.erase()

    def require_same_start(self, log: CaseLog, source: str) -> None:
        """Read the log as far as it was sent, and refuse it if that part has changed. A mended tail is welcome."""
        digest = sha256()
        for number, event in self._stamped(log):
            if isinstance(event, bytes):
                digest.update(event + b"\n")
            if number >= self.progress.attempted:
                break
        if digest.hexdigest() != self.progress.digest:
            raise BeliefstreamError(
                f"{source}: an earlier send of it stopped at {log.place(self.progress.attempted)}, and it has changed "
                "before there. Nothing was sent now. Use --again to send all of it as new cases, or "
                f"--run {self.progress.run} to go on from there"
            )

    def _stamped(
        self, log: CaseLog, most: int = _EVENTS_PER_SEND
    ) -> Iterator[tuple[int, bytes | Exception]]:
        for number, payload in log.entries(most):
            if isinstance(payload, Unreadable):
                yield number, payload.error
            else:
                event = stamped(payload, self.progress.run, number)
                yield number, event if len(event) <= MAX_EVENT_BYTES else too_large()

    def _events(
        self, log: CaseLog, most: int, source: str, tell: Callable[[str], None]
    ) -> Iterator[tuple[int, bytes]]:
        stored = self.progress.confirmed
        for number, event in self._stamped(log, most):
            if isinstance(event, Exception):
                self.unreadable += 1
                tell(f"not sent: {source}: {log.place(number)}: {event}")
                continue
            self._digest.update(event + b"\n")
            if number <= stored:
                self.sent_before += 1
            else:
                yield number, event

    @staticmethod
    def _batches(
        events: Iterator[tuple[int, bytes]], most: int
    ) -> Iterator[tuple[int, list[bytes]]]:
        """Each with the number of its last event."""
        batch: list[bytes] = []
        size = number = 0
        for number, event in events:
            batch.append(event)
            size += len(event)
            if len(batch) >= most or size >= _BYTES_PER_SEND:
                yield number, batch
                batch = []
                size = 0
        if batch:
            yield number, batch
