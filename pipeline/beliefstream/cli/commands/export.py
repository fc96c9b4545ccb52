"""The `export` command."""

from pathlib import Path
from typing import Annotated

import typer

from beliefstream.cli import options
from beliefstream.cli.output import print_json, say
from beliefstream.cli.stores import model_store


def export(
    context: typer.Context,
    model: options.Model,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help=options.NETWORK_OUT)],
    position: Annotated[int | None, typer.Option("--at", metavar="POSITION", help="Take this past snapshot.")] = None,
    member: options.Member = None,
    broker: options.Broker = None,
    app: options.App = options.DEFAULT_APP,
    kafka_config: options.KafkaConfig = None,
    state: options.State = None,
    as_json: options.Json = False,
) -> None:
    """Write a model's newest snapshot as a network file."""
    from beliefstream.network_files.formats import write_network
    from beliefstream.stream import fleets

    with model_store(context, model, broker, app, kafka_config, state) as store:
        store = store if member is None else store.for_member(member)
        snapshot = store.newest() if position is None else store.snapshot_at(position)
    summary = fleets.summary(snapshot, member)
    write_network(snapshot.network() if member is None else fleets.network_in(snapshot, member), out)
    if as_json and str(out) != "-":
        print_json({"model": model, **summary})
    elif str(out) != "-":
        say(f"wrote {member or model} to {out}: {summary['learned']:,} cases learned, at position {snapshot.position}")
