"""Learns from the log in a state folder.

The order of writes is what makes each case count once:

1. A post is appended to the log and synced before it is answered.
2. Events are processed in the log's order, and their outcomes stored.
3. A snapshot, which names its position, replaces the events that it covers.

After a crash, the snapshot and the rest of the log give the same state again.
"""

import asyncio
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import filelock
from aiohttp import web

from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.options import ServiceSettings
from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.service.batches import BATCH_TIME, Batches
from beliefstream.service.embedded.database import Database, OutcomeTable
from beliefstream.service.host import PendingSnapshot
from beliefstream.service.http import api
from beliefstream.service.http.access import Access
from beliefstream.service.http.replies import Refusal, model_name
from beliefstream.service.service import Service, StorageError
from beliefstream.stream.commands import PutNetwork
from beliefstream.stream.processor import ModelSpec
from beliefstream.stream.snapshot import Snapshot, SnapshotError

T = TypeVar("T")
log = StructuredLogger("beliefstream.runtime.embedded.service")

# How often an idle service looks for a rollback that another process has put in the log.
_POLL_INTERVAL = 0.2
# A post waits this long to be processed, so that a client usually sees its own cases at once.
_CATCH_UP_WAIT = 1.0
_PAGE = 1000


@contextmanager
def exclusive_database(folder: Path) -> Iterator[Database]:
    """Open a state folder that no other service is using."""
    lock = filelock.FileLock(folder / "service.lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise BeliefstreamError(
            f"{folder} is in use by another beliefstream service. Stop that one, or choose "
            "another --state"
        ) from None
    except OSError as error:
        raise BeliefstreamError(
            f"{folder}: cannot keep state there: {error.strerror}. Choose another --state"
        ) from None
    try:
        with closing(Database(folder, create=True)) as database:
            yield database
    finally:
        lock.release()


