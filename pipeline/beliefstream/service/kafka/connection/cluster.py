"""Opens aiokafka's clients on a cluster, even if some of its brokers are down or hung."""

import asyncio
import re
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.conn import create_conn
from aiokafka.errors import (
    ClusterAuthorizationFailedError,
    GroupAuthorizationFailedError,
    IncompatibleBrokerVersion,
    KafkaConnectionError,
    KafkaError,
    UnknownError,
)
from aiokafka.protocol.group import HeartbeatRequest
from aiokafka.protocol.metadata import MetadataRequest

from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.service.kafka.connection.client_file import read_settings
from beliefstream.service.kafka.connection.empty_batches import read_past_empty_batches
from beliefstream.service.kafka.connection.failures import (
    METADATA_AGE,
    MissingRightError,
    cause_of,
    explained,
    patiently,
)
from beliefstream.service.kafka.connection.security import security_of
from beliefstream.service.kafka.connection.timeouts import TIMEOUTS
from beliefstream.service.service import StorageError

log = StructuredLogger("beliefstream.runtime.kafka.cluster")

# A batch stays under this unless it is one record, so it fits a topic with Kafka's default limit.
BATCH_BYTES = 2**19

_CLOSE_TIMEOUT = 3.0
# Keeps the tasks of `_close` alive, as the event loop holds only weak references to them.
_closing: set[asyncio.Task[None]] = set()


