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
    partition_counts: Mapping[str, int]
    message_limits: Mapping[str, int]
    producer: Any
    write_changelog: Write
    made_progress: Callable[[], None]
    snapshot_interval: float
    skip_lost_cases: bool
    recover_lost_models: bool
    sources: Sources | None
    catch_up: Callable[[], Awaitable[None]]
    #: That of the cases topic, if the broker gives one.
    topic_id: str | None
