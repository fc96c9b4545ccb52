"""The `snapshots` command."""

import typer

from beliefstream.cli import options
from beliefstream.cli.output import print_json, print_table, tell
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
        if member is None:
            cuts = store.cuts()
            summaries = [cut.summary() for cut in cuts]
            losses = [cut.counts.recent_log_loss for cut in cuts]
        else:
            history = store.for_member(member).history()
            fleets.require_member(fleets.members_in(history[-1]), member)
            summaries = [fleets.summary(snapshot, member) for snapshot in history]
            losses = [snapshot.counts.recent_log_loss for snapshot in history]
    incomplete = [str(summary["position"]) for summary in summaries if summary.get("missing")]
    if incomplete:
        tell(
            f"warning: a part is missing at {', '.join(incomplete)}, "
            "so the model cannot go back there now"
        )
    if as_json:
        return print_json(summaries)
    rows = [
        (
            f"{summary['time']:%Y-%m-%d %H:%M:%S}",
            str(summary["position"]),
            f"{summary['learned']:,}",
            f"{loss:.4f}",
        )
        for summary, loss in zip(summaries, losses, strict=True)
    ]
    print_table(("time (UTC)", "position", "learned", "recent log loss"), rows, numbers=3)