@dataclass(frozen=True)
class Cluster:
    """A cluster's addresses, and in `security` aiokafka's arguments for TLS and SASL.

    `admin`, `producer` and `consumer` each give a started client, for use with `async with`.
    """

    brokers: tuple[str, ...]
    security: dict[str, Any] = field(default_factory=dict, repr=False)
    # The brokers that the cluster has named. They stand in when those that were given are down.
    _seen: set[str] = field(default_factory=set, init=False, repr=False, compare=False)

    def __str__(self) -> str:
        return ",".join(self.brokers)

    @staticmethod
    def parse(brokers: str, config: Path | None = None) -> "Cluster":
        """Make one from addresses with commas between them, and a client file.

        This also sets the process's `TIMEOUTS`.
        """
        addresses = [re.sub(r"^\w+://", "", address.strip()) for address in brokers.split(",")]
        for address in addresses:
            match = re.fullmatch(r"(?:[\w.-]+|\[[0-9a-fA-F:]+\]):(\d{1,5})", address)
            if not match or not 0 < int(match[1]) < 2**16:
                raise BeliefstreamError(
                    f"{quoted(address)} is not a broker's address. Write it like 127.0.0.1:9092"
                )
        settings = read_settings(config)
        TIMEOUTS.follow(settings)
        return Cluster(tuple(addresses), security_of(settings, config))

    def admin(self) -> Any:
        """An admin client."""
        return self._started(AIOKafkaAdminClient)

    @asynccontextmanager
    async def producer(self) -> AsyncIterator[Any]:
        """A producer that waits for all replicas, and is idempotent if the broker allows."""
        start = partial(self._started, AIOKafkaProducer, max_batch_size=BATCH_BYTES)
        async with AsyncExitStack() as stack:
            try:
                producer = await stack.enter_async_context(start(enable_idempotence=True))
                # aiokafka gives up a batch that has no leader after one request's timeout, and has
                # no setting for that.
                producer._message_accumulator._batch_ttl = TIMEOUTS.patience
            except StorageError as error:
                if isinstance(error.__context__, ClusterAuthorizationFailedError):
                    raise MissingRightError("Write", "topics", "of this --app") from None
                if not isinstance(error.__context__, UnknownError | IncompatibleBrokerVersion):
                    raise
                log.warning(
                    "not_idempotent",
                    "this broker has no idempotent writes, so a retried case with no id may "
                    "count twice",
                )
                producer = await stack.enter_async_context(start(acks="all"))
            yield producer

    def consumer(self, group: str | None = None) -> Any:
        """A consumer to assign by hand. It never guesses an offset, and sees no aborted record."""
        read_past_empty_batches()
        return self._started(
            AIOKafkaConsumer,
            group_id=group,
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_max_wait_ms=100,
            # Several batches' worth, as the last batch of each fetch is a short one.
            max_partition_fetch_bytes=2**22,
        )

    async def require_groups(self, *groups: str) -> None:
        """Raise if this client may not join these groups. Faust would wait in silence."""

        async def beat(group: str) -> Any:
            # Any broker checks the right first, and then finds that it knows no such member.
            return await self._ask(await self.live_broker(), HeartbeatRequest(group, -1, ""))

        for group in groups:
            with self.failures():
                reply = await patiently(partial(beat, group))
            if reply.error_code == GroupAuthorizationFailedError.errno:
                raise MissingRightError("Read", "group", group)

    async def live_broker(self) -> str:
        """The address of the first broker to answer.

        aiokafka would try them in turn, and wait out each one that is hung.
        """
        causes: list[Exception] = []

        async def probe(address: str) -> str:
            reply = await self._ask(address, MetadataRequest([]))
            brokers = reply.brokers
            # aiokafka itself overlooks that a token was refused.
            if not brokers and "sasl_oauth_token_provider" in self.security:
                raise KafkaConnectionError("it refused the token")
            for _, host, port, *_ in brokers:
                self._seen.add(f"[{host}]:{port}" if ":" in host else f"{host}:{port}")
            return address

        async def probe_all() -> str:
            probes = [
                asyncio.create_task(probe(address)) for address in {*self.brokers, *self._seen}
            ]
            try:
                for answer in asyncio.as_completed(probes):
                    try:
                        return await answer
                    except (KafkaError, OSError) as error:
                        causes.append(error)
                raise KafkaConnectionError
            finally:
                for task in probes:
                    task.cancel()
                await asyncio.gather(*probes, return_exceptions=True)

        try:
            # A cluster that has never answered is more likely a wrong address than an outage.
            return await (patiently(probe_all) if self._seen else probe_all())
        except (KafkaError, TimeoutError) as error:
            raise StorageError(self._why_unreachable([*causes, error])) from None

    @contextmanager
    def failures(self) -> Iterator[None]:
        """Turn Kafka's errors within a `with` block into a `StorageError` that names a remedy."""
        try:
            yield
        except (KafkaError, TimeoutError) as error:
            raise explained(error, str(self)) from None

    async def _ask(self, address: str, request: Any) -> Any:
        host, _, port = address.rpartition(":")
        connection = await create_conn(
            host.strip("[]"), int(port), **_client_options(), **self.security
        )
        try:
            return await connection.send(request)
        finally:
            connection.close()

    @asynccontextmanager
    async def _started(self, kind: Any, **options: Any) -> AsyncIterator[Any]:
        async def start() -> Any:
            address = await self.live_broker()
            age = int(METADATA_AGE * 1000)
            client = kind(
                bootstrap_servers=address,
                metadata_max_age_ms=age,
                **_client_options(),
                **self.security,
                **options,
            )
            try:
                await client.start()
            except BaseException:
                await _close(client)
                raise
            return client

        with self.failures():
            client = await patiently(start)
            try:
                yield client
            finally:
                await _close(client)

    def _why_unreachable(self, causes: list[Exception]) -> str:
        for cause in causes:
            if "Authentication" in type(cause).__name__:
                user = quoted(self.security.get("sasl_plain_username"))
                return (
                    f"Kafka at {self} refused the credentials of {user}. Check sasl.username and "
                    "sasl.password"
                )
            if isinstance(cause, ssl.SSLCertVerificationError):
                reason = cause.verify_message
                return (
                    f"the certificate of Kafka at {self} is not trusted: {reason}. Check "
                    "ssl.ca.location"
                )
        if "sasl_oauth_token_provider" in self.security:
            return (
                f"cannot log in to Kafka at {self}: {cause_of(causes[0])}. "
                "Check that it runs, and takes these tokens"
            )
        return (
            f"cannot reach Kafka at {self}: {cause_of(causes[0])}. "
            "Check that the broker runs, and whether it needs TLS or SASL (--kafka-config)"
        )


def _client_options() -> dict[str, Any]:
    return {"client_id": "beliefstream", "request_timeout_ms": TIMEOUTS.request_ms}


async def _close(client: Any) -> None:
    """Close a client. One that waits on a hung broker goes on closing in the background."""

    async def close() -> None:
        with suppress(KafkaError, OSError):
            await (client.stop() if hasattr(client, "stop") else client.close())

    task = asyncio.create_task(close())
    _closing.add(task)
    task.add_done_callback(_closing.discard)
    await asyncio.wait([task], timeout=_CLOSE_TIMEOUT)
