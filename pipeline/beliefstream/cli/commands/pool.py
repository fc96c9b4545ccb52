"""The `pool` command."""

from pathlib import Path
from typing import Annotated

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.feeding import refuse_overwriting
from beliefstream.cli.output import print_json, say
from beliefstream.common.options import Rule


def pool(
    context: typer.Context,
    prior: Annotated[
        Path,
        typer.Argument(metavar="PRIOR", help="The network that they began as.", readable=False),
    ],
    learned: Annotated[
        list[Path], typer.Argument(metavar="LEARNED...", help="The learned files.", readable=False)
    ],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help=options.NETWORK_OUT)],
    rule: Annotated[
        Rule | None,
        options.setting("--rule", "The rule that they learned by.  [default: as their rows show]"),
    ] = None,
    ess: options.Ess = None,
    floor: options.Floor = None,
    blank: options.Blank = None,
    as_json: options.Json = False,
) -> None:
    """Join models that were learned from one prior."""
    refuse_overwriting(context, {"--out": out}, {str(path): path for path in (prior, *learned)})

    from beliefstream.io.networks.formats import write_network
    from beliefstream.model import pooling

    network = pooling.pool(
        beliefstream.load(prior, ess=ess, floor=floor, blank=blank), learned, rule=rule
    )
    write_network(network, out)
    if as_json and str(out) != "-":
        print_json({"model": network.name, "pooled": len(learned), "out": str(out)})
    elif str(out) != "-":
        say(f"pooled {len(learned):,} models of {network.name}. Saved to {out}")
