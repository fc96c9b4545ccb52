"""All that Faust does here: membership of the group, rebalancing, and writing the changelog.

Faust reads no cases, because its streams are slow and it commits offsets past events whose effects
were lost. Nor does it read the changelog back: see `_NoReplay`. aiokafka does both.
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

# In seconds.
_CRASH_CHECK_INTERVAL = 0.2
_LEAVING_TIME = 5


@contextmanager
def _hiding_faust_environment() -> Iterator[None]:
    """Hide Faust's environment variables, which would be meant for some other program.

    Faust reads them when it is imported, and again when an app is made.
    """
    prefixes = ("F_", "FAUST_", "DJANGO_SETTINGS_MODULE")
    names = [name for name in os.environ if name.startswith(prefixes)]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


with _hiding_faust_environment():
    import faust

    # Imported now, or Faust would find only on connecting that aiokafka's version does not fit.
    import faust.transport.drivers.aiokafka
    from faust.auth import OAuthCredentials
    from faust.exceptions import ProducerSendError
    from faust.tables import TableManager
    from faust.tables.recovery import Recovery


class _NoReplay(Recovery):
    """Turns off Faust's replay of the changelog. Each session reads the changelog itself.

    Faust's replay drops the records of a fetch that was under way at a rebalance and does not ask
    for them again, so it waits for ever or ends with keys missing. It also reports success when a
    second rebalance cuts it short.
    """

    logger = logging.getLogger("faust.tables")  # or Faust's lines would pass for ours

    def need_recovery(self) -> bool:
        return False


class _Tables(TableManager):
    """Faust's table manager, with `_NoReplay` in place of its recovery."""

    logger = _NoReplay.logger

    def __init__(self, app: Any, **options: Any) -> None:
        super().__init__(app, **options)
        self._recovery = _NoReplay(app, self, beacon=self.beacon, loop=self.loop)


class Group:
    """This worker's membership of the consumer group, as a Faust application.

    `partitions` is the number that the topics have, and `url` is where other workers reach this
    one. `on_change` is called with None when the worker's partitions are revoked, and with the new
    ones when they are assigned.
    """

    @_hiding_faust_environment()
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
        self._topics = topics
        self._on_change = on_change
        # Faust insists on a folder, and leaves it empty.
        self._folder = TemporaryDirectory(prefix="beliefstream-")
        self._app = faust.App(
            topics.app,
            broker=f"kafka://{broker}",
            broker_credentials=_credentials(security),
            broker_session_timeout=session_timeout,
            broker_heartbeat_interval=min(session_timeout / 6, 1.0),
            broker_rebalance_timeout=session_timeout + 4,
            # A request to join lasts a whole rebalance.
            broker_request_timeout=session_timeout + TIMEOUTS.request,
            canonical_url=url,
            consumer_metadata_max_age_ms=int(METADATA_AGE * 1000),
            datadir=self._folder.name,
            # Or else variables such as BROKER_URL and PRODUCER_ACKS would overrule these arguments.
            env={},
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
        self._app.on_partitions_assigned.connect(self._on_assigned)
        self._app.on_partitions_revoked.connect(self._on_revoked)
        # Faust joins a group only for an agent's topics, so one agent idles on the control topic.
        control = self._app.topic(topics.control, key_serializer="raw", value_serializer="raw")
        self._app.agent(control, name="control")(_ignore)

    async def run(self) -> None:
        """Stay in the group until cancelled."""
        starting = asyncio.create_task(self._app.start())
        try:
            while True:
                await asyncio.sleep(_CRASH_CHECK_INTERVAL)
                cause = self._app.crash_reason
                if not cause and starting.done():
                    cause = starting.exception()
                if cause or self._app.should_stop:
                    raise StorageError(
                        f"Faust stopped: {cause!r}. Nothing is lost: check the broker and start "
                        "again"
                    )
        finally:
            starting.cancel()
            # Leaving the group spares the other workers the session timeout.
            with suppress(Exception):
                await asyncio.wait_for(self._app.stop(), _LEAVING_TIME)
            self._folder.cleanup()

    async def write(self, partition: int, records: Sequence[Outgoing]) -> None:
        """Write records to the changelog, in any order, and wait for the broker to confirm them.

        Faust's producer is not idempotent. It need not be, as a record that is stored twice only
        repeats the same key and value.
        """
        # The table's `send_changelog` goes through a buffer, where a failed write ends the app.
        changelog = self._table.changelog_topic

        async def send(record: Outgoing) -> None:
            message = changelog.as_future_message(
                key=record.key,
                value=record.value,
                partition=partition,
                timestamp=None,
                headers=None,
                schema=None,
                key_serializer=("raw"),
                value_serializer=("raw"),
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
            is_theirs = partition in owned.get(self._topics.changelog, ())
            if is_theirs and partition not in self._own_partitions():
                return url.rstrip("/")
        return None

    def _own_partitions(self) -> list[int]:
        assigned = self._app.assignor.assigned_actives()
        changelog = self._topics.changelog
        return sorted(active.partition for active in assigned if active.topic == changelog)

    async def _on_assigned(self, *_: Any, **__: Any) -> None:
        self._on_change(self._own_partitions())

    async def _on_revoked(self, *_: Any, **__: Any) -> None:
        self._on_change(None)


async def _ignore(stream: faust.StreamT[Any]) -> None:
    async for _ in stream:
        pass


def _credentials(security: dict[str, Any]) -> Any:
    """Translate aiokafka's arguments for TLS and SASL into Faust's credentials."""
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
