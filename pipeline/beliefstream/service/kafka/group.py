"""The Faust application: membership of the group, rebalancing, and the changelog table.

Faust reads no cases. Its streams are slow, and it commits offsets past events whose effects were lost.
Nor does it read the changelog back: see `_NoReplay`.
"""

import asyncio
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

from aiokafka.errors import KafkaError

from beliefstream.service.kafka.connection.cluster import BATCH_BYTES
from beliefstream.service.kafka.connection.failures import METADATA_AGE, patiently, writing
from beliefstream.service.kafka.connection.timeouts import TIMEOUTS
from beliefstream.service.kafka.records import Outgoing
from beliefstream.service.kafka.topics import TABLE, Topics
from beliefstream.service.service import StorageError


@contextmanager
def _without_fausts_variables() -> Iterator[None]:
    """Faust reads these as it is imported and as an app is made. They are some other program's."""
    names = [
        name for name in os.environ if name.startswith(("F_", "FAUST_", "DJANGO_SETTINGS_MODULE"))
    ]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


with _without_fausts_variables():
    import faust
    import faust.transport.drivers.aiokafka  # Faust would wait until it connects to find that aiokafka does not fit
    from faust.auth import OAuthCredentials
    from faust.exceptions import ProducerSendError
    from faust.tables import TableManager
    from faust.tables.recovery import Recovery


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
    @_without_fausts_variables()
    def __init__(
        self,
        broker: str,
        security: dict[str, Any],
        topics: Topics,
        partitions: int,
        url: str,
        session_timeout: float,
        on_change: Callable[[list[int] | None], None],
    ) -> None:
        """`on_change` gets None when the partitions are revoked, and the new ones when they are assigned."""
        self._topics = topics
        self._on_change = on_change
        self._folder = TemporaryDirectory(
            prefix="beliefstream-"
        )  # Faust insists on one, and leaves it empty
        self._app = faust.App(
            topics.app,
            broker=f"kafka://{broker}",
            broker_credentials=_credentials(security),
            broker_session_timeout=session_timeout,
            broker_heartbeat_interval=min(session_timeout / 6, 1.0),
            broker_rebalance_timeout=session_timeout + 4,
            broker_request_timeout=session_timeout
            + TIMEOUTS.request,  # a request to join lasts a whole rebalance
            canonical_url=url,
            consumer_metadata_max_age_ms=int(METADATA_AGE * 1000),
            datadir=self._folder.name,
            env={},  # or variables such as BROKER_URL and PRODUCER_ACKS would overrule these arguments
            processing_guarantee="at_least_once",
            producer_acks=-1,
            producer_max_batch_size=BATCH_BYTES,
            producer_metadata_max_age_ms=int(METADATA_AGE * 1000),
            producer_request_timeout=TIMEOUTS.request,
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
        self._table: Any = self._app.Table(
            TABLE, key_type=bytes, value_type=bytes, partitions=partitions
        )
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
                cause = self._app.crash_reason or (
                    starting.exception() if starting.done() else None
                )
                if cause or self._app.should_stop:
                    raise StorageError(
                        f"Faust stopped: {cause!r}. Nothing is lost: check the broker and start again"
                    )
        finally:
            starting.cancel()
            # Leaving the group spares the other workers the session timeout.
            with suppress(Exception):
                await asyncio.wait_for(self._app.stop(), 5)
            self._folder.cleanup()

    async def write(self, partition: int, records: Sequence[Outgoing]) -> None:
        """Write to the changelog, in any order, and wait for the broker.

        Faust's producer is not idempotent, and need not be: a record that is stored twice says the same twice.
        """
        # The table's own `send_changelog` goes through a buffer, in which a failed write ends the whole app.
        changelog = self._table.changelog_topic

        async def send(record: Outgoing) -> None:
            message = changelog.as_future_message(
                record.key, record.value, partition, None, None, None, "raw", "raw"
            )
            try:
                await changelog.publish_message(message, wait=True)
            except ProducerSendError as error:
                raise error.__cause__ or KafkaError(str(error)) from None

        with writing(self._topics.changelog):
            await asyncio.gather(*(patiently(partial(send, record)) for record in records))

    def owner(self, partition: int) -> str | None:
        """The URL of the other worker that owns a partition."""
        for url, owned in self._app.assignor.tables_metadata().items():
            if (
                partition in owned.get(self._topics.changelog, ())
                and partition not in self._partitions()
            ):
                return url.rstrip("/")
        return None

    def _partitions(self) -> list[int]:
        return sorted(
            it.partition
            for it in self._app.assignor.assigned_actives()
            if it.topic == self._topics.changelog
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
    provider = security.get("sasl_oauth_token_provider")
    if provider:
        return OAuthCredentials(oauth_cb=provider, ssl_context=context)
    if "sasl_mechanism" in security:
        return faust.SASLCredentials(
            username=security["sasl_plain_username"],
            password=security["sasl_plain_password"],
            mechanism=security["sasl_mechanism"],
            ssl_context=context,
        )
    return faust.SSLCredentials(context) if context else None
