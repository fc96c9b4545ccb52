"""The `suggest` command."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import beliefstream
from beliefstream.cli import feeding, options
from beliefstream.cli.output import print_json, say, tell
from beliefstream.common.options import Rule, StreamRules
from beliefstream.drafting.choices import DIRECTION, LEAST_GAIN, MOST_ARCS

if TYPE_CHECKING:
    from beliefstream.drafting.suggesting import Arc

_OUT_HELP = (
    "Write NET with the arcs added, and nothing learned: .yaml, .json, .xdsl, .pgmx, .net or .bif."
)
_SAMPLE_HELP = (
    "Try the arcs on at most this many cases.  [default: 20,000, or fewer for a large network]"
)


def suggest(
    context: typer.Context,
    net: options.Net,
    cases: options.Cases,
    out: Annotated[Path | None, typer.Option("--out", metavar="FILE", help=_OUT_HELP)] = None,
    most: Annotated[
        int, typer.Option("--arcs", min=1, metavar="N", help="Stop at this many arcs.")
    ] = MOST_ARCS,
    least_gain: Annotated[
        float,
        typer.Option(
            "--least-gain", metavar="NATS", help="What an arc must take off the total log loss."
        ),
    ] = LEAST_GAIN,
    sample: Annotated[
        int | None, typer.Option("--sample", min=1, metavar="CASES", help=_SAMPLE_HELP)
    ] = None,
    rule: options.RuleChoice = Rule.AUTO,
    ess: options.Ess = None,
    floor: options.Floor = None,
    blank: options.Blank = None,
    trust: options.Trust = None,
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
    """Name the arcs, and the causes of gates, that a case log calls for. NET should not have learned that log."""
    feeding.refuse_overwriting(
        context, {"--rejects": rejects}, {"NET": net, "CASES": cases, "--out": out}
    )
    feeding.refuse_overwriting(context, {"--out": out}, {"CASES": cases})
    if str(out) == "-":
        context.fail("The arcs are printed on standard output. Give --out a file.")
    if not 0 < least_gain < math.inf:
        context.fail(f"--least-gain is {least_gain:g}. Give a finite number above 0.")

    from beliefstream.cases.batch import CaseBatch
    from beliefstream.common.files import replacing
    from beliefstream.drafting.sample import Sample
    from beliefstream.drafting.suggesting import Search, sample_size
    from beliefstream.io.networks.formats import network_writer
    from beliefstream.stream.processor import ModelSpec, Processor

    prior = beliefstream.load(net, ess=ess, floor=floor, blank=blank, trust=trust)
    stream = StreamRules(retry_window, hold_for, max_held)
    processor = Processor(
        ModelSpec(prior, rule, stream=stream, memory_limit=memory_limit, results=False)
    )
    drawn = Sample(sample or sample_size(processor.engine))

    def keep(learned: CaseBatch, _: int) -> None:
        for case in learned.events():
            drawn.add(case)

    processor.on_learned = keep
    with ExitStack() as stack:
        # A file that cannot be written is refused before the work.
        serialize = network_writer(out, prior) if out else None
        file = stack.enter_context(replacing(out)) if out else None
        log_options = options.log_options(columns, encoding, decimal, sheet, mapping, prior.name)
        source = feeding.file_source(stack, cases, prior, log_options, partial)
        summary = source.run(processor, "reading", rejects, close_held)
        feeding.require_some(summary, "learned", source.name, as_json=False)
        tried = CaseBatch.of_events(drawn.in_order())
        tell(
            f"{feeding.describe_summary(summary)}. "
            f"Trying arcs on {len(tried):,} of {drawn.seen:,} cases"
        )
        found = Search(prior, tried, rule, memory_limit).run(
            most, least_gain, None if as_json else _print_arc
        )
        if file and serialize:
            file.write(serialize(found.network))

    if found.too_large:
        pairs = ", ".join(f"{parent} -> {child}" for parent, child in found.too_large[:5])
        tell(
            f"warning: {len(found.too_large)} arcs were too large to try, like {pairs}. "
            "See --memory-limit"
        )
    if len(found.arcs) == most:
        tell(f"stopped at {most} arcs, and there may be more. See --arcs")
    if as_json:
        arcs = [arc._asdict() for arc in found.arcs]
        too_large = [{"parent": parent, "child": child} for parent, child in found.too_large]
        report = {"arcs": arcs, "cases": found.cases, "too_large": too_large, "note": DIRECTION}
        return print_json(report | {"out": out and str(out)})
    say(f"{DIRECTION}." if found.arcs else f"No arc that was tried gains {least_gain:g} nats.")
    if out:
        say(f"Saved to {out}, for `replay` to learn.")
    elif found.arcs:
        say("Nothing was changed. --out FILE writes them in.")


def _print_arc(arc: "Arc") -> None:
    remark = " (a cause of the gate)" if arc.is_cause else ""
    say(f"{arc.parent} -> {arc.child}{remark}: gains {arc.gain:,.1f} nats")
    say(f"  {arc.example}")
