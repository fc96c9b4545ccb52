"""The `trace` command."""

from typing import Annotated

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.headings import Heading
from beliefstream.cli.one_case import CaseFile, Findings, gather_evidence
from beliefstream.cli.output import print_json
from beliefstream.common.options import Rule
from beliefstream.inference.pearl import DEFAULT_MAX_ENTRIES


def trace(
    net: options.Net,
    findings: Findings = None,
    case: CaseFile = None,
    nodes: Annotated[
        list[str] | None, typer.Option("--node", metavar="NODE", help="Show only these families.")
    ] = None,
    rule: options.RuleChoice = Rule.AUTO,
    ess: options.Ess = None,
    floor: options.Floor = None,
    blank: options.Blank = None,
    trust: options.Trust = None,
    partial: options.Partial = False,
    max_entries: Annotated[
        int,
        options.setting(
            "--max-entries",
            "Refuse a cutset whose messages need more.",
            min=1,
            metavar="N",
            heading=Heading.LIMITS,
        ),
    ] = DEFAULT_MAX_ENTRIES,
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
) -> None:
    """Print each family's π, λ and Δ for one case, with the paper's equations."""
    from beliefstream.cli.diagnosis_text import print_trace
    from beliefstream.diagnosis import tracing

    network = beliefstream.load(net, ess=ess, floor=floor, blank=blank, trust=trust)
    evidence, partial = gather_evidence(findings or [], case, network.index, partial)
    result = tracing.trace(
        network,
        evidence,
        rule,
        nodes=nodes,
        max_entries=max_entries,
        memory_limit=memory_limit,
        partial=partial,
    )
    if as_json:
        return print_json(result)
    print_trace(result, network.states)
