"""What a worker hands to each of its sessions."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any

from beliefstream.service.host import Host
from beliefstream.service.kafka.changelog import Write
from beliefstream.service.kafka.connection.cluster import Cluster
from beliefstream.service.kafka.sources import Sources
from beliefstream.service.kafka.topics import Topics


@dataclass(frozen=True)
class WorkerContext:
    """What a session needs of its worker."""

    host: Host
    cluster: Cluster
    topics: Topics
    #: For each topic, its number of partitions.
    partition_counts: Mapping[str, int]
    #: For each topic, the size in bytes of the largest message that it takes.
    message_limits: Mapping[str, int]
    #: aiokafka's producer, for every topic but the changelog.
    producer: Any
    #: Writes through Faust's producer.
    write_changelog: Write
    #: Tells the stall watch that work is getting done.
    made_progress: Callable[[], None]
    snapshot_interval: float
    skip_lost_cases: bool
    recover_lost_models: bool
    sources: Sources | None
    #: Adds to the catalogue the networks that any worker has been given so far.
    catch_up: Callable[[], Awaitable[None]]
    #: The id of the cases topic, if the broker gives one.
    topic_id: str | None