class EmbeddedService(Service):
    """A service that keeps its models' logs, outcomes and snapshots in a state folder."""

    def __init__(
        self, specs: Sequence[ModelSpec], settings: ServiceSettings, database: Database
    ) -> None:
        super().__init__(specs, settings)
        self._database = database
        self._disk = ThreadPoolExecutor(1, thread_name_prefix="disk")
        self._has_work = asyncio.Event()
        # Notified after each batch, for the posts that wait for their cases.
        self._advanced = asyncio.Condition()
        self._batches = Batches(self.host)

    def create_app(self, access: Access | None = None) -> web.Application:
        """The shared routes, and two that stand in for Kafka's output topics."""
        app = api.create_app(self, access)
        app.router.add_get(api.MODEL_ROUTE + "/{table:results|dead-letters}", self._get_outcomes)
        return app

    async def store(self, name: str, payloads: Sequence[bytes]) -> None:
        if not self.ready or name not in self.host.saved:
            raise StorageError(
                "the service is starting or stopping, and stored nothing. Wait for /readyz"
            )
        arrived = time.time()
        end = await self._on_disk(lambda: self._database.append(name, payloads))
        self.host.note_arrival(name, end, arrived)
        self.host.lag[name] = max(end - self.host.positions[name], 0)
        self._has_work.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(_CATCH_UP_WAIT), self._advanced:
                await self._advanced.wait_for(
                    lambda: not self.ready or self.host.positions[name] >= end
                )

    async def put(self, put: PutNetwork) -> PutNetwork:
        """A new model is durable by its first snapshot, and a change by a command in its log."""
        name = put.model
        catalogue = self.host.catalogue
        is_new = name not in catalogue.known
        ends = await self._on_disk(self._database.log_ends)
        # A revision must rise with each put. A new model has 1, and later ones follow the log.
        revision = 1 if is_new else ends.get(name, 0) + 2
        put = put.model_copy(update={"revision": revision})
        spec = await asyncio.to_thread(catalogue.following, put)
        if not is_new:
            await self._on_disk(
                lambda: self._database.append(name, [put.to_bytes()], is_command=True)
            )
            self._has_work.set()
        catalogue.note(spec)
        if is_new:
            await self.host.open(name, None, 0)
            await self._store_snapshot(await self.host.snapshot(name))
        return put

    async def _serve(self, url: str) -> None:
        await self._recover()
        self._become_ready()
        self._announce(url)
        try:
            await self._learn_until_stopped()
            self.ready = False
            await self._batches.come_to_rest()
            await self._save(self.host.unsaved)
        finally:
            self.ready = False
            await self._batches.cancel()

    async def _learn_until_stopped(self) -> None:
        last_save = -self.settings.snapshot_interval
        while not self.stopping.is_set():
            has_begun_any = await self._process_some()
            has_freed_any = self._batches.collect()
            if self.host.unsaved and time.monotonic() - last_save >= self.host.snapshot_pause:
                await self._save(self.host.unsaved)
                last_save = time.monotonic()
            else:
                await self._save(self._batches.owed)
            if not (has_begun_any or has_freed_any):
                with suppress(TimeoutError):
                    async with asyncio.timeout(_POLL_INTERVAL):
                        await self._has_work.wait()

    async def _recover(self) -> None:
        """Open every model from its snapshot, or from its prior if it has none."""
        catalogue = self.host.catalogue
        were_put = dict[str, Snapshot]()
        # A stored model that has no file is served only if its network was put.
        for name in [name for name in self._database.models() if name not in catalogue.files]:
            with suppress(SnapshotError):
                snapshot = Snapshot.from_bytes(self._database.snapshot(name) or b"")
                if snapshot.put:
                    catalogue.note(catalogue.following(snapshot.put))
                    were_put[name] = snapshot
                    continue
            self.host.not_served.add(name)
            log.warning(
                "not_served",
                "the state folder also holds %(model)r, kept but not served",
                model=name,
            )
        for name in list(catalogue.known):
            if name in were_put:
                await self.host.open(name, were_put.pop(name), 0)
            else:
                stored = self._database.snapshot(name)
                await self.host.open(name, Snapshot.from_bytes(stored) if stored else None, 0)
        await self._save(self.host.unsaved)

    async def _process_some(self) -> bool:
        """Give a batch to each model that is behind and free. Return whether there was any."""
        self._has_work.clear()
        ends = await self._on_disk(self._database.log_ends)
        behind = [
            name for name, position in self.host.positions.items() if ends.get(name, 0) > position
        ]
        for name in behind:
            self.host.lag[name] = ends[name] - self.host.positions[name]
        free = [name for name in behind if name not in self._batches.busy]
        for name in free:
            if not self.stopping.is_set():
                await self._batches.start(name, self._process_batch(name))
        return bool(free)

    async def _process_batch(self, name: str) -> None:
        start = self.host.positions[name]
        count = self.host.batch_size(name)
        events = await self._on_disk(lambda: self._database.events(name, start, count))
        if not events or events[0].position != start:
            raise StorageError(
                f"the log of {name!r} lacks position {start}. Restore the state folder from a "
                "backup"
            )
        outcomes = await self.host.process(name, events, seconds=BATCH_TIME)
        end = self.host.positions[name]
        self.host.lag[name] = max(self.host.lag[name] - (end - start), 0)
        await self._on_disk(lambda: self._database.add_outcomes(name, start, end, outcomes))
        self._made_progress()
        async with self._advanced:
            self._advanced.notify_all()
        self._has_work.set()

    async def _save(self, names: Collection[str]) -> None:
        for name in sorted(names):
            await self._store_snapshot(await self._batches.snapshot(name))

    async def _store_snapshot(self, snapshot: PendingSnapshot | None) -> None:
        if snapshot:
            await self._on_disk(lambda: self._database.save(snapshot))
            self.host.saved[snapshot.model] = snapshot.position

    async def _get_outcomes(self, request: web.Request) -> web.Response:
        name = model_name(self, request)
        table: OutcomeTable = (
            "results" if request.match_info["table"] == "results" else "dead_letters"
        )
        start = request.query.get("from", "0")
        if not (start.isascii() and start.isdigit() and len(start) < 19):
            raise Refusal(400, "`from` is not a position. Give a whole number, 0 or above")
        rows = await self._on_disk(lambda: self._database.outcomes(table, name, int(start), _PAGE))
        return web.Response(
            body=b"".join(body + b"\n" for _, body in rows), content_type=api.JSON_LINES
        )

    async def _on_disk(self, function: Callable[[], T]) -> T:
        """Call `function` on the one thread that does the database's work."""
        return await asyncio.get_running_loop().run_in_executor(self._disk, function)
