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
#: The name of Faust's table, from which Faust derives the changelog topic's name.
TABLE = "snapshots"

# Room for a result with a long explanation. Nothing else needs more than Kafka's default.
_LARGE = {"max.message.bytes": str(64 * 2**20)}
# Short segments let the log cleaner keep up, which keeps recovery quick.
_QUICK_CLEANING = {
    "segment.bytes": str(128 * 2**20),
    "segment.ms": "600000",
    "delete.retention.ms": "600000",
}
# How many seconds a new topic may take to show in the cluster's metadata.
_APPEARANCE_TIME = 30.0
_LAYOUT_KEY = b"layout"


@dataclass(frozen=True)
class Topics:
    """The names of an application's topics and consumer groups, which all follow from `--app`."""

    app: str

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,199}", self.app):
            raise BeliefstreamError(
                f"--app {quoted(self.app)} cannot name topics. Use up to 200 letters, digits, "
                "`.`, `_` and `-`"
            )

    @property
    def cases(self) -> str:
        """The input. A model's log is the records here that have its name as their key."""
        return f"{self.app}.cases"

    @property
    def results(self) -> str:
        """The diagnosis of each case."""
        return f"{self.app}.results"

    @property
    def dead_letters(self) -> str:
        """The events that were rejected, each with the reason."""
        return f"{self.app}.dead-letters"

    @property
    def history(self) -> str:
        """Past snapshots, for rollbacks and for recovering a lost model."""
        return f"{self.app}.history"

    @property
    def control(self) -> str:
        """Holds the pinned number of partitions, and the networks that were put.

        Faust subscribes to it, so that the group hands out its partitions. It carries no cases.
        """
        return f"{self.app}.control"

    @property
    def changelog(self) -> str:
        """The newest snapshot of each model, and the checkpoint of each partition."""
        return f"{self.app}-{TABLE}-changelog"

    @property
    def progress_group(self) -> str:
        """The group in which standard tools see the lag. Recovery never resumes from it."""
        return f"{self.app}.progress"

    @property
    def compacted(self) -> tuple[str, ...]:
        """The topics that hold state, whose records must never expire."""
        return self.control, self.changelog, self.history

    def configs(self) -> dict[str, dict[str, str]]:
        """The settings with which each topic is created.

        If a broker refuses them, they are given up from the last, but never `cleanup.policy`.
        """
        configs = {
            self.cases: {"cleanup.policy": "delete"},
            self.dead_letters: {"cleanup.policy": "delete"},
            self.results: {"cleanup.policy": "delete"} | _LARGE,
        }
        for name in self.compacted:
            configs[name] = {"cleanup.policy": "compact"} | _QUICK_CLEANING
        return configs


def home_partition(model: str, partitions: int) -> int:
    """The partition on which a model is learned: where Kafka's Java client puts its key."""
    return int(murmur2(model.encode()) & 0x7FFFFFFF) % partitions


def snapshot_key(model: str) -> bytes:
    """The key of a model's snapshot in the changelog."""
    return b"model/" + model.encode()


def history_key(model: str, slot: str) -> bytes:
    """The key of one of a model's slots in the history topic."""
    return f"{slot}/{model}".encode()


def slot_of_history_key(key: bytes) -> str:
    """The slot that a `history_key` names."""
    return key.partition(b"/")[0].decode(errors="replace")


def model_of_history_key(key: bytes) -> str:
    """The model that a `history_key` names."""
    return key.partition(b"/")[2].decode(errors="replace")


async def describe(admin: Any, topics: Topics) -> dict[str, list[dict[str, Any]]]:
    """The partitions of each of the application's topics that exists."""
    # Asking for a topic by name would make some brokers create it, with the wrong settings.
    described = await patiently(admin.describe_topics)
    ours = topics.configs()
    return {
        description["topic"]: description["partitions"]
        for description in described
        if description["topic"] in ours and description["partitions"]
    }


async def partition_counts(admin: Any, topics: Topics) -> dict[str, int]:
    """The number of partitions of each of the application's topics that exists."""
    described = await describe(admin, topics)
    return {name: len(partitions) for name, partitions in described.items()}


async def create_topics(cluster: Cluster, topics: Topics, partitions: int | None) -> dict[str, int]:
    """Create the topics that are missing, and return every topic's number of partitions."""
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
    """Create topics, asking for fewer replicas and settings until the broker agrees.

    Kafka counts a broker that is down when it places replicas, but does not list it. So the only
    way to learn how many replicas there can be is to ask for them.
    """
    wanted = {
        name: NewTopic(
            name, num_partitions=partitions, replication_factor=REPLICAS, topic_configs=config
        )
        for name, config in configs.items()
    }

    async def ask() -> list[Any]:
        # The broker's own deadline comes before the client's, so that its answer is not lost.
        # Asking again is harmless.
        timeout_ms = int(TIMEOUTS.request * 800)
        reply = await admin.create_topics(list(wanted.values()), timeout_ms)
        answers = reply.topic_errors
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
                reason = next(filter(None, detail), for_code(code).__name__)
                raise BeliefstreamError(
                    f"Kafka refused to create {name}: {reason}. "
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
    """Raise unless the topics that go together each have the `expected` number of partitions."""
    for name in (topics.cases, topics.control, topics.changelog):
        if counts.get(name, expected) != expected:
            raise BeliefstreamError(
                f"{name} has {counts[name]} partitions, but this application runs on {expected}. "
                "Models would move and lose their place in the log, so the worker stops. What "
                "was learned is kept: `export` each model and serve those files under a new "
                "--app, with the --partitions you want"
            )
