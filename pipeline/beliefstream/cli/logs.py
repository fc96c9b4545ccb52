"""Commands that read or write a whole case log."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.output import describe_given, print_json, print_table, progress, say, tell
from beliefstream.cli.stored import kafka_store
from beliefstream.errors import BeliefstreamError, CaseError
from beliefstream.options import Rule, StreamRules

if TYPE_CHECKING:
    from beliefstream.formats.log_entry import LogOptions, Payload
    from beliefstream.formats.logs import CaseLog
    from beliefstream.monitoring.monitor import Monitor
    from beliefstream.network.model import Network
    from beliefstream.stream.events import Event
    from beliefstream.stream.processor import Processor

FLOOR_HINT = "The network's zeros are fixed. To let them learn, raise them, as with --floor 0.001"

_REJECTIONS_SHOWN = 5
_MOVES_SHOWN = 10

CloseHeld = Annotated[bool, typer.Option("--close-held", help="At the end, take open cases as they stand.")]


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

    from beliefstream.formats.files import replacing
    from beliefstream.formats.networks import network_writer
    from beliefstream.learning.learner import with_window
    from beliefstream.learning.report import largest_moves
    from beliefstream.monitoring import page
    from beliefstream.monitoring.monitor import Monitor
    from beliefstream.stream.processor import ModelSpec, Processor

    prior = with_window(beliefstream.load(net, ess=ess, floor=floor), window)
    serialize = network_writer(out, like=prior)
    stream = StreamRules(retry_window, hold_for, max_held)
    processor = Processor(ModelSpec(prior, rule, stream=stream, memory_limit=memory_limit))
    with ExitStack() as stack:
        file = stack.enter_context(replacing(out))  # now, so that a bad path shows before the work
        report_file = stack.enter_context(replacing(report)) if report else None
        monitor = Monitor(processor) if report else None
        if cases:
            source = _file_source(stack, cases, prior, options.log_options(columns, encoding, decimal, sheet))
        else:
            store = stack.enter_context(kafka_store(broker, app, kafka_config, model or prior.name))
            source = _Source(f"{app}.cases", _without_rollbacks(store.events(start, stop)))
        summary = source.run(processor, "learning", rejects, close_held, monitor)
        _require_some(summary, "learned", source.name, as_json)
        learned = processor.learner.network
        file.write(serialize(learned))
        if report_file and monitor:
            report_file.write(page.report(monitor))

    moves = largest_moves(prior, learned, _MOVES_SHOWN)
    if as_json:
        moved = [{**new._asdict(), "prior_mean": old.mean, "prior_sigma": old.sigma} for old, new in moves]
        print_json(summary | {"updates": processor.learner.updates._asdict(), "moved_most": moved})
    elif str(out) != "-":
        say(f"{_describe(summary)}. Saved to {out}")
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


def score(
    context: typer.Context,
    net: options.Net,
    cases: options.Cases,
    floor: options.Floor = None,
    rejects: options.Rejects = None,
    columns: options.Columns = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    close_held: CloseHeld = False,
    retry_window: options.RetryWindow = StreamRules.retry_window,
    hold_for: options.HoldFor = options.HOLD_FOR,
    max_held: options.MaxHeld = StreamRules.max_held,
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
) -> None:
    """Print the mean log loss of a case log, without learning."""
    refuse_overwriting(context, {"--rejects": rejects}, {"NET": net, "CASES": cases})

    from beliefstream.stream.processor import ModelSpec, Processor

    network = beliefstream.load(net, floor=floor)
    stream = StreamRules(retry_window, hold_for, max_held)
    processor = Processor(ModelSpec(network, stream=stream, memory_limit=memory_limit, frozen=True))
    with ExitStack() as stack:
        source = _file_source(stack, cases, network, options.log_options(columns, encoding, decimal, sheet))
        summary = source.run(processor, "scoring", rejects, close_held)
    summary = {"cases": summary.pop("learned")} | summary
    _require_some(summary, "cases", source.name, as_json)
    if as_json:
        print_json(summary)
    else:
        say(_describe(summary))


def simulate(
    context: typer.Context,
    net: options.Net,
    count: Annotated[int, typer.Option("-n", metavar="N", min=0, help="How many cases.")],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="CSV, JSON Lines if it ends in .jsonl, or -.")],
    missing: Annotated[
        float, typer.Option("--missing", metavar="P", min=0, max=1, help="The share of values left out.")
    ] = 0.0,
    hide: Annotated[
        list[str] | None, typer.Option("--hide", metavar="A,B", help="Nodes that are never observed.")
    ] = None,
    seed: Annotated[int | None, typer.Option("--seed", metavar="S", min=0, help="Makes the log repeatable.")] = None,
    as_json: options.Json = False,
) -> None:
    """Sample simulated cases from a network."""
    refuse_overwriting(context, {"--out": out}, {"NET": net})

    from beliefstream.formats.logs import write_log
    from beliefstream.formats.networks import read_network

    network = read_network(net)
    groups = ([names] if names in network.index else names.split(",") for names in hide or [])
    hidden = {name.strip() for group in groups for name in group if name.strip()}
    columns = {name: states for name, states in network.states.items() if name not in hidden}
    if not columns:
        context.fail("--hide names every node. Leave at least one to observe.")
    write_log(beliefstream.simulate(network, count, missing=missing, hide=hidden, seed=seed), columns, out)
    if as_json and str(out) != "-":
        print_json({"cases": count, "out": str(out)})
    elif str(out) != "-":
        say(f"wrote {count:,} simulated cases to {out}")


def refuse_overwriting(context: typer.Context, outputs: dict[str, Path | None], others: dict[str, Path | None]) -> None:
    for flag, output in outputs.items():
        for name, other in others.items():
            if output and other and str(output) != "-" and output.resolve() == other.resolve():
                context.fail(f"{flag} would overwrite {name}. Choose another file.")


class _Source:
    def __init__(self, name: str, events: Iterator["Event"], log: "CaseLog | None" = None) -> None:
        self.name, self._events, self._log = name, events, log

    def run(
        self,
        processor: "Processor",
        verb: str,
        rejects: Path | None,
        close_held: bool,
        monitor: "Monitor | None" = None,
    ) -> dict[str, Any]:
        """Feed every event to the processor, report those it rejects, and return its counts."""
        from beliefstream.formats.files import replacing
        from beliefstream.runtime.replay import replay
        from beliefstream.stream.outcomes import DeadLetter, serialize

        log, count, rejected, impossible = self._log, 0, 0, 0
        with ExitStack() as stack:
            file = stack.enter_context(replacing(rejects)) if rejects else None
            report = stack.enter_context(progress(verb, log.share_read if log else lambda: None))
            for outcomes in replay(processor, self._events, close_held, monitor):
                for letter in (outcome for outcome in outcomes if isinstance(outcome, DeadLetter)):
                    if (rejected := rejected + 1) <= _REJECTIONS_SHOWN:
                        place = log.place(letter.position, letter.reason) if log else f"offset {letter.position}"
                        tell(f"rejected: {self.name}: {place}: {letter.reason}")
                    impossible += letter.code == "impossible"
                    if file:
                        letter.position = log.line_of(letter.position) if log else letter.position
                        file.write(serialize(letter).decode() + "\n")
                report(count := count + len(outcomes))
        if rejected > _REJECTIONS_SHOWN:
            where = f"All are in {rejects}" if rejects else "Use --rejects FILE to get them all"
            tell(f"rejected: {rejected - _REJECTIONS_SHOWN:,} more. {where}")
        if impossible:
            tell(f"rejected: {impossible:,} as impossible. {FLOOR_HINT}")
        status = processor.status()
        if status.held:
            tell(f"warning: {status.held:,} cases are still open. Use --close-held to take them as they stand")
        return status.tallies()


def _file_source(stack: ExitStack, cases: Path, network: "Network", log_options: "LogOptions") -> _Source:
    from beliefstream.formats.logs import open_log
    from beliefstream.runtime.replay import events_of

    log = stack.enter_context(open_log(cases, network.states, log_options))
    return _Source(str(cases), events_of(log.entries), log)


def evidence_of(payload: "Payload") -> dict[str, Any] | CaseError:
    from beliefstream.stream.events import decode

    try:
        return decode(payload).evidence
    except CaseError as error:
        return error


def _without_rollbacks(events: Iterator["Event"]) -> Iterator["Event"]:
    from beliefstream.stream.events import Rollback

    for event in events:
        if isinstance(event.payload, Rollback):
            tell(f"warning: ignoring the rollback at offset {event.position}, so the cases it undid count here")
        else:
            yield event


def _require_some(summary: dict[str, Any], key: str, source: str, as_json: bool) -> None:
    if not summary[key]:
        if as_json:
            print_json(summary)
        raise BeliefstreamError(
            f"{source}: no case could be used ({_describe(summary)}). Check that it fits the network"
        )


def _describe(summary: dict[str, Any]) -> str:
    always = ("learned", "cases", "rejected")
    parts = [
        f"{value:,} {key}" for key, value in summary.items() if isinstance(value, int) and (value or key in always)
    ]
    loss = summary["mean_log_loss"]
    return ", ".join(parts + ([] if loss is None else [f"mean log loss {loss:.6f}"]))


COMMANDS = (replay, score, simulate)
