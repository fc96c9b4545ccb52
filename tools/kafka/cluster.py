"""Runs several Apache Kafka brokers as one cluster on loopback."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tools.kafka.broker import ApacheKafka, Quorum


class KafkaCluster:
    """Each broker is a controller too, and a write needs a majority. `brokers` maps their ids to them."""

    def __init__(self, folder: Path, size: int = 3, settings: Mapping[str, str] | None = None) -> None:
        quorum = Quorum.of(size)
        replicated = {
            "offsets.topic.replication.factor": str(size),
            "min.insync.replicas": str(size // 2 + 1),
            "broker.session.timeout.ms": "9000",  # Kafka's default
            **(settings or {}),
        }
        self.brokers = {
            node: ApacheKafka(folder / f"broker-{node}", settings=replicated, quorum=quorum, node=node)
            for node in quorum.voters
        }
        self.address = ",".join(broker.address for broker in self.brokers.values())

    def start(self) -> None:
        with ThreadPoolExecutor(len(self.brokers)) as threads:  # none listens before most have started
            list(threads.map(ApacheKafka.start, self.brokers.values()))

    def kill(self) -> None:
        for broker in self.brokers.values():
            broker.kill()
