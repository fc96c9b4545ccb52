"""The `simulate` command."""

from pathlib import Path
from typing import Annotated

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.feeding import (
    refuse_overwriting,
)
from beliefstream.cli.output import print_json, say


def simulate(
    context: typer.Context,
    net: options.Net,
    count: Annotated[int, typer.Option("-n", metavar="N", min=0, help="How many cases.")],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="CSV, JSON Lines if it ends in .jsonl, or -.")],
    missing: Annotated[
        float, typer.Option("--missing", metavar="P", min=0, max=1, help="The share of values left out.")
    ] = 0.0,
    hide: Annotated[
        list[str] | None, typer.Option("--hide", metavar="A,B", help="Nodes that are never observed.")
    ] = None,
    seed: Annotated[int | None, typer.Option("--seed", metavar="S", min=0, help="Makes the log repeatable.")] = None,
    as_json: options.Json = False,
) -> None:
    """Sample simulated cases from a network."""
    refuse_overwriting(context, {"--out": out}, {"NET": net})

    from beliefstream.case_logs.logs import write_log
    from beliefstream.network_files.formats import read_network

    network = read_network(net)
    groups = ([names] if names in network.index else names.split(",") for names in hide or [])
    hidden = {name.strip() for group in groups for name in group if name.strip()}
    columns = {name: states for name, states in network.states.items() if name not in hidden}
    if not columns:
        context.fail("--hide names every node. Leave at least one to observe.")
    write_log(beliefstream.simulate(network, count, missing=missing, hide=hidden, seed=seed), columns, out)
    if as_json and str(out) != "-":
        print_json({"cases": count, "out": str(out)})
    elif str(out) != "-":
        say(f"wrote {count:,} simulated cases to {out}")
