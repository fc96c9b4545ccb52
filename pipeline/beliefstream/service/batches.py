"""The batches that a service has under way, at most one for each model."""

import asyncio
from collections.abc import Collection, Coroutine
from contextlib import suppress
from typing import Any

from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.service.host import Host, PendingSnapshot
from beliefstream.service.threads import TURN, OccupiedError

log = StructuredLogger("beliefstream.runtime.batches")

#: After this many seconds a batch takes no more events. One costly case can still take far longer.
BATCH_TIME = 0.1
# How many seconds a stopping service waits for a batch. If it gives up, the events stay in the log.
_STOPPING_TIME = 5.0


class Batches:
    """Runs batches one after another, but does not wait for one that takes long.

    A model is busy from the start of its batch until `collect` finds that batch done.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self._running: dict[str, asyncio.Task[None]] = {}
        # The models whose snapshot could not be taken when it was due.
        self._left_out: set[str] = set()

    @property
    def busy(self) -> Collection[str]:
        """The models that have a batch under way."""
        return self._running.keys()

    async def start(self, name: str, batch: Coroutine[Any, Any, None]) -> None:
        """Start a model's batch, and return when it is done or has run for `TURN` seconds."""
        self._running[name] = asyncio.create_task(batch)
        await asyncio.wait([self._running[name]], timeout=TURN)

    def collect(self) -> bool:
        """Free the models whose batch is done, and return whether there were any.

        If a batch failed, its exception is raised here.
        """
        done = [name for name, task in self._running.items() if task.done()]
        for name in done:
            self._running.pop(name).result()
        return bool(done)

    async def wait_for_one(self, seconds: float) -> None:
        """Wait up to `seconds` for any batch to end."""
        if self._running:
            await asyncio.wait(
                self._running.values(), timeout=seconds, return_when=asyncio.FIRST_COMPLETED
            )

    async def wait_for_all(self) -> None:
        """Wait for every batch to end, and free the models."""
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
            message = (
                "model %(model)r is amid a costly case. Its events since its last snapshot stay "
                "in the log"
            )
            log.warning("stopped_amid_case", message, model=name)

    async def snapshot(self, name: str) -> PendingSnapshot | None:
        """Take a model's snapshot, or return None if a batch or a question occupies it.

        The model is then `owed` a snapshot.
        """
        self._left_out.add(name)
        if name not in self._running:
            with suppress(OccupiedError):
                snapshot = await self._host.snapshot(name, is_patient=False)
                self._left_out.discard(name)
                return snapshot
        return None

    @property
    def owed(self) -> set[str]:
        """The models that missed a snapshot and are free now.

        They are saved out of turn, as they might be busy again by the next regular snapshot.
        """
        self._left_out &= self._host.unsaved
        return {
            name
            for name in self._left_out
            if name not in self._running and not self._host.has_long_job(name)
        }

    async def cancel(self) -> None:
        """Cancel all batches. Their models may be halfway through a case, and must be closed."""
        for task in self._running.values():
            task.cancel()
        await asyncio.gather(*self._running.values(), return_exceptions=True)
