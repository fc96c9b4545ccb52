"""How to reach a Kafka cluster, and what to say when that fails."""

import asyncio
import logging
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
from aiokafka.errors import IncompatibleBrokerVersion, KafkaError, UnknownError

from beliefstream.errors import BeliefstreamError, quoted
from beliefstream.runtime.kafka.security import read_security
from beliefstream.runtime.service import StorageError
from beliefstream.structured_logging import StructuredLogger

log = StructuredLogger(__name__)

# The largest snapshot. The service creates its topics to take messages of this size.
MAX_MESSAGE_BYTES = 64 * 2**20
REQUEST_TIMEOUT = 60.0

_CONNECT_TIMEOUT = 15.0


@dataclass(frozen=True)
class Cluster:
    """`security` holds aiokafka's arguments for TLS and SASL."""

    brokers: tuple[str, ...]
    security: dict[str, Any] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return ",".join(self.brokers)

    @staticmethod
    def parse(brokers: str, config: Path | None = None) -> "Cluster":
        addresses = [address.strip().removeprefix("kafka://") for address in brokers.split(",")]
        for address in addresses:
            match = re.fullmatch(r"(?:[\w.-]+|\[[0-9a-fA-F:]+\]):(\d{1,5})", address)
            if not match or not 0 < int(match[1]) < 2**16:
                raise BeliefstreamError(f"{quoted(address)} is not a broker's address. Write it like 127.0.0.1:9092")
        return Cluster(tuple(addresses), read_security(config))

    def admin(self) -> Any:
        return self._started(AIOKafkaAdminClient)

    @asynccontextmanager
    async def producer(self) -> AsyncIterator[Any]:
        start = partial(self._started, AIOKafkaProducer, max_request_size=MAX_MESSAGE_BYTES, max_batch_size=2**19)
        async with AsyncExitStack() as stack:
            try:
                producer = await stack.enter_async_context(start(enable_idempotence=True))
            except StorageError as error:
                if not isinstance(error.__context__, UnknownError | IncompatibleBrokerVersion):
                    raise
                log.warning(
                    "not_idempotent",
                    "this broker has no idempotent writes, so a retried case with no id may count twice",
                )
                producer = await stack.enter_async_context(start(acks="all"))
            yield producer

    def consumer(self, group: str | None = None) -> Any:
        """A consumer that is assigned by hand, never guesses an offset and sees no aborted record."""
        return self._started(
            AIOKafkaConsumer,
            group_id=group,
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_max_wait_ms=100,
        )

    @asynccontextmanager
    async def _started(self, kind: Any, **options: Any) -> AsyncIterator[Any]:
        client = kind(
            bootstrap_servers=list(self.brokers),
            client_id="beliefstream",
            request_timeout_ms=int(REQUEST_TIMEOUT * 1000),
            **self.security,
            **options,
        )
        try:
            with _logged_errors() as causes:
                try:
                    await asyncio.wait_for(client.start(), _CONNECT_TIMEOUT)
                except (KafkaError, OSError) as error:
                    raise StorageError(self._why_unreachable(causes[-1] if causes else error)) from None
            with self.failures():
                yield client
        finally:
            with suppress(KafkaError, TimeoutError):
                await asyncio.wait_for(client.close() if kind is AIOKafkaAdminClient else client.stop(), 3)

    @contextmanager
    def failures(self) -> Iterator[None]:
        try:
            yield
        except (KafkaError, TimeoutError) as error:
            raise StorageError(
                f"Kafka at {self} failed: {str(error) or 'no answer in time'}. What it had confirmed is kept. "
                "Check the broker and this client's rights, and try again"
            ) from None

    def _why_unreachable(self, cause: BaseException) -> str:
        if "Authentication" in type(cause).__name__:
            user = quoted(self.security.get("sasl_plain_username"))
            return f"Kafka at {self} refused the credentials of {user}. Check sasl.username and sasl.password"
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"the certificate of Kafka at {self} is not trusted: {cause.verify_message}. Check ssl.ca.location"
        return (
            f"cannot reach Kafka at {self}: {str(cause) or 'no answer in time'}. "
            "Check that the broker runs, and whether it needs TLS or SASL (--kafka-config)"
        )


@contextmanager
def _logged_errors() -> Iterator[list[BaseException]]:
    """aiokafka logs why it could not connect, and then raises an error that does not say."""
    errors: list[BaseException] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            errors.extend(argument for argument in record.args or () if isinstance(argument, BaseException))

    logger, handler = logging.getLogger("aiokafka"), Collector()
    logger.addHandler(handler)
    try:
        yield errors
    finally:
        logger.removeHandler(handler)
