"""The `replay` command."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.feeding import (
    CloseHeld,
    EventSource,
    describe_summary,
    file_source,
    refuse_overwriting,
    require_some,
    without_rollbacks,
)
from beliefstream.cli.output import describe_given, print_json, print_table, say, tell
from beliefstream.cli.stores import kafka_store
from beliefstream.options import Rule, StreamRules

_MOVES_SHOWN = 10


def replay(
    context: typer.Context,
    net: options.Net,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help=options.NETWORK_OUT)],
    cases: Annotated[Path | None, typer.Argument(metavar="[CASES]", help=options.CASES_HELP)] = None,
    rule: options.RuleChoice = Rule.AUTO,
    ess: options.Ess = None,
    floor: options.Floor = None,
    window: options.Window = None,
    report: Annotated[
        Path | None, typer.Option("--report", metavar="FILE", help="Write the live page's view here, as HTML.")
    ] = None,
    rejects: options.Rejects = None,
    columns: options.Columns = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    close_held: CloseHeld = False,
    retry_window: options.RetryWindow = StreamRules.retry_window,
    hold_for: options.HoldFor = options.HOLD_FOR,
    max_held: options.MaxHeld = StreamRules.max_held,
    max_conflict: options.MaxConflict = None,
    broker: options.Broker = None,
    app: options.App = options.DEFAULT_APP,
    kafka_config: options.KafkaConfig = None,
    model: Annotated[
        str | None, typer.Option("--model", metavar="NAME", help="With --broker: the key to read.")
    ] = None,
    start: Annotated[int | None, typer.Option("--from-offset", min=0, help="With --broker: start here.")] = None,
    stop: Annotated[int | None, typer.Option("--to-offset", min=0, help="With --broker: stop before this.")] = None,
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
) -> None:
    """Learn from a case log, or from a range of the Kafka topic."""
    options.only_one(context, required=True, cases=cases, broker=broker)
    if cases and (model, start, stop) != (None, None, None):
        context.fail("--model, --from-offset and --to-offset go with --broker, not with CASES.")
    if str(out) == "-" and as_json:
        context.fail("--out - and --json would both write to standard output.")
    refuse_overwriting(context, {"--out": out, "--rejects": rejects}, {"CASES": cases})
    refuse_overwriting(context, {"--rejects": rejects}, {"NET": net, "--out": out})
    refuse_overwriting(context, {"--report": report}, {"NET": net, "CASES": cases, "--out": out, "--rejects": rejects})
    if str(report) == "-":
        context.fail("--report needs a file, not standard output.")

    from beliefstream.files import replacing
    from beliefstream.learning.learner import with_window
    from beliefstream.learning.report import largest_moves
    from beliefstream.monitoring import page
    from beliefstream.monitoring.monitor import Monitor
    from beliefstream.network_files.formats import network_writer
    from beliefstream.stream.processor import ModelSpec, Processor

    prior = with_window(beliefstream.load(net, ess=ess, floor=floor), window)
    serialize = network_writer(out, like=prior)
    stream = StreamRules(retry_window, hold_for, max_held, max_conflict)
    processor = Processor(ModelSpec(prior, rule, stream=stream, memory_limit=memory_limit, results=False))
    with ExitStack() as stack:
        file = stack.enter_context(replacing(out))  # now, so that a bad path shows before the work
        report_file = stack.enter_context(replacing(report)) if report else None
        monitor = Monitor(processor) if report else None
        if cases:
            source = file_source(stack, cases, prior, options.log_options(columns, encoding, decimal, sheet))
        else:
            store = stack.enter_context(kafka_store(broker, app, kafka_config, model or prior.name))
            source = EventSource(f"{app}.cases", without_rollbacks(store.events(start, stop)))
        summary = source.run(processor, "learning", rejects, close_held, monitor)
        require_some(summary, "learned", source.name, as_json)
        learned = processor.learner.network
        file.write(serialize(learned))
        if report_file and monitor:
            report_file.write(page.report(monitor))

    moves = largest_moves(prior, learned, _MOVES_SHOWN)
    if as_json:
        moved = [{**new._asdict(), "prior_mean": old.mean, "prior_sigma": old.sigma} for old, new in moves]
        print_json(summary | {"updates": processor.learner.updates._asdict(), "moved_most": moved})
    elif str(out) != "-":
        say(f"{describe_summary(summary)}. Saved to {out}")
        say()
        rows = [
            (
                new.node,
                describe_given(new.given),
                new.state,
                *(f"{it.mean:.4f} ± {it.sigma:.4f}" for it in (old, new)),
            )
            for old, new in moves
        ]
        print_table(("moved most", "given", "state", "prior", "learned"), rows, numbers=2)
    if skipped := processor.learner.updates.skipped:
        remedy = (
            "Use --rule auto, which is made for wide σs"
            if rule == Rule.GAUSSIAN
            else "Check the rows with extreme means"
        )
        tell(f"warning: {skipped:,} row updates were skipped, as they would have left the valid range. {remedy}")
