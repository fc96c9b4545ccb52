"""Lets requests ask the running models, within bounds that leave room for learning.

A model answers between two of its batches, one question at a time. A question ends when its client
leaves.
"""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

from beliefstream.common.errors import quoted
from beliefstream.common.heartbeat import watched
from beliefstream.service.http.replies import Refusal
from beliefstream.service.service import Service
from beliefstream.service.threads import TURN
from beliefstream.stream.processor import Processor

T = TypeVar("T")
Q = TypeVar("Q")

# How many questions may wait for each model.
_MOST_WAITING = 1000
# How many may be answered at once, for all models together.
_MOST_AT_ONCE = 8
# In seconds.
_LONGEST_WAIT = 30.0
# A question holds its model's cases up, and /healthz fails at half of the stall timeout.
_FRACTION_OF_STALL_TIMEOUT = 0.25


class QueryScheduler:
    """Queues the questions for each model, and refuses those that would wait or run too long."""

    def __init__(self, service: Service) -> None:
        self._host = service.host
        self._stopping = service.stopping
        self._longest_answer = _FRACTION_OF_STALL_TIMEOUT * service.settings.stall_timeout
        self._waiting = Counter[str]()
        self._queues: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._slots = asyncio.Semaphore(_MOST_AT_ONCE)
        self._search_locks: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        #: For each model, until when it should be left to learn if it has work.
        self._learning_until: dict[str, float] = {}

    async def ask(
        self, name: str, question: Callable[[Processor], T], member: str | None = None
    ) -> T:
        """Call `question` with the processor of the model or part that has this name."""
        async with self._counted(name), self._turn(name):
            return await self._answer(name, question, member)

    async def search(
        self,
        name: str,
        prepare: Callable[[Processor], Q],
        search: Callable[[Q], T],
        member: str | None = None,
    ) -> T:
        """As `ask`, for a long question. `prepare` copies what `search` needs out of the model.

        The model goes on learning during the search. Searches run one at a time, since each may
        take a core and the memory limit. Their work has a limit of its own, and each model has at
        most one copy waiting.
        """
        async with self._counted(name), self._search_locks[name]:
            async with self._turn(name):
                question = await self._answer(name, prepare, member)
            return await self._host.on_thread(lambda: search(question), owner=self)

    @asynccontextmanager
    async def _counted(self, name: str) -> AsyncIterator[None]:
        """Count a question as waiting for the length of the block, or refuse it if too many are."""
        if self._waiting[name] >= _MOST_WAITING:
            raise Refusal(
                429, f"{_MOST_WAITING:,} questions are waiting for model {quoted(name)}. Retry"
            )
        self._waiting[name] += 1
        try:
            yield
        finally:
            self._waiting[name] -= 1

    @asynccontextmanager
    async def _turn(self, name: str) -> AsyncIterator[None]:
        """Wait for a question's turn with a model.

        A model that has work first gets as long for that as its last question took.
        """
        try:
            async with asyncio.timeout(_LONGEST_WAIT + self._longest_answer), self._queues[name]:
                if self._host.has_work(name):
                    await asyncio.sleep(self._learning_until.get(name, 0.0) - time.monotonic())
                # First, so as not to wait in a slot that another model's question could use.
                await self._host.wait_until_free(name)
                async with self._slots:
                    yield
        except TimeoutError:
            raise Refusal(
                503, f"model {quoted(name)} is busy with other questions or a costly case. Retry"
            ) from None

    async def _answer(self, name: str, question: Callable[[Processor], T], member: str | None) -> T:
        if not self._host.runs(name):
            raise Refusal(
                503, f"model {quoted(name)} was retired, or moved between workers, meanwhile. Retry"
            )

        def timed(processor: Processor) -> T:
            begun = time.monotonic()
            try:
                with watched(lambda: self._check_time(begun)):
                    return question(processor)
            finally:
                now = time.monotonic()
                self._learning_until[name] = now + (now - begun)

        return await self._host.inspect(name, timed, member)

    def _check_time(self, begun: float) -> None:
        if self._stopping.is_set() and time.monotonic() - begun > TURN:
            raise Refusal(503, "the service is stopping. Ask again once it is back")
        if time.monotonic() - begun > self._longest_answer:
            raise Refusal(
                422,
                f"the question took over {self._longest_answer:g} s, which is a quarter of "
                "--stall-timeout, while the model's cases waited. Ask it of an exported file, or "
                "raise --stall-timeout",
            )
