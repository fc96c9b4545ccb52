"""Delivers a case log so that each entry counts once, however often the delivery is restarted.

Each event is stamped with the run's name and its entry's number. A model drops a number that is not
above the highest that it has seen in that run. So batches go one at a time and in order, and
whatever is in doubt is sent again.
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
    """Where events are sent.

    `deliver` returns once the events are stored. If it fails, those that were stored are a prefix
    of them.
    """

    name: str
    deliver: Callable[[Sequence[bytes]], None]


def _unfinished_send(journal: Journal, run: str | None) -> Progress | None:
    """The journal's unfinished send, unless a `run` of another name was asked for."""
    try:
        earlier = journal.read()
    except BeliefstreamError:
        if run is None:
            raise
        return None  # a named run can go on without the journal
    return earlier if earlier and run in (None, earlier.run) else None


class Sending:
    """One attempt to deliver a log, which goes on from the journal's unfinished send if it can.

    With `again`, it starts afresh. If a `run` is named, it goes on by the entries' numbers alone,
    without checking that the file still begins as it did.
    """

    def __init__(
        self,
        journal: Journal,
        destination: Destination,
        run: str | None = None,
        *,
        again: bool = False,
    ) -> None:
        self._journal = journal
        self._destination = destination
        #: The unfinished send that this one goes on with, if any.
        self.earlier = None if again else _unfinished_send(journal, run)
        #: Whether the file was modified since then, so that `require_same_start` must be called.
        self.needs_comparing = (
            self.earlier is not None and run is None and self.earlier.file != journal.file
        )
        if self.earlier:
            self.progress = self.earlier.model_copy()
        else:
            self.progress = Progress(run=run) if run else Progress()
        if self.progress.destination != destination.name:
            # Everything is sent again. If the same model has a new address, it drops what it has.
            self.progress.destination = destination.name
            self.progress.confirmed = 0
        #: The events that this attempt delivered, and those that earlier ones did.
        self.sent = 0
        self.sent_before = 0
        #: The entries that could not be made into events.
        self.unreadable = 0
        #: Whether any event of this run may have been stored.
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
        """Deliver the entries that are not yet confirmed, at most `rate` of them in a second.

        `source` names the log in messages. `tell` gets a line for each unreadable entry, and
        `report` gets the number of events that are stored so far.
        """
        progress = self.progress
        due = time.monotonic()
        batch_size = min(max(rate // 10, 1), _EVENTS_PER_SEND) if rate else _EVENTS_PER_SEND
        events = self._unsent_events(log, batch_size, source, tell)
        try:
            for last_number, batch in self._batches(events, batch_size):
                if rate:
                    due = max(due + len(batch) / rate, time.monotonic())
                    time.sleep(max(due - time.monotonic(), 0))
                if last_number >= progress.attempted:
                    progress.attempted = last_number
                    progress.digest = self._digest.hexdigest()
                progress.file = self._journal.file
                self.has_begun = True
                self._journal.write(progress)
                self._destination.deliver(batch)
                progress.confirmed = last_number
                self.sent += len(batch)
                report(self.sent_before + self.sent)
        except BaseException:
            if self.sent:
                self._journal.write(progress)
            raise
        self._journal.erase()

    def require_same_start(self, log: CaseLog, source: str) -> None:
        """Refuse the log if the part that was sent has changed. The rest may have been edited."""
        digest = sha256()
        for number, event in self._stamped(log):
            if isinstance(event, bytes):
                digest.update(event + b"\n")
            if number >= self.progress.attempted:
                break
        if digest.hexdigest() != self.progress.digest:
            raise BeliefstreamError(
                f"{source}: an earlier send of it stopped at {log.place(self.progress.attempted)}, "
                "and it has changed "
                "before there. Nothing was sent now. Use --again to send all of it as new cases, "
                "or "
                f"--run {self.progress.run} to go on from there"
            )

    def _stamped(
        self, log: CaseLog, most: int = _EVENTS_PER_SEND
    ) -> Iterator[tuple[int, bytes | Exception]]:
        """Yield each entry's number, with its stamped event or the reason why it has none."""
        for number, payload in log.entries(most):
            if isinstance(payload, Unreadable):
                yield number, payload.error
            else:
                event = stamped(payload, self.progress.run, number)
                yield number, event if len(event) <= MAX_EVENT_BYTES else too_large()

    def _unsent_events(
        self, log: CaseLog, most: int, source: str, tell: Callable[[str], None]
    ) -> Iterator[tuple[int, bytes]]:
        """Yield the numbered events that are still to be sent, and count the other entries."""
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
        """Group the events into batches, and yield each with the number of its last event."""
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
