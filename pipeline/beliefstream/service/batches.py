"""The batches that a service has under way. It waits for each in turn, but not for one that takes long."""

import asyncio
from collections.abc import Collection, Coroutine
from contextlib import suppress
from typing import Any

from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.service.host import Host, PendingSnapshot
from beliefstream.service.threads import TURN, OccupiedError

log = StructuredLogger("beliefstream.runtime.batches")

#: After this many seconds a batch takes no more events. One case of great weight can still take far longer.
BATCH_TIME = 0.1
# How long a service that stops waits for a batch. The events of one that is given up stay in the log.
_STOPPING_TIME = 5.0


class Batches:
    """A model is `busy` from the start of its batch until `collect` finds that batch done."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._running: dict[str, asyncio.Task[None]] = {}
        # The models whose snapshot could not be taken when it was due.
        self._left_out: set[str] = set()

    @property
    def busy(self) -> Collection[str]:
        return self._running.keys()

    async def start(self, name: str, batch: Coroutine[Any, Any, None]) -> None:
        """Return when the batch is done, or has had its turn."""
        self._running[name] = asyncio.create_task(batch)
        await asyncio.wait([self._running[name]], timeout=TURN)

    def collect(self) -> bool:
        """Free the models whose batch is done, and return whether there were any. A batch's failure is raised here."""
        done = [name for name, task in self._running.items() if task.done()]
        for name in done:
            self._running.pop(name).result()
        return bool(done)

    async def wait_for_one(self, seconds: float) -> None:
        if self._running:
            await asyncio.wait(
                self._running.values(), timeout=seconds, return_when=asyncio.FIRST_COMPLETED
            )

    async def wait_for_all(self) -> None:
        if self._running:
            await asyncio.wait(self._running.values())
        self.collect()

    async def come_to_rest(self) -> None:
        """Before the last snapshots, give the batches and the questions a moment to end."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_STOPPING_TIME):
                await self.wait_for_all()
                for name in list(self._host.unsaved):
                    await self._host.wait_until_free(name)
        self.collect()
        for name in self._running:
            message = "model %(model)r is amid a costly case. Its events since its last snapshot stay in the log"
            log.warning("stopped_amid_case", message, model=name)

    async def snapshot(self, name: str) -> PendingSnapshot | None:
        """None if the model is busy, or occupied by a question. It is then `owed` one."""
        self._left_out.add(name)
        if name not in self._running:
            with suppress(OccupiedError):
                snapshot = await self._host.snapshot(name, is_patient=False)
                self._left_out.discard(name)
                return snapshot
        return None

    @property
    def owed(self) -> set[str]:
        """The models that missed a snapshot and are free now. By the next regular one they might be busy again."""
        self._left_out &= self._host.unsaved
        return {
            it
            for it in self._left_out
            if it not in self._running and not self._host.has_long_job(it)
        }

    async def cancel(self) -> None:
        """The models that were busy are left halfway through a case, and must not be used again."""
        for task in self._running.values():
            task.cancel()
        await asyncio.gather(*self._running.values(), return_exceptions=True)
