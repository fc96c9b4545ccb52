"""Commands that read a network and change nothing."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.output import describe_given, print_json, print_table, say
from beliefstream.errors import CaseError, quoted
from beliefstream.options import MAX_EVENT_BYTES

Findings = Annotated[
    list[str] | None,
    typer.Option("--evidence", "-e", metavar="NODE=STATE", help="A finding. Repeat it for more."),
]
CaseFile = Annotated[Path | None, typer.Option("--case", metavar="FILE", help="A case event in JSON, or -.")]


def query(
    net: options.Net,
    findings: Findings = None,
    case: CaseFile = None,
    targets: Annotated[
        list[str] | None, typer.Option("--target", metavar="NODE", help="Show only these nodes.")
    ] = None,
    floor: options.Floor = None,
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
) -> None:
    """Print the posteriors of one case."""
    network = beliefstream.load(net, floor=floor)
    evidence = gather_evidence(findings or [], case, network.index)
    prediction = beliefstream.Learner(network, memory_limit=memory_limit).query(evidence, targets)
    if as_json:
        return print_json(prediction._asdict())
    rows = [
        (node if position == 0 else "", state, f"{p:.6g}" if 0 < p < 1e-4 else f"{p:.6f}")
        for node, posterior in prediction.posteriors.items()
        for position, (state, p) in enumerate(posterior.items())
    ]
    print_table(("node", "state", "posterior"), rows, numbers=1)
    say(f"log-likelihood {prediction.log_likelihood:z.6f}")


def params(
    net: options.Net, ess: options.Ess = None, floor: options.Floor = None, as_json: options.Json = False
) -> None:
    """Print the mean and σ of every state of every row."""
    parameters = beliefstream.parameters(beliefstream.load(net, ess=ess, floor=floor))
    if as_json:
        return print_json([parameter._asdict() for parameter in parameters])
    rows = [(it.node, describe_given(it.given), it.state, f"{it.mean:.6g}", f"{it.sigma:.3g}") for it in parameters]
    print_table(("node", "given", "state", "mean", "σ"), rows, numbers=2)


def gather_evidence(findings: Sequence[str], case: Path | None, nodes: Collection[str]) -> dict[str, Any]:
    """The findings of the case file, overruled by those that were typed."""
    evidence = _read_case(case) if case else {}
    typed: dict[str, str] = {}
    for finding in findings:
        # Both a node and a state may have `=` in its name.
        cuts = [position for position, character in enumerate(finding) if character == "="]
        if not cuts:
            raise typer.BadParameter(f"{quoted(finding)} has no `=`. Write it as NODE=STATE", param_hint="-e")
        cut = next((cut for cut in cuts if finding[:cut] in nodes), cuts[0])
        if typed.setdefault(finding[:cut], finding[cut + 1 :]) != finding[cut + 1 :]:
            raise typer.BadParameter(f"{quoted(finding[:cut])} is given two states. Keep one", param_hint="-e")
    return evidence | typed


def _read_case(path: Path) -> dict[str, Any]:
    from beliefstream.files import read_text
    from beliefstream.stream.events import decode

    try:
        return decode(read_text(path, MAX_EVENT_BYTES).encode()).evidence
    except CaseError as error:
        raise CaseError(f"{path}: {error}", error.code) from None


COMMANDS = (query, params)
