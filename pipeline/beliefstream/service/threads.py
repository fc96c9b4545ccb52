"""Runs the models' work off the event loop.

Jobs run one at a time, as two busy threads of Python slow each other down. But a job that outlasts
its `TURN` goes on beside the next ones, so that one costly case or question holds up only its own
model.
"""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar
from weakref import WeakKeyDictionary

from beliefstream.common.heartbeat import watched

T = TypeVar("T")

#: How many seconds a job has to itself before the next one starts beside it.
TURN = 0.25
_MOST_THREADS = 64


class _CancelledJobError(Exception):
    """Unwinds a job that nobody waits for any more."""


class OccupiedError(Exception):
    """The owner has a job that takes long, and the caller would not wait for it."""


class Threads:
    """A pool of threads on which jobs take turns.

    A job may have an *owner*, such as the processor that it uses. Jobs of one owner never overlap.
    """

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="learner")
        self._turn = asyncio.Lock()
        self._locks: WeakKeyDictionary[object, asyncio.Lock] = WeakKeyDictionary()
        # The locks of the jobs that have outlasted their turn.
        self._overdue: set[asyncio.Lock] = set()

    def has_long_job(self, owner: object) -> bool:
        """Whether the owner's running job has outlasted its turn."""
        return self._locks.get(owner) in self._overdue

    async def wait_until_free(self, owner: object) -> None:
        """Wait until the jobs that the owner has so far are done."""
        async with self._locks.setdefault(owner, asyncio.Lock()):
            pass

    async def run(
        self,
        job: Callable[[], T],
        owner: object | None = None,
        on_long_step: Callable[[], None] | None = None,
        is_patient: bool = True,
    ) -> T:
        """Run `job` on a thread, once no other job of the same `owner` is running.

        Unless the caller `is_patient`, this raises `OccupiedError` rather than wait over a turn for
        the owner.

        A long job checks in now and then (see `common.heartbeat`). If this call is cancelled, the
        job ends at its next check-in. Once the job has outlasted its turn, each check-in calls
        `on_long_step` on the job's thread.
        """
        lock = asyncio.Lock() if owner is None else self._locks.setdefault(owner, asyncio.Lock())
        if is_patient:
            longest_wait = None
        elif lock in self._overdue:
            longest_wait = 0.0
        else:
            longest_wait = TURN
        try:
            async with asyncio.timeout(longest_wait):
                await lock.acquire()
        except TimeoutError:
            raise OccupiedError from None
        try:
            await self._turn.acquire()
        except asyncio.CancelledError:
            lock.release()
            raise
        is_cancelled = threading.Event()
        loop = asyncio.get_running_loop()
        running = loop.run_in_executor(self._pool, _run_watched, job, is_cancelled, on_long_step)

        def end_turn() -> None:
            self._overdue.add(lock)
            self._turn.release()

        def finish(_: object) -> None:
            """Only now is the owner free, even if its caller left earlier."""
            timer.cancel()
            if lock not in self._overdue:
                self._turn.release()
            self._overdue.discard(lock)
            lock.release()
            running.exception()  # or asyncio would log one that no caller is left to see

        timer = loop.call_later(TURN, end_turn)
        running.add_done_callback(finish)
        try:
            return await asyncio.shield(running)
        except asyncio.CancelledError:
            is_cancelled.set()
            raise


def _run_watched(
    job: Callable[[], T], is_cancelled: threading.Event, on_long_step: Callable[[], None] | None
) -> T:
    end_of_turn = time.monotonic() + TURN

    def watch() -> None:
        if is_cancelled.is_set():
            raise _CancelledJobError
        if on_long_step and time.monotonic() > end_of_turn:
            on_long_step()

    with watched(watch):
        return job()
