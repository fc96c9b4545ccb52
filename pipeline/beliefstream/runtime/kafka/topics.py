"""The topics of one application, and the partition on which each model lives."""

import asyncio
import re
from dataclasses import dataclass
from typing import Any

import orjson
from aiokafka import TopicPartition
from aiokafka.admin import NewTopic
from aiokafka.errors import TopicAlreadyExistsError, for_code
from aiokafka.partitioner import murmur2

from beliefstream.errors import BeliefstreamError, quoted
from beliefstream.runtime.kafka.cluster import MAX_MESSAGE_BYTES, REQUEST_TIMEOUT, Cluster
from beliefstream.runtime.kafka.records import Outgoing, read_range, send_in_order

DEFAULT_PARTITIONS = 4
TABLE = "snapshots"

_LARGE = {"max.message.bytes": str(MAX_MESSAGE_BYTES)}
# Short segments let the log cleaner keep up, which keeps recovery quick.
_COMPACT = _LARGE | {
    "cleanup.policy": "compact",
    "segment.ms": "600000",
    "segment.bytes": str(2 * MAX_MESSAGE_BYTES),
}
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
        """The consumer group under which standard tools see the lag. Recovery never reads it."""
        return f"{self.app}.progress"

    def configs(self) -> dict[str, dict[str, str]]:
        # A rollback carries a snapshot through the cases topic.
        plain = {self.cases: _LARGE, self.results: _LARGE, self.dead_letters: _LARGE}
        return plain | dict.fromkeys((self.control, self.changelog, self.history), _COMPACT)


def home_partition(model: str, partitions: int) -> int:
    """Where the model is learned, which is where Kafka's Java client puts its key."""
    return int(murmur2(model.encode()) & 0x7FFFFFFF) % partitions


def snapshot_key(model: str) -> bytes:
    return b"model/" + model.encode()


def history_key(model: str, slot: str) -> bytes:
    return f"{slot}/{model}".encode()


async def partition_counts(admin: Any, topics: Topics) -> dict[str, int]:
    """For each of the application's topics that exists."""
    # Asking for a topic by name would make some brokers create it, with the wrong settings.
    described = await admin.describe_topics()
    return {
        it["topic"]: len(it["partitions"]) for it in described if it["topic"] in topics.configs() and it["partitions"]
    }


async def create_topics(cluster: Cluster, topics: Topics, partitions: int | None) -> dict[str, int]:
    """Create those that are missing, and return every topic's number of partitions."""
    async with cluster.admin() as admin, asyncio.timeout(REQUEST_TIMEOUT):
        counts = await partition_counts(admin, topics)
        if partitions and counts.get(topics.cases, partitions) != partitions:
            raise BeliefstreamError(
                f"{topics.cases} has {counts[topics.cases]} partitions, not {partitions}. "
                "Leave out --partitions, or choose another --app"
            )
        count = counts.get(topics.cases) or partitions or DEFAULT_PARTITIONS
        replicas = min(len((await admin.describe_cluster())["brokers"]), 3)
        configs = {name: config for name, config in topics.configs().items() if name not in counts}
        if configs:
            reply = await admin.create_topics(
                [NewTopic(name, count, replicas, None, it) for name, it in configs.items()]
            )
            for name, code, *detail in reply.topic_errors:
                if code not in (0, TopicAlreadyExistsError.errno):
                    raise BeliefstreamError(
                        f"Kafka refused to create {name}: {next(filter(None, detail), for_code(code).__name__)}. "
                        "Grant the right to create topics, or create them as docs/kafka.md lists"
                    )
        while len(counts) < len(topics.configs()):
            await asyncio.sleep(0.1)
            counts = await partition_counts(admin, topics)
        return counts


async def pinned_partition_count(consumer: Any, topics: Topics) -> int | None:
    """The number of partitions on which the application first ran, if it has."""
    batches = read_range(consumer, TopicPartition(topics.control, 0))
    layouts = [record.value async for records in batches for record in records if record.key == _LAYOUT_KEY]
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
