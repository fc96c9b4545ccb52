"""The `convert` command."""

from pathlib import Path
from typing import Annotated

import typer

from beliefstream.cli import options
from beliefstream.cli.feeding import refuse_overwriting
from beliefstream.cli.output import report_written


def convert(
    context: typer.Context,
    net: options.Net,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="The same as --out.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help=options.NETWORK_OUT)
    ] = None,
    ess: options.Ess = None,
    floor: options.Floor = None,
    blank: options.Blank = None,
    trust: options.Trust = None,
    as_json: options.Json = False,
) -> None:
    """Write a network in another format."""
    target = file or out
    if target is None or (file and out):
        context.fail("Give the file to write once, as FILE or with --out.")
    refuse_overwriting(context, {"--out": target}, {"NET": net})

    from beliefstream.io.networks.formats import read_network, write_network
    from beliefstream.model.loading import with_trust
    from beliefstream.network.blanks import with_blanks

    network = with_trust(with_blanks(read_network(net, ess, floor), blank), trust)
    write_network(network, target)
    report_written(network.name, len(network.nodes), target, as_json)
