"""The topics of one application, and the partition on which each model lives."""

import asyncio
import re
from dataclasses import dataclass
from typing import Any

import orjson
from aiokafka import TopicPartition
from aiokafka.admin import NewTopic
from aiokafka.errors import (
    InvalidReplicationFactorError,
    TopicAlreadyExistsError,
    TopicAuthorizationFailedError,
    for_code,
)
from aiokafka.partitioner import murmur2

from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.service.kafka.connection.cluster import Cluster
from beliefstream.service.kafka.connection.failures import MissingRightError, patiently
from beliefstream.service.kafka.connection.timeouts import TIMEOUTS
from beliefstream.service.kafka.records import Outgoing, read_range, send_in_order

DEFAULT_PARTITIONS = 4
REPLICAS = 3
TABLE = "snapshots"

# Room for a result with a long explanation. Nothing else needs more than Kafka's default.
_LARGE = {"max.message.bytes": str(64 * 2**20)}
# Short segments let the log cleaner keep up, which keeps recovery quick.
_QUICK_CLEANING = {
    "segment.bytes": str(128 * 2**20),
    "segment.ms": "600000",
    "delete.retention.ms": "600000",
}
_APPEARANCE_TIME = 30.0
_LAYOUT_KEY = b"layout"


@dataclass(frozen=True)
class Topics:
    app: str

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,199}", self.app):
            raise BeliefstreamError(
                f"--app {quoted(self.app)} cannot name topics. Use up to 200 letters, digits, `.`, `_` and `-`"
            )

    @property
    def cases(self) -> str:
        return f"{self.app}.cases"

    @property
    def results(self) -> str:
        return f"{self.app}.results"

    @property
    def dead_letters(self) -> str:
        return f"{self.app}.dead-letters"

    @property
    def history(self) -> str:
        return f"{self.app}.history"

    @property
    def control(self) -> str:
        """Faust subscribes to this, so that the group hands out its partitions. It carries no cases."""
        return f"{self.app}.control"

    @property
    def changelog(self) -> str:
        return f"{self.app}-{TABLE}-changelog"

    @property
    def progress_group(self) -> str:
        """The consumer group under which standard tools see the lag. Recovery never resumes from it."""
        return f"{self.app}.progress"

    @property
    def compacted(self) -> tuple[str, ...]:
        return self.control, self.changelog, self.history

    def configs(self) -> dict[str, dict[str, str]]:
        """The settings of new topics. A broker may refuse any but `cleanup.policy`, and the last are given up first."""
        plain = {
            self.cases: {"cleanup.policy": "delete"},
            self.dead_letters: {"cleanup.policy": "delete"},
        }
        plain[self.results] = {"cleanup.policy": "delete"} | _LARGE
        return plain | {
            name: {"cleanup.policy": "compact"} | _QUICK_CLEANING for name in self.compacted
        }


def home_partition(model: str, partitions: int) -> int:
    """Where the model is learned, which is where Kafka's Java client puts its key."""
    return int(murmur2(model.encode()) & 0x7FFFFFFF) % partitions


def snapshot_key(model: str) -> bytes:
    return b"model/" + model.encode()


def history_key(model: str, slot: str) -> bytes:
    return f"{slot}/{model}".encode()


def slot_of_history_key(key: bytes) -> str:
    return key.partition(b"/")[0].decode(errors="replace")


def model_of_history_key(key: bytes) -> str:
    return key.partition(b"/")[2].decode(errors="replace")


async def describe(admin: Any, topics: Topics) -> dict[str, list[dict[str, Any]]]:
    """The partitions of each of the application's topics that exists."""
    # Asking for a topic by name would make some brokers create it, with the wrong settings.
    described = await patiently(admin.describe_topics)
    ours = topics.configs()
    return {
        it["topic"]: it["partitions"]
        for it in described
        if it["topic"] in ours and it["partitions"]
    }


async def partition_counts(admin: Any, topics: Topics) -> dict[str, int]:
    return {name: len(partitions) for name, partitions in (await describe(admin, topics)).items()}


