"""The `evaluate` command."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

import beliefstream
from beliefstream.cli import feeding, options
from beliefstream.cli.output import print_json
from beliefstream.common.errors import BeliefstreamError, quoted
from beliefstream.common.options import Rule, StreamRules


def evaluate(
    context: typer.Context,
    net: options.Net,
    cases: options.Cases,
    target: Annotated[
        str | None,
        typer.Option(
            "--target", metavar="NODE", help="The label.  [default: the file's one target]"
        ),
    ] = None,
    learn: Annotated[
        bool, typer.Option("--learn", help="Learn each case after it is diagnosed.")
    ] = False,
    report: Annotated[
        Path | None, typer.Option("--report", metavar="FILE", help="Draw the figures, as HTML.")
    ] = None,
    rule: options.RuleChoice = Rule.AUTO,
    ess: options.Ess = None,
    floor: options.Floor = None,
    window: options.Window = None,
    blank: options.Blank = None,
    trust: options.Trust = None,
    by: options.By = None,
    fleet: options.IsFleet = False,
    worth: options.Worth = None,
    partial: options.Partial = False,
    rejects: options.Rejects = None,
    mapping: options.Mappings = None,
    columns: options.Columns = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    close_held: feeding.CloseHeld = False,
    retry_window: options.RetryWindow = StreamRules.retry_window,
    hold_for: options.HoldFor = options.HOLD_FOR,
    max_held: options.MaxHeld = StreamRules.max_held,
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
) -> None:
    """Hide each case's label, diagnose it, and say how good the diagnoses were."""
    feeding.refuse_overwriting(
        context, {"--rejects": rejects, "--report": report}, {"NET": net, "CASES": cases}
    )
    feeding.refuse_overwriting(context, {"--report": report}, {"--rejects": rejects})
    if str(report) == "-":
        context.fail("--report needs a file, not standard output.")

    from beliefstream.cli import fleets
    from beliefstream.cli.evaluation_text import print_evaluation
    from beliefstream.common.files import replacing
    from beliefstream.model.evaluating import chosen_targets
    from beliefstream.model.learner import with_window
    from beliefstream.model.loading import with_fleet
    from beliefstream.stream.processor import ModelSpec, Processor

    prior = beliefstream.load(net, ess=ess, floor=floor, blank=blank, trust=trust)
    prior = with_window(prior, window)
    prior = with_fleet(prior, fleet or by is not None, worth)
    (target,) = chosen_targets(prior, [target] if target else None, single=True)
    stream = StreamRules(retry_window, hold_for, max_held)
    processor = Processor(
        ModelSpec(
            prior=prior,
            rule=rule,
            targets=(target,),
            stream=stream,
            memory_limit=memory_limit,
            frozen=not learn,
            results=False,
            scores_all=True,
        )
    )
    with ExitStack() as stack:
        report_file = stack.enter_context(replacing(report)) if report else None
        by = options.member_column(by, prior.fleet)
        log_options = options.log_options(
            columns, encoding, decimal, sheet, mapping, prior.name, by
        )
        source = feeding.file_source(stack, cases, prior, log_options, partial)
        summary = source.run(processor, "evaluating", rejects, close_held)
        feeding.require_some(summary, "learned", source.name, as_json=False)
        scored = int(processor.scorer.scores[target].card.scored[0])
        if not scored:
            raise BeliefstreamError(
                f"{cases}: no case has a value for {quoted(target)}. Give the cases their labels"
            )
        counts = {
            "unlabelled": summary["learned"] - scored,
            "rejected": summary["rejected"],
            "dropped": summary["dropped"],
        }
        figures = processor.scorer.figures(target) | counts | {"learn": learn}
        if report_file:
            from beliefstream.monitoring import page

            report_file.write(page.evaluation_report(prior.name, figures))
    if as_json:
        print_json(
            figures
            | fleets.as_figures(processor)
            | {"notices": [notice._asdict() for notice in processor.status().notices]}
        )
    else:
        print_evaluation(figures)
        if learn:
            fleets.print_standings(processor)
