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
