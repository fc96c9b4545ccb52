"""Reads the settings of the topics at each start, as someone else may have made or changed them.

What endangers a model is mended or refused. What only weakens it gets a warning.
"""

from dataclasses import dataclass, field
from typing import Any

from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import IncompatibleBrokerVersion, for_code

from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.service.kafka.connection.cluster import Cluster
from beliefstream.service.kafka.connection.failures import patiently
from beliefstream.service.kafka.topics import DEFAULT_PARTITIONS, REPLICAS, Topics, describe

log = StructuredLogger("beliefstream.runtime.kafka.topic_review")

DEFAULT_MESSAGE_BYTES = 1_048_588
# The largest record that is not a result is the dead letter of an event of the largest size.
LEAST_MESSAGE_BYTES = 1_000_000
# Kafka's code for a setting that was made on the topic itself.
_SET_ON_THE_TOPIC = 1


@dataclass
class Settings:
    """A topic's settings. `own` are those of the `values` that are not the broker's defaults."""

    values: dict[str, str] = field(default_factory=dict)
    own: dict[str, str] = field(default_factory=dict)

    @property
    def message_bytes(self) -> int:
        """The size of the largest message that the topic takes."""
        return int(self.values.get("max.message.bytes", DEFAULT_MESSAGE_BYTES))

    @property
    def compacts(self) -> bool:
        """Whether Kafka keeps only the last record of each key."""
        return "compact" in self.values.get("cleanup.policy", "")

    @property
    def expires(self) -> bool:
        """Whether Kafka deletes records by age or by size."""
        limits = (int(self.values.get(name, -1)) for name in ("retention.ms", "retention.bytes"))
        return "delete" in self.values.get("cleanup.policy", "") and max(limits) >= 0


async def review_topics(cluster: Cluster, topics: Topics, partitions: int | None) -> dict[str, int]:
    """Mend, refuse or warn of the topics' settings. `partitions` is as the user asked.

    Return the size of the largest message that each topic is known to take.
    """
    async with cluster.admin() as admin:
        settings = await _read_settings(admin, topics)
        refuse_compacted_cases(topics, settings)
        for name, found in settings.items():
            await _mend(admin, name, found, _needed_changes(found, name in topics.compacted))
        layout = await describe(admin, topics)
        cluster_description = await patiently(admin.describe_cluster)
        brokers = len(cluster_description["brokers"])
    _warn_of_weaknesses(topics, settings, layout, brokers, partitions)
    return {
        name: settings[name].message_bytes if name in settings else LEAST_MESSAGE_BYTES
        for name in topics.configs()
    }


async def check_cases_topic(cluster: Cluster, topics: Topics) -> None:
    """Refuse a compacted cases topic. This is all that `send` needs of the review."""
    async with cluster.admin() as admin:
        refuse_compacted_cases(topics, await _describe_configs(admin, [topics.cases]))


def refuse_compacted_cases(topics: Topics, settings: dict[str, Settings]) -> None:
    """Raise if the cases topic is compacted."""
    # Not mended, as the other policy would start to delete the operator's records by age.
    if settings.get(topics.cases, Settings()).compacts:
        raise BeliefstreamError(
            f"{topics.cases} is compacted, so Kafka would drop all but the last case of each "
            f"model. Change that with {_command(topics.cases, {'cleanup.policy': 'delete'})}"
        )


async def _describe_configs(admin: Any, names: list[str]) -> dict[str, Settings]:
    """The settings of these topics, less those that this client may not read."""
    resources = [ConfigResource(ConfigResourceType.TOPIC, name) for name in names]

    async def ask() -> list[Any]:
        (reply,) = await admin.describe_configs(resources)
        for code, *_ in reply.resources:
            if for_code(code).retriable:  # a new topic has not yet reached this broker
                raise for_code(code)()
        return list(reply.resources)

    try:
        answers = await patiently(ask)
    except IncompatibleBrokerVersion:
        return {}
    settings = {}
    for code, _, _, name, entries in answers:
        if not code:
            values = {key: value for key, value, *_ in entries if value is not None}
            own = {
                key: value for key, value, _, source, *_ in entries if source == _SET_ON_THE_TOPIC
            }
            settings[name] = Settings(values, own)
    return settings


