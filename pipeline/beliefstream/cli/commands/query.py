"""The `query` command."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.one_case import CaseFile, Findings, gather_evidence, states_typed
from beliefstream.cli.output import print_json, print_table, say

if TYPE_CHECKING:
    from beliefstream.inference.questions.answers import Explanations
    from beliefstream.model.learner import Prediction

_DO_HELP = "Set a node, which says nothing of its causes. The findings are those seen afterwards."
_MOST_PROBABLE_HELP = (
    "Print the K likeliest combinations of the targets' states, by default of all nodes'."
)


def query(
    context: typer.Context,
    net: options.Net,
    findings: Findings = None,
    case: CaseFile = None,
    targets: Annotated[
        list[str] | None, typer.Option("--target", metavar="NODE", help="Show only these nodes.")
    ] = None,
    joint: Annotated[
        bool, typer.Option("--joint", help="Print the joint posterior of the targets.")
    ] = False,
    most_probable: Annotated[
        int | None, typer.Option("--most-probable", metavar="K", min=1, help=_MOST_PROBABLE_HELP)
    ] = None,
    do: Annotated[
        list[str] | None, typer.Option("--do", metavar="NODE=STATE", help=_DO_HELP)
    ] = None,
    floor: options.Floor = None,
    blank: options.Blank = None,
    partial: options.Partial = False,
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
) -> None:
    """Print the posteriors of one case, their joint, or its most probable explanations."""
    if joint and most_probable:
        context.fail("Give only one of --joint or --most-probable.")
    if joint and not targets:
        context.fail("Give --joint its --target nodes.")

    from beliefstream.cases.batch import CaseBatch
    from beliefstream.inference.questions import answers
    from beliefstream.model.diagnosing import stated_scorer
    from beliefstream.model.learner import reported

    network = beliefstream.load(net, floor=floor, blank=blank)
    evidence, partial = gather_evidence(findings or [], case, network.index, partial)
    learner = beliefstream.Learner(network, memory_limit=memory_limit)
    interventions = states_typed(do or [], network.index, "--do")
    if targets:
        targets = list(dict.fromkeys(options.node_names(targets, network.index) or targets))
    if joint and targets:
        table = learner.joint(evidence, targets, partial=partial, do=interventions)
        found = answers.named(targets, table)
        return print_json({"joint": answers.as_json(found)}) if as_json else _print_joint(found)
    if most_probable:
        found = learner.most_probable(
            evidence, targets, most_probable, partial=partial, do=interventions
        )
        if as_json:
            return print_json({"explanations": answers.as_json(found)})
        return _print_explanations(found)

    scorer = stated_scorer(network, targets or list(network.index))
    batch = CaseBatch.of([evidence], partial)
    prediction, calibrated = reported(learner, batch, targets, scorer, interventions)
    if as_json:
        return print_json(prediction._asdict() | ({"calibrated": calibrated} if calibrated else {}))
    _print_posteriors(prediction, calibrated)


def _print_joint(table: "Explanations") -> None:
    print_table(
        (*table[0][0], "posterior"),
        ((*states.values(), _chance(p)) for states, p in table),
        numbers=1,
    )


def _print_explanations(found: "Explanations") -> None:
    """Print a column for each explanation, with a dot where it agrees with the best one."""
    (best, _), *others = found
    rows = [
        (node, state, *("·" if other[node] == state else other[node] for other, _ in others))
        for node, state in best.items()
    ]
    ranks = (f"#{rank}" for rank in range(1, len(found) + 1))
    print_table(
        ("node", *ranks), [*rows, ("posterior", *(_chance(p) for _, p in found))], numbers=0
    )


def _print_posteriors(
    prediction: "Prediction", calibrated: Mapping[str, Mapping[str, float]]
) -> None:
    header = ["node", "state", "posterior"]
    if calibrated:
        header.append("calibrated")
    rows = []
    for node, posterior in prediction.posteriors.items():
        for position, (state, p) in enumerate(posterior.items()):
            row = [node if position == 0 else "", state, _chance(p)]
            if calibrated:
                row.append(_chance(calibrated[node][state]) if node in calibrated else "")
            rows.append(row)
    print_table(header, rows, numbers=len(header) - 2)
    say(f"log-likelihood {prediction.log_likelihood:z.6f}")


def _chance(p: float) -> str:
    return f"{p:.6g}" if 0 < p < 1e-4 else f"{p:.6f}"