async def create_topics(cluster: Cluster, topics: Topics, partitions: int | None) -> dict[str, int]:
    """Create those that are missing, and return every topic's number of partitions."""
    async with cluster.admin() as admin:
        counts = await partition_counts(admin, topics)
        if partitions and counts.get(topics.cases, partitions) != partitions:
            raise BeliefstreamError(
                f"{topics.cases} has {counts[topics.cases]} partitions, not {partitions}. "
                "Leave out --partitions, or choose another --app"
            )
        count = counts.get(topics.cases) or partitions or DEFAULT_PARTITIONS
        missing = {name: config for name, config in topics.configs().items() if name not in counts}
        await _create(admin, missing, count)
        deadline = asyncio.get_running_loop().time() + _APPEARANCE_TIME
        while unseen := [name for name in topics.configs() if name not in counts]:
            if asyncio.get_running_loop().time() > deadline:
                raise MissingRightError("Describe", "topic", unseen[0])
            await asyncio.sleep(0.1)
            counts = await partition_counts(admin, topics)
        return counts


async def _create(admin: Any, configs: dict[str, dict[str, str]], partitions: int) -> None:
    """Ask for less until the broker agrees.

    Kafka counts a broker that is down when it places replicas, but does not list it. So the way to learn how
    many there can be is to ask for them.
    """
    wanted = {
        name: NewTopic(name, partitions, REPLICAS, None, config) for name, config in configs.items()
    }

    async def ask() -> list[Any]:
        # The broker's own deadline comes first, so that its answer is not lost. Asking again is harmless.
        answers = (
            await admin.create_topics(list(wanted.values()), int(TIMEOUTS.request * 800))
        ).topic_errors
        for _, code, *_ in answers:
            if for_code(code).retriable:
                raise for_code(code)()
        return list(answers)

    while wanted:
        for name, code, *detail in await patiently(ask):
            topic = wanted[name]
            if code in (0, TopicAlreadyExistsError.errno):
                del wanted[name]
            elif code == TopicAuthorizationFailedError.errno:
                raise MissingRightError("Create (or Describe, if it exists)", "topic", name)
            elif code == InvalidReplicationFactorError.errno and topic.replication_factor > 1:
                topic.replication_factor -= 1
            elif len(topic.topic_configs) > 1:
                topic.topic_configs.popitem()
            else:
                raise BeliefstreamError(
                    f"Kafka refused to create {name}: {next(filter(None, detail), for_code(code).__name__)}. "
                    "Create the topics as docs/reference/kafka.md lists"
                )


async def pinned_partition_count(consumer: Any, topics: Topics) -> int | None:
    """The number of partitions on which the application first ran, if it has."""
    batches = read_range(consumer, TopicPartition(topics.control, 0))
    layouts = [
        record.value async for records in batches for record in records if record.key == _LAYOUT_KEY
    ]
    return int(orjson.loads(layouts[0])["partitions"]) if layouts else None


async def pin_partition_count(cluster: Cluster, topics: Topics, counts: dict[str, int]) -> None:
    """Record the number of partitions on the first run, and on later runs refuse any other."""
    async with cluster.consumer() as consumer:
        pinned = await pinned_partition_count(consumer, topics)
    check_partition_count(topics, counts, pinned or counts[topics.cases])
    if pinned is None:
        layout = orjson.dumps({"version": 1, "partitions": counts[topics.cases]})
        async with cluster.producer() as producer:
            await send_in_order(producer, topics.control, 0, [Outgoing(_LAYOUT_KEY, layout)])


def check_partition_count(topics: Topics, counts: dict[str, int], expected: int) -> None:
    for name in (topics.cases, topics.control, topics.changelog):
        if counts.get(name, expected) != expected:
            raise BeliefstreamError(
                f"{name} has {counts[name]} partitions, but this application runs on {expected}. Models would "
                "move and lose their place in the log, so the worker stops. What was learned is kept: `export` "
                "each model and serve those files under a new --app, with the --partitions you want"
            )