async def _read_settings(admin: Any, topics: Topics) -> dict[str, Settings]:
    settings = await _describe_configs(admin, list(topics.configs()))
    _warn(
        "settings_unread",
        [name for name in topics.configs() if name not in settings],
        "the settings cannot be read, so a cleanup.policy that loses the models would go unseen. "
        "Grant the right DescribeConfigs",
    )
    return settings


def _needed_changes(found: Settings, holds_state: bool) -> dict[str, tuple[str, str]]:
    """For each setting that must change: its new value, and what would happen otherwise."""
    needs = {}
    if holds_state and found.expires:
        needs["cleanup.policy"] = (
            "compact",
            "its records expire, and what was learned would go with them",
        )
    if found.message_bytes < LEAST_MESSAGE_BYTES:
        needs["max.message.bytes"] = (
            str(DEFAULT_MESSAGE_BYTES),
            "it refuses messages of the size that a worker writes",
        )
    return needs


async def _mend(admin: Any, name: str, found: Settings, needs: dict[str, tuple[str, str]]) -> None:
    if not needs:
        return
    changes = {key: value for key, (value, _) in needs.items()}
    danger = ", and ".join(harm for _, harm in needs.values())
    # This request replaces all of the topic's own settings.
    resource = ConfigResource(ConfigResourceType.TOPIC, name, found.own | changes)
    (reply,) = await patiently(lambda: admin.alter_configs([resource]))
    code = reply.resources[0][0]
    if code:
        raise BeliefstreamError(
            f"{name} is not safe to use: {danger}. Kafka did not let this client mend it "
            f"({for_code(code).__name__}). Grant the right AlterConfigs, or run "
            f"{_command(name, changes)}"
        )
    found.values |= changes
    message = f"set %(changes)s on %(topic)s, as {danger}"
    log.warning("topic_mended", message, topic=name, changes=_listed(changes))


def _warn_of_weaknesses(
    topics: Topics,
    settings: dict[str, Settings],
    layout: dict[str, list[dict[str, Any]]],
    brokers: int,
    partitions: int | None,
) -> None:
    def has_too_few_replicas(name: str) -> bool:
        least_in_sync = int(settings.get(name, Settings()).values.get("min.insync.replicas", 1))
        enough = max(min(brokers, REPLICAS), 1)
        if least_in_sync > 1:  # writes must go on when one replica fails
            enough = max(enough, least_in_sync + 1)
        return any(len(partition["replicas"]) < enough for partition in layout[name])

    _warn(
        "few_replicas",
        list(filter(has_too_few_replicas, layout)),
        "there are too few replicas to go on, or to lose nothing, when a broker fails. With "
        f"kafka-reassign-partitions.sh, give each partition {REPLICAS}, and more than "
        "min.insync.replicas",
    )
    _warn(
        "unclean_election",
        [
            name
            for name, found in settings.items()
            if found.values.get("unclean.leader.election.enable") == "true"
        ],
        "a replica that lacks confirmed writes may take the lead. Set "
        "unclean.leader.election.enable=false",
    )
    _warn(
        "output_compacted",
        [
            name
            for name in (topics.results, topics.dead_letters)
            if name in settings and settings[name].compacts
        ],
        "compaction keeps only the last record of each model. Set cleanup.policy=delete",
    )
    if (
        not partitions
        and len(layout.get(topics.cases, ())) == 1
        and not settings.get(topics.cases, Settings()).own
    ):
        _warn(
            "auto_created",
            [topics.cases],
            "it has one partition and no settings of its own, as if a producer had auto-created "
            f"it, so only one worker can ever learn. For {DEFAULT_PARTITIONS}, start `serve` "
            "before the producers under a new --app. To keep it, pass --partitions 1",
        )


def _warn(event: str, names: list[str], message: str) -> None:
    if names:
        # The names are safe in a format string, as a topic's name has no `%`.
        log.warning(event, f"{', '.join(names)}: {message}", topics=names)


def _listed(changes: dict[str, str]) -> str:
    return ",".join(f"{key}={value}" for key, value in changes.items())


def _command(topic: str, changes: dict[str, str]) -> str:
    return (
        f"`kafka-configs.sh --bootstrap-server BROKER --alter --topic {topic} --add-config "
        f"{_listed(changes)}`"
    )
