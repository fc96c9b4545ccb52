"""The `explain` command."""

from typing import Annotated

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.one_case import CaseFile, Findings, gather_evidence
from beliefstream.cli.output import print_json, say
from beliefstream.common.options import Rule


def explain(
    net: options.Net,
    target: Annotated[str, typer.Option("--target", metavar="NODE", help="The node to diagnose.")],
    findings: Findings = None,
    case: CaseFile = None,
    top: Annotated[
        int,
        typer.Option(
            "--top", min=1, metavar="N", help="The parameters to list, and the tests to print."
        ),
    ] = 5,
    rule: options.RuleChoice = Rule.AUTO,
    ess: options.Ess = None,
    floor: options.Floor = None,
    blank: options.Blank = None,
    trust: options.Trust = None,
    partial: options.Partial = False,
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
) -> None:
    """Diagnose one case: what it is, why, and what to test next."""
    from beliefstream.cases.batch import CaseBatch
    from beliefstream.cli.diagnosis_text import print_explanation
    from beliefstream.diagnosis.explanation import reported_explanation
    from beliefstream.model.diagnosing import stated_scorer

    network = beliefstream.load(net, ess=ess, floor=floor, blank=blank, trust=trust)
    evidence, partial = gather_evidence(findings or [], case, network.index, partial)
    learner = beliefstream.Learner(network, rule, memory_limit=memory_limit)
    scorer = stated_scorer(network, [target])
    result = reported_explanation(learner, CaseBatch.of([evidence], partial), target, scorer, top)
    if as_json:
        return print_json(result)
    print_explanation(result, evidence, top)
    leading = result["leading_state"]
    if leading and "calibrated" in result:
        chance = result["calibrated"][leading]
        say(f"Calibrated on earlier labels, {target}={leading} has probability {chance:.3f}")
