"""What the embedded service and the Kafka worker have in common."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Coroutine, Sequence
from typing import Any

from beliefstream.common.errors import BeliefstreamError, listing
from beliefstream.common.options import ServiceSettings
from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.monitoring.metrics import WorkerFigures
from beliefstream.service.auditor import keep_auditing
from beliefstream.service.host import Host
from beliefstream.stream.commands import PutNetwork
from beliefstream.stream.processor import ModelSpec

log = StructuredLogger("beliefstream.runtime.service")

# How long a cancelled job may tidy up before it is cancelled again.
CLEAN_UP_TIME = 6.0
_WATCH_INTERVAL = 0.25


class StorageError(BeliefstreamError):
    """The broker or the disk failed to store or give back data."""


class StalledError(BeliefstreamError):
    """There is work, and it is not getting done."""


class Service(ABC):
    """A process that keeps models learning from their logs, and that the HTTP routes call.

    Subclasses say where the logs and the snapshots are stored. The base class watches for stalls
    and runs the audits.
    """

    def __init__(self, specs: Sequence[ModelSpec], settings: ServiceSettings) -> None:
        self.host = Host(specs, settings)
        self.host.on_progress = self._made_progress
        self.settings = settings
        #: Whether the models are recovered and learning now. `started` is set when they first are.
        self.ready = False
        self.started = asyncio.Event()
        #: Set it to have the service save its models and stop.
        self.stopping = asyncio.Event()
        self._stalled_for = 0.0

    @property
    def healthy(self) -> bool:
        """False from halfway to the stall timeout, so that monitoring sees it before the exit."""
        return self._stalled_for < self.settings.stall_timeout / 2

    @property
    def figures(self) -> WorkerFigures:
        """The figures of the process as a whole, for the metrics."""
        return WorkerFigures(self.ready, self._stalled_for, self.host.unknown_model_events)

    async def run(self, url: str) -> None:
        """Serve until `stopping` is set, then save the models. `url` is where HTTP is served."""
        await self.host.warm_up()
        jobs = [self._serve(url), self._watch_for_stall()]
        if self.settings.audit_interval:
            jobs.append(keep_auditing(self.host, self.settings.audit_interval))
        await run_until_first_ends(*jobs)
        log.info("stopped", "stopped as asked")

    @abstractmethod
    async def store(self, name: str, payloads: Sequence[bytes]) -> None:
        """Append events to a model's log, and return once they are durable."""

    @abstractmethod
    async def put(self, put: PutNetwork) -> PutNetwork:
        """Make a new network, or a retirement, durable. Return it with its revision."""

    async def catch_up(self) -> None:
        """Learn of the networks that other workers were given."""
        return

    def parts(self, name: str) -> list[str]:
        """The names of the parts in which a model is learned."""
        return [name]

    def part_of(self, name: str, member: str | None) -> str:
        """The name of the part of a model that holds this member."""
        return name

    def owner(self, name: str) -> str | None:
        """The URL of the other worker that runs this model or part, if there is one."""
        return None

    @abstractmethod
    async def _serve(self, url: str) -> None:
        """Recover the models, and learn until `stopping` is set."""

    def _waiting_work(self) -> str | None:
        """What should be making progress now, in words."""
        lag = sum(self.host.lag.values())
        return f"{lag:,} events are waiting" if lag else None

    def _become_ready(self) -> None:
        self.ready = True
        self.started.set()
        self._made_progress()

    def _announce(self, url: str, where: str = "", **fields: Any) -> None:
        models = list(self.host.statuses)
        names = (listing(models) or "no model").replace("%", "%%")
        log.info("serving", f"serving {names}{where} at %(url)s", models=models, url=url, **fields)

    def _made_progress(self) -> None:
        self._stalled_for = 0.0

    async def _watch_for_stall(self) -> None:
        # This counts ticks and not the clock, so that a suspended process is not taken for stuck.
        while self._stalled_for < self.settings.stall_timeout:
            await asyncio.sleep(_WATCH_INTERVAL)
            self._stalled_for = self._stalled_for + _WATCH_INTERVAL if self._waiting_work() else 0.0
        raise StalledError(
            f"stalled: {self._waiting_work()}, with no progress for "
            f"{self.settings.stall_timeout:g} s. Nothing is lost: start the service again. If one "
            "batch takes that long, raise --stall-timeout"
        )


async def run_until_first_ends(*jobs: Coroutine[Any, Any, Any]) -> None:
    """Run jobs side by side until one ends, then cancel the others. A failure is raised here."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
    finally:
        # `asyncio.wait_for` swallows a cancellation that comes as its job ends. A session that ran
        # on would keep its old partitions and never take the new ones, so cancel until all end.
        while running := [task for task in tasks if not task.done()]:
            for task in running:
                task.cancel()
            await asyncio.wait(running, timeout=CLEAN_UP_TIME)
        await asyncio.gather(*tasks, return_exceptions=True)
