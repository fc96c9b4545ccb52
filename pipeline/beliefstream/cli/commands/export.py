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
    position: Annotated[
        int | None, typer.Option("--at", metavar="POSITION", help="Take this past snapshot.")
    ] = None,
    member: options.Member = None,
    broker: options.Broker = None,
    app: options.App = options.DEFAULT_APP,
    kafka_config: options.KafkaConfig = None,
    state: options.State = None,
    as_json: options.Json = False,
) -> None:
    """Write a model's newest snapshot as a network file."""
    from beliefstream.io.networks.formats import write_network
    from beliefstream.stream import fleets

    with model_store(context, model, broker, app, kafka_config, state) as store:
        if member is None:
            cut = store.cut_at(position, is_enough=lambda candidate: candidate.can_be_exported)
            network = cut.network()
            summary = cut.summary()
        else:
            snapshot = store.for_member(member).snapshot_at(position)
            network = fleets.network_in(snapshot, member)
            summary = fleets.summary(snapshot, member)
    write_network(network, out)
    if as_json and str(out) != "-":
        print_json({"model": model, **summary})
    elif str(out) != "-":
        learned = summary["learned"]
        at = summary["position"]
        say(f"wrote {member or model} to {out}: {learned:,} cases learned, at position {at}")
