"""Which of Kafka's failures are waited out, and what is said of the others."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from aiokafka import errors

from beliefstream.service.kafka.connection.timeouts import TIMEOUTS
from beliefstream.service.service import StorageError

T = TypeVar("T")

# How often clients ask who leads each partition, in seconds. A hung leader never tells them that it
# has been replaced.
METADATA_AGE = 5.0


class MissingRightError(StorageError):
    """Kafka's ACLs deny this client something that it needs."""

    def __init__(self, right: str, kind: str, name: str) -> None:
        super().__init__(
            f"Kafka denies this client the right {right} on the {kind} {name}. Grant it: "
            "docs/reference/kafka.md lists the ACLs"
        )


async def patiently(step: Callable[[], Awaitable[T]]) -> T:
    """Run a step, and repeat it while it fails in a way that a new leader would mend.

    The step must be safe to repeat. After `TIMEOUTS.patience`, its last failure is raised.
    """
    failure: Exception = TimeoutError()
    try:
        async with asyncio.timeout(TIMEOUTS.patience):
            while True:
                try:
                    return await step()
                except (errors.KafkaError, TimeoutError) as error:
                    is_retriable = getattr(error, "retriable", True)
                    if not (is_retriable or isinstance(error, errors.KafkaTimeoutError)):
                        raise
                    failure = error
                await asyncio.sleep(0.2)
    except TimeoutError:
        raise failure from None


@contextmanager
def writing(topic: str) -> Iterator[None]:
    """Turn a failed write within a `with` block into an error that says what to change."""
    try:
        yield
    except errors.TopicAuthorizationFailedError:
        raise MissingRightError("Write", "topic", topic) from None
    except (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError):
        raise StorageError(
            f"{topic} refused a message as too large. Set its max.message.bytes to Kafka's "
            "default, 1048588, or more"
        ) from None
    except (errors.KafkaError, TimeoutError) as error:
        raise StorageError(
            f"Kafka failed to store a write to {topic}: {cause_of(error)}. What it had confirmed "
            "is kept. Check the brokers and the topic's replicas, and try again"
        ) from None


def explained(error: Exception, cluster: str) -> StorageError:
    """The error to show the user for one of Kafka's."""
    if isinstance(error, errors.TopicAuthorizationFailedError) and error.args:
        return MissingRightError("Read", "topic", getattr(error.args[0], "topic", error.args[0]))
    if isinstance(error, errors.GroupAuthorizationFailedError) and error.args:
        return MissingRightError("Read", "group", error.args[0])
    return StorageError(
        f"Kafka at {cluster} failed: {cause_of(error)}. What it had confirmed is kept. "
        "Check the broker and this client's rights, and try again"
    )


def cause_of(error: BaseException) -> str:
    """An error's text for a message. A timeout has none of its own."""
    return str(error) or "no answer in time"
