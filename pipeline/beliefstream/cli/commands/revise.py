"""The `revise` command."""

from pathlib import Path
from typing import Annotated

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.feeding import refuse_overwriting
from beliefstream.cli.output import print_json, say, tell
from beliefstream.common.options import Rule


def revise(
    context: typer.Context,
    old: Annotated[
        Path,
        typer.Argument(metavar="OLD_PRIOR", help="The network that it began as.", readable=False),
    ],
    learned: Annotated[
        Path, typer.Argument(metavar="LEARNED", help="The learned file.", readable=False)
    ],
    new: Annotated[
        Path, typer.Argument(metavar="NEW_PRIOR", help="The corrected network.", readable=False)
    ],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help=options.NETWORK_OUT)],
    rule: Annotated[Rule, options.setting("--rule", "The rule that it learned by.")] = Rule.AUTO,
    ess: options.Ess = None,
    floor: options.Floor = None,
    blank: options.Blank = None,
    trust: options.Trust = None,
    as_json: options.Json = False,
) -> None:
    """Move a learned model to a corrected prior, and keep its cases."""
    refuse_overwriting(context, {"--out": out}, {"OLD_PRIOR": old, "NEW_PRIOR": new})

    from beliefstream.io.networks.formats import write_network
    from beliefstream.learning.prior.revising import describe
    from beliefstream.model import pooling

    before, after = (
        beliefstream.load(path, ess=ess, floor=floor, blank=blank, trust=trust)
        for path in (old, new)
    )
    network, notes = pooling.revise(before, learned, after, rule=rule)
    write_network(network, out)
    for note in describe(notes):
        tell(f"warning: {note}")
    if as_json and str(out) != "-":
        print_json({"model": network.name, "notes": notes, "out": str(out)})
    elif str(out) != "-":
        kept = "its cases, but for the warnings above" if notes else "all of its cases"
        say(f"moved {network.name} to the new prior, with {kept}. Saved to {out}")
