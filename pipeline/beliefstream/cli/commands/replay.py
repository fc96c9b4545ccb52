"""The `replay` command."""

import shutil
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, TYPE_CHECKING, Annotated

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.feeding import (
    CaseSource,
    CloseHeld,
    file_source,
    refuse_overwriting,
    require_some,
    topic_source,
)
from beliefstream.cli.headings import Heading
from beliefstream.cli.stores import kafka_store
from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.options import Rule, StreamRules

if TYPE_CHECKING:
    from beliefstream.monitoring.monitor import Monitor
    from beliefstream.network.model import Network
    from beliefstream.replay.resuming import ResumeFiles
    from beliefstream.stream.processor import Processor


def replay(
    context: typer.Context,
    net: options.Net,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help=options.NETWORK_OUT)],
    cases: Annotated[
        Path | None, typer.Argument(metavar="[CASES]", help=options.CASES_HELP)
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
    members_out: Annotated[
        Path | None,
        typer.Option(
            "--members-out",
            metavar="DIR",
            help="In a fleet, write each member's network here.",
            rich_help_panel=Heading.FLEET,
        ),
    ] = None,
    jobs: Annotated[
        int, typer.Option("--jobs", min=1, max=256, help="Learn in this many parts, side by side.")
    ] = 1,
    partial: options.Partial = False,
    targets: Annotated[
        list[str] | None,
        typer.Option(
            "--target",
            metavar="NODE",
            help="Score this node's diagnosis.  [default: the file's `targets`]",
        ),
    ] = None,
    calibrate: Annotated[
        bool, typer.Option("--calibrate", help="Save the targets' calibration in the file.")
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with a replay that was cut short.")
    ] = False,
    report: Annotated[
        Path | None,
        typer.Option("--report", metavar="FILE", help="Write the live page's view here, as HTML."),
    ] = None,
    rejects: options.Rejects = None,
    mapping: options.Mappings = None,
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
        str | None,
        typer.Option(
            "--model",
            metavar="NAME",
            help="With --broker: the key to read.",
            rich_help_panel=Heading.KAFKA,
        ),
    ] = None,
    start: Annotated[
        int | None,
        typer.Option(
            "--from-offset", min=0, help="With --broker: start here.", rich_help_panel=Heading.KAFKA
        ),
    ] = None,
    stop: Annotated[
        int | None,
        typer.Option(
            "--to-offset",
            min=0,
            help="With --broker: stop before this.",
            rich_help_panel=Heading.KAFKA,
        ),
    ] = None,
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
) -> None:
    """Learn from a case log, or from a range of the Kafka topic."""
    options.only_one(context, required=True, cases=cases, broker=broker)
    if cases and (model, start, stop) != (None, None, None):
        context.fail("--model, --from-offset and --to-offset go with --broker, not with CASES.")
    if mapping and not cases:
        context.fail(
            "--mapping goes with CASES. The topic that --broker reads holds events that "
            "are mapped already."
        )
    _check_outputs(
        context, net=net, cases=cases, out=out, rejects=rejects, report=report, as_json=as_json
    )

    from beliefstream.cli import fleets
    from beliefstream.cli.replay_summary import print_summary
    from beliefstream.common.files import replacing
    from beliefstream.io.networks.formats import network_writer
    from beliefstream.model.learner import with_window
    from beliefstream.model.loading import with_fleet
    from beliefstream.monitoring.monitor import Monitor
    from beliefstream.replay.interruption import Interruption
    from beliefstream.replay.parallel_replay import ParallelProcessor
    from beliefstream.replay.resuming import ResumeFiles, after_bookmark
    from beliefstream.stream.processor import ModelSpec, Processor

    prior = beliefstream.load(net, ess=ess, floor=floor, blank=blank, trust=trust)
    prior = with_window(prior, window)
    prior = with_fleet(prior, fleet or by is not None, worth)
    if members_out and not prior.fleet:
        context.fail("--members-out needs a fleet. Add --by COLUMN.")
    if members_out:
        fleets.make_folder(members_out)
    serialize = network_writer(out, like=prior)
    spec = ModelSpec(
        prior=prior,
        rule=rule,
        targets=_scored_targets(prior, targets or [], calibrate, has_report=report is not None),
        stream=StreamRules(retry_window, hold_for, max_held, max_conflict),
        memory_limit=memory_limit,
        results=False,
    )

    resume_files = ResumeFiles(out, net.name)
    bookmark = None
    if resume:
        processor, bookmark = resume_files.load(spec, jobs)
    else:
        processor = ParallelProcessor(spec, jobs) if jobs > 1 else Processor(spec)

    with ExitStack() as stack:
        # The outputs are opened first, so that a bad path shows before the work is done.
        network_file = stack.enter_context(replacing(out))
        report_file = stack.enter_context(replacing(report)) if report else None
        rejects_file = stack.enter_context(replacing(rejects)) if rejects else None
        # Dead letters collect here, as they go in the bookmark if the replay is cut short.
        letters = stack.enter_context(TemporaryFile("w+", encoding="utf-8", newline=""))
        monitor = Monitor(processor) if report else None

        if cases:
            by = options.member_column(by, prior.fleet)
            log_options = options.log_options(
                columns, encoding, decimal, sheet, mapping, prior.name, by
            )
            source = file_source(stack, cases, prior, log_options, partial)
        else:
            store = stack.enter_context(kafka_store(broker, app, kafka_config, model or prior.name))
            source = topic_source(f"{app}.cases", store.cases(start, stop), partial)
        if bookmark:
            source.last, source.batches = after_bookmark(
                source.batches, processor.position, bookmark, source.name
            )
            letters.write(bookmark.rejects)

        interruption = stack.enter_context(Interruption().catching())
        try:
            summary = source.run(
                processor,
                verb="learning",
                rejects=letters if rejects else None,
                close_held=close_held,
                monitor=monitor,
                interruption=interruption,
            )
        except BeliefstreamError as error:
            _save_for_resuming(error, processor, source, letters, resume_files)
            raise
        require_some(summary, "learned", source.name, as_json)

        if isinstance(processor, ParallelProcessor):
            processor.gather()
        if members_out:
            fleets.write_members(processor, members_out)
        learned = processor.learner.network
        network_file.write(
            serialize(processor.scorer.with_calibrations(learned, everywhere=calibrate))
        )
        if rejects_file:
            letters.seek(0)
            shutil.copyfileobj(letters, rejects_file)
        if report_file and monitor:
            report_file.write(_report_page(processor, monitor, jobs))

    if resume:
        resume_files.remove()
    print_summary(processor, learned, summary, None if str(out) == "-" else out, as_json)


