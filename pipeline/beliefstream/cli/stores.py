"""Opens a model's stored state, on Kafka or in a folder."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from beliefstream.cli import options
from beliefstream.cli.logging_setup import configure_logging

if TYPE_CHECKING:
    from beliefstream.service.kafka.store import KafkaStore
    from beliefstream.service.stores import ModelStore


def kafka_store(
    broker: str | None, app: str, config: Path | None, model: str
) -> AbstractContextManager["KafkaStore"]:
    """Open a model's log and snapshots on Kafka."""
    from beliefstream.service.kafka.connection.cluster import Cluster
    from beliefstream.service.kafka.store import open_kafka_store
    from beliefstream.service.kafka.topics import Topics

    configure_logging()
    return open_kafka_store(Cluster.parse(broker or "", config), Topics(app), model)


def model_store(
    context: typer.Context,
    model: str,
    broker: str | None,
    app: str,
    config: Path | None,
    state: Path | None,
) -> AbstractContextManager["ModelStore"]:
    """Open a model's stored state, wherever `--broker` or `--state` says that it is."""
    if options.only_one(context, required=True, broker=broker, state=state) == "state" and state:
        from beliefstream.service.embedded.store import open_folder_store

        return open_folder_store(state, model)
    return kafka_store(broker, app, config, model)
