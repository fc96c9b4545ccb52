"""The Faust application: membership of the group, rebalancing, and the changelog table.

Faust reads no cases. Its streams are slow, and it commits offsets past events whose effects were lost.
Nor does it read the changelog back: see `_NoReplay`.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from tempfile import TemporaryDirectory
from typing import Any

import faust
from faust.tables import TableManager
from faust.tables.recovery import Recovery

from beliefstream.runtime.kafka.cluster import MAX_MESSAGE_BYTES, REQUEST_TIMEOUT, Cluster
from beliefstream.runtime.kafka.topics import TABLE, Topics
from beliefstream.runtime.service import StorageError


class _NoReplay(Recovery):
    """Each session reads the changelog itself, because Faust's replay cannot be trusted.

    It drops the records of a fetch that was under way at a rebalance and does not ask for them again, so it
    waits for ever or ends with keys missing. It also reports success when a second rebalance cuts it short.
    """

    logger = logging.getLogger("faust.tables")  # or Faust's lines would pass for ours

    def need_recovery(self) -> bool:
        return False


class _Tables(TableManager):
    logger = _NoReplay.logger

    def __init__(self, app: Any, **options: Any) -> None:
        super().__init__(app, **options)
        self._recovery = _NoReplay(app, self, beacon=self.beacon, loop=self.loop)


class Group:
    def __init__(
        self,
        cluster: Cluster,
        topics: Topics,
        partitions: int,
        url: str,
        session_timeout: float,
        on_change: Callable[[list[int] | None], None],
    ) -> None:
        """`on_change` gets None when the partitions are revoked, and the new ones when they are assigned."""
        self._topics = topics
        self._on_change = on_change
        self._folder = TemporaryDirectory(prefix="beliefstream-")  # Faust insists on one, and leaves it empty
        self._app = faust.App(
            topics.app,
            broker=[f"kafka://{address}" for address in cluster.brokers],
            broker_credentials=_credentials(cluster.security),
            broker_session_timeout=session_timeout,
            broker_heartbeat_interval=min(session_timeout / 6, 1.0),
            broker_rebalance_timeout=session_timeout + 4,
            broker_request_timeout=max(REQUEST_TIMEOUT, session_timeout + 10),
            canonical_url=url,
            datadir=self._folder.name,
            processing_guarantee="at_least_once",
            producer_max_request_size=MAX_MESSAGE_BYTES,
            store="memory://",
            stream_recovery_delay=0.0,
            stream_wait_empty=False,
            table_standby_replicas=0,
            topic_allow_declare=False,
            topic_disable_leader=True,
            topic_partitions=partitions,
            web_enabled=False,
            TableManager=_Tables,
        )
        self._table: Any = self._app.Table(TABLE, key_type=bytes, value_type=bytes, partitions=partitions)
        self._app.on_partitions_assigned.connect(self._assigned)
        self._app.on_partitions_revoked.connect(self._revoked)
        control = self._app.topic(topics.control, key_serializer="raw", value_serializer="raw")
        self._app.agent(control, name="control")(_ignore)

    async def run(self) -> None:
        """Stay in the group until cancelled."""
        starting = asyncio.create_task(self._app.start())
        try:
            while True:
                await asyncio.sleep(0.2)
                cause = self._app.crash_reason or (starting.exception() if starting.done() else None)
                if cause or self._app.should_stop:
                    raise StorageError(f"Faust stopped: {cause!r}. Nothing is lost: check the broker and start again")
        finally:
            starting.cancel()
            # Leaving the group spares the other workers the session timeout.
            with suppress(Exception):
                await asyncio.wait_for(self._app.stop(), 5)
            self._folder.cleanup()

    async def write(self, partition: int, key: bytes, value: bytes) -> None:
        """Write to the changelog and wait for the broker."""
        await asyncio.wait_for(self._table.send_changelog(partition, key, value), REQUEST_TIMEOUT)

    def owner(self, partition: int) -> str | None:
        """The URL of the other worker that owns a partition."""
        for url, owned in self._app.assignor.tables_metadata().items():
            if partition in owned.get(self._topics.changelog, ()) and partition not in self._partitions():
                return url.rstrip("/")
        return None

    def _partitions(self) -> list[int]:
        return sorted(
            it.partition for it in self._app.assignor.assigned_actives() if it.topic == self._topics.changelog
        )

    async def _assigned(self, *_: Any, **__: Any) -> None:
        self._on_change(self._partitions())

    async def _revoked(self, *_: Any, **__: Any) -> None:
        self._on_change(None)


async def _ignore(stream: faust.StreamT[Any]) -> None:
    async for _ in stream:
        pass


def _credentials(security: dict[str, Any]) -> Any:
    context = security.get("ssl_context")
    if "sasl_mechanism" in security:
        return faust.SASLCredentials(
            username=security["sasl_plain_username"],
            password=security["sasl_plain_password"],
            mechanism=security["sasl_mechanism"],
            ssl_context=context,
        )
    return faust.SSLCredentials(context) if context else None