def _check_outputs(
    context: typer.Context,
    *,
    net: Path,
    cases: Path | None,
    out: Path,
    rejects: Path | None,
    report: Path | None,
    as_json: bool,
) -> None:
    """Fail if an output would overwrite an input or another output. `--out` may replace NET."""
    if str(out) == "-" and as_json:
        context.fail("--out - and --json would both write to standard output.")
    refuse_overwriting(context, {"--out": out, "--rejects": rejects}, {"CASES": cases})
    refuse_overwriting(context, {"--rejects": rejects}, {"NET": net, "--out": out})
    refuse_overwriting(
        context,
        {"--report": report},
        {"NET": net, "CASES": cases, "--out": out, "--rejects": rejects},
    )
    if str(report) == "-":
        context.fail("--report needs a file, not standard output.")


def _scored_targets(
    prior: "Network", targets: list[str], calibrate: bool, has_report: bool
) -> tuple[str, ...]:
    """The nodes whose diagnoses are scored: those of `--target`, or else the file's."""
    from beliefstream.model.evaluating import chosen_targets

    asked = options.node_names(targets, prior.index)
    if asked or calibrate or prior.targets:
        return tuple(chosen_targets(prior, asked))
    if has_report:  # the live page, too, shows the roots when there are no targets
        return tuple(node.name for node in prior.nodes if not node.parents)
    return ()


def _save_for_resuming(
    error: BeliefstreamError,
    processor: "Processor",
    source: CaseSource,
    letters: IO[str],
    resume_files: "ResumeFiles",
) -> None:
    """Save what was learned before the error, if anything, and add to its message how to go on."""
    status = processor.status()
    if not (source.last and (status.counts.learned or status.held)):
        return
    letters.seek(0)
    resume_files.save(processor, source.last, letters.read())
    place = f"{source.place(source.last.position[-1])} of {source.name}"
    message = (
        f"{error}. The {status.counts.learned:,} cases that were learned up to {place} are saved "
        f"in {resume_files.network}, and --out is untouched. To go on from there, run the same "
        "command with --resume"
    )
    error.args = (message,)


def _report_page(processor: "Processor", monitor: "Monitor", jobs: int) -> str:
    """The HTML of `--report`."""
    from beliefstream.monitoring import page

    if processor.spec.prior.fleet or jobs > 1:
        # The monitor has yet to see the ranked members, and what the other parts learned.
        processor.survey()
        monitor.update(processor.status(), ())
    return page.report(monitor)
