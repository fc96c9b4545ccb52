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


def _two_chances(text: str) -> tuple[float, float]:
    try:
        abnormal, normal = map(float, text.split(","))
    except ValueError:
        raise typer.BadParameter(
            "Give two probabilities, like 0.8,0.1", param_hint="--recorded"
        ) from None
    return abnormal, normal


def simulate(
    context: typer.Context,
    net: options.Net,
    count: Annotated[int, typer.Option("-n", metavar="N", min=0, help="How many cases.")],
    out: Annotated[
        Path,
        typer.Option("--out", metavar="FILE", help="CSV, JSON Lines if it ends in .jsonl, or -."),
    ],
    missing: Annotated[
        float,
        typer.Option("--missing", metavar="P", min=0, max=1, help="The share of values left out."),
    ] = 0.0,
    hide: Annotated[
        list[str] | None,
        typer.Option("--hide", metavar="A,B", help="Nodes that are never observed."),
    ] = None,
    recorded: Annotated[
        str | None,
        typer.Option(
            "--recorded",
            metavar="P,Q",
            help="Write down a leaf's abnormal states with chance P, and its commonest with chance Q.",
        ),
    ] = None,
    seed: Annotated[
        int | None, typer.Option("--seed", metavar="S", min=0, help="Makes the log repeatable.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Sample simulated cases from a network."""
    refuse_overwriting(context, {"--out": out}, {"NET": net})

    from beliefstream.io.logs.logs import write_log
    from beliefstream.io.networks.formats import read_network

    network = read_network(net)
    hidden = set(options.node_names(hide or [], network.index))
    columns = {name: states for name, states in network.states.items() if name not in hidden}
    if not columns:
        context.fail("--hide names every node. Leave at least one to observe.")
    chances = None if recorded is None else _two_chances(recorded)
    cases = beliefstream.simulate(
        network, count, missing=missing, hide=hidden, seed=seed, recorded=chances
    )
    write_log(cases, columns, out)
    if as_json and str(out) != "-":
        print_json({"cases": count, "out": str(out)})
    elif str(out) != "-":
        say(f"wrote {count:,} simulated cases to {out}")
