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

#: The worker that owns this partition reads all mapped topics, so that it can order their records.
READING_PARTITION = 0

Start = Literal["start", "end"] | datetime


@dataclass(frozen=True)
class Sources:
    """The topics to read through a mapping, and how.

    `start` applies to a topic that has never been read. `label_wait` is how many seconds a label
    waits for the piece that opens its case.
    """

    mapper: Mapper
    start: Start = "start"
    label_wait: float = DEFAULT_LABEL_WAIT


def parse_start(text: str) -> Start:
    """Parse the value of `--from`. A time with no zone is in UTC."""
    if text == "start":
        return "start"
    if text == "end":
        return "end"
    try:
        time = datetime.fromisoformat(with_capital_z(text))
    except ValueError:
        raise BeliefstreamError(
            f"--from is {quoted(text)}. Give start, end, or a time like 2026-03-01T09:30Z"
        ) from None
    return time if time.tzinfo else time.replace(tzinfo=UTC)


class Progress(BaseModel):
    """How far the relay has read one mapped topic, as it is stored in the changelog.

    Each record below its partition's offset is in a model's log, is a dead letter, or was skipped.
    `counts` says how many met each fate.
    """

    version: Literal[1] = 1
    offsets: dict[int, int] = {}
    counts: dict[str, int] = {}
    topic_id: str | None = None

    @staticmethod
    def key(topic: str) -> bytes:
        """The key of a topic's progress in the changelog."""
        return b"source/" + topic.encode()

    @staticmethod
    def from_bytes(data: bytes) -> "Progress":
        """Parse stored progress, or raise `SnapshotError`."""
        try:
            return Progress.model_validate_json(data)
        except ValidationError:
            raise SnapshotError(
                "the progress of a mapped topic is damaged or from a later release. Upgrade "
                "beliefstream"
            ) from None


async def partitions_of(admin: Any, topics: Sequence[str]) -> list[TopicPartition]:
    """List the partitions of these topics, and refuse a topic that is missing or unreadable.

    It asks the broker for all topics, since to ask for a missing one by name may create it.
    """
    descriptions = await patiently(admin.describe_topics)
    found = {description["topic"]: description for description in descriptions}
    for topic in topics:
        if topic not in found:
            raise BeliefstreamError(
                f"Kafka has no topic {quoted(topic)}, or denies this client the right Read on it. "
                f"{suggestion(topic, [name for name in found if not name.startswith('__')])}"
            )
        if found[topic]["error_code"] == TopicAuthorizationFailedError.errno:
            raise MissingRightError("Read", "topic", topic)
    return [
        TopicPartition(topic, description["partition"])
        for topic in topics
        for description in found[topic]["partitions"]
    ]


async def starting_offset(consumer: Any, topic_partition: TopicPartition, start: Start) -> int:
    """The offset from which to read a partition for the first time."""
    if not isinstance(start, datetime):
        if start == "start":
            return await first_offset(consumer, topic_partition)
        return await end_offset(consumer, topic_partition)
    asked = {topic_partition: max(int(start.timestamp() * 1000), 0)}
    # The end is asked for first, so that a record that comes meanwhile is not passed over.
    end = await end_offset(consumer, topic_partition)
    found: Mapping[TopicPartition, Any] = await patiently(lambda: consumer.offsets_for_times(asked))
    return int(found[topic_partition].offset) if found[topic_partition] else end
