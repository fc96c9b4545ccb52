"""Other people's topics: where reading them starts, and how far it has come."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal

from aiokafka import TopicPartition
from aiokafka.errors import TopicAuthorizationFailedError
from pydantic import BaseModel, ValidationError

from beliefstream.common.errors import BeliefstreamError, quoted, suggestion
from beliefstream.common.options import DEFAULT_LABEL_WAIT
from beliefstream.io.mappings.mapper import Mapper
from beliefstream.network.spelling import with_capital_z
from beliefstream.service.kafka.connection.failures import MissingRightError, patiently
from beliefstream.service.kafka.records import end_offset, first_offset
from beliefstream.stream.snapshot import SnapshotError

#: The worker that has this partition reads all the topics, so that it can put their records in order.
READING_PARTITION = 0

Start = Literal["start", "end"] | datetime


@dataclass(frozen=True)
class Sources:
    """`start` applies to a topic that has never been read. `label_wait` is in seconds."""

    mapper: Mapper
    start: Start = "start"
    label_wait: float = DEFAULT_LABEL_WAIT


def parse_start(text: str) -> Start:
    if text in ("start", "end"):
        return "start" if text == "start" else "end"
    try:
        time = datetime.fromisoformat(with_capital_z(text))
    except ValueError:
        raise BeliefstreamError(
            f"--from is {quoted(text)}. Give start, end, or a time like 2026-03-01T09:30Z"
        ) from None
    return time if time.tzinfo else time.replace(tzinfo=UTC)


class Progress(BaseModel):
    """Each record below `offsets` is in a model's log, or a dead letter, or `skipped`. `counts` has each fate."""

    version: Literal[1] = 1
    offsets: dict[int, int] = {}
    counts: dict[str, int] = {}
    topic_id: str | None = None

    @staticmethod
    def key(topic: str) -> bytes:
        return b"source/" + topic.encode()

    @staticmethod
    def from_bytes(data: bytes) -> "Progress":
        try:
            return Progress.model_validate_json(data)
        except ValidationError:
            raise SnapshotError(
                "the progress of a mapped topic is damaged or from a later release. Upgrade beliefstream"
            ) from None


async def partitions_of(admin: Any, topics: Sequence[str]) -> list[TopicPartition]:
    """Asks for all topics, since to ask for a missing one by name may create it."""
    found = {it["topic"]: it for it in await patiently(admin.describe_topics)}
    for topic in topics:
        if topic not in found:
            raise BeliefstreamError(
                f"Kafka has no topic {quoted(topic)}, or denies this client the right Read on it. "
                f"{suggestion(topic, [name for name in found if not name.startswith('__')])}"
            )
        if found[topic]["error_code"] == TopicAuthorizationFailedError.errno:
            raise MissingRightError("Read", "topic", topic)
    return [
        TopicPartition(topic, it["partition"])
        for topic in topics
        for it in found[topic]["partitions"]
    ]


async def starting_offset(consumer: Any, place: TopicPartition, start: Start) -> int:
    if isinstance(start, datetime):
        asked = {place: max(int(start.timestamp() * 1000), 0)}
        end = await end_offset(
            consumer, place
        )  # first, so that a record that comes meanwhile is not passed over
        found: Mapping[TopicPartition, Any] = await patiently(
            lambda: consumer.offsets_for_times(asked)
        )
        return int(found[place].offset) if found[place] else end
    return await (first_offset if start == "start" else end_offset)(consumer, place)
