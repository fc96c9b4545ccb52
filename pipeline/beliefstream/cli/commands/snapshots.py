"""The `snapshots` command."""

import typer

from beliefstream.cli import options
from beliefstream.cli.output import print_json, print_table
from beliefstream.cli.stores import model_store


def snapshots(
    context: typer.Context,
    model: options.Model,
    member: options.Member = None,
    broker: options.Broker = None,
    app: options.App = options.DEFAULT_APP,
    kafka_config: options.KafkaConfig = None,
    state: options.State = None,
    as_json: options.Json = False,
) -> None:
    """List the past snapshots that a model can go back to."""
    from beliefstream.stream import fleets

    with model_store(context, model, broker, app, kafka_config, state) as store:
        history = (store if member is None else store.for_member(member)).history()
    if member is not None:
        fleets.require_member(fleets.members_in(history[-1]), member)
    summaries = [fleets.summary(snapshot, member) for snapshot in history]
    if as_json:
        return print_json(summaries)
    rows = [
        (
            f"{it.time:%Y-%m-%d %H:%M:%S}",
            str(it.position),
            f"{summary['learned']:,}",
            f"{it.counts.recent_log_loss:.4f}",
        )
        for it, summary in zip(history, summaries, strict=True)
    ]
    print_table(("time (UTC)", "position", "learned", "recent log loss"), rows, numbers=3)
