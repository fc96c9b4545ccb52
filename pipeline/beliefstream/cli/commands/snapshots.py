"""The `snapshots` command."""

import typer

from beliefstream.cli import options
from beliefstream.cli.output import print_json, print_table
from beliefstream.cli.stores import model_store


def snapshots(
    context: typer.Context,
    model: options.Model,
    broker: options.Broker = None,
    app: options.App = options.DEFAULT_APP,
    kafka_config: options.KafkaConfig = None,
    state: options.State = None,
    as_json: options.Json = False,
) -> None:
    """List the past snapshots that a model can go back to."""
    with model_store(context, model, broker, app, kafka_config, state) as store:
        history = store.history()
    if as_json:
        return print_json([snapshot.summary() for snapshot in history])
    rows = [
        (
            f"{it.time:%Y-%m-%d %H:%M:%S}",
            str(it.position),
            f"{it.counts.learned:,}",
            f"{it.counts.recent_log_loss:.4f}",
        )
        for it in history
    ]
    print_table(("time (UTC)", "position", "learned", "recent log loss"), rows, numbers=3)
