"""The `query` command."""

from typing import Annotated

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.one_case import CaseFile, Findings, gather_evidence
from beliefstream.cli.output import print_json, print_table, say


def query(
    net: options.Net,
    findings: Findings = None,
    case: CaseFile = None,
    targets: Annotated[
        list[str] | None, typer.Option("--target", metavar="NODE", help="Show only these nodes.")
    ] = None,
    floor: options.Floor = None,
    blank: options.Blank = None,
    partial: options.Partial = False,
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
) -> None:
    """Print the posteriors of one case."""
    from beliefstream.evaluation.calibration import stated_calibration

    network = beliefstream.load(net, floor=floor, blank=blank)
    evidence = gather_evidence(findings or [], case, network.index, partial)
    prediction = beliefstream.Learner(network, memory_limit=memory_limit).query(evidence, targets)
    adjusted = stated_calibration(network, prediction.posteriors)
    if as_json:
        return print_json(prediction._asdict() | ({"calibrated": adjusted} if adjusted else {}))
    rows = [
        (
            node if position == 0 else "",
            state,
            _chance(p),
            *[_chance(adjusted[node][state]) if node in adjusted else ""] * bool(adjusted),
        )
        for node, posterior in prediction.posteriors.items()
        for position, (state, p) in enumerate(posterior.items())
    ]
    print_table(("node", "state", "posterior", *["calibrated"] * bool(adjusted)), rows, numbers=1 + bool(adjusted))
    say(f"log-likelihood {prediction.log_likelihood:z.6f}")


def _chance(p: float) -> str:
    return f"{p:.6g}" if 0 < p < 1e-4 else f"{p:.6f}"
