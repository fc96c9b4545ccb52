"""The `score` command."""

from contextlib import ExitStack

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.feeding import (
    CloseHeld,
    describe_summary,
    file_source,
    refuse_overwriting,
    require_some,
)
from beliefstream.cli.output import print_json, say
from beliefstream.common.options import StreamRules


def score(
    context: typer.Context,
    net: options.Net,
    cases: options.Cases,
    floor: options.Floor = None,
    blank: options.Blank = None,
    partial: options.Partial = False,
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
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
) -> None:
    """Print the mean log loss of a case log, without learning."""
    refuse_overwriting(context, {"--rejects": rejects}, {"NET": net, "CASES": cases})

    from beliefstream.stream.processor import ModelSpec, Processor

    network = beliefstream.load(net, floor=floor, blank=blank)
    stream = StreamRules(retry_window, hold_for, max_held)
    processor = Processor(
        ModelSpec(network, stream=stream, memory_limit=memory_limit, results=False, frozen=True)
    )
    with ExitStack() as stack:
        log_options = options.log_options(columns, encoding, decimal, sheet, mapping, network.name)
        source = file_source(stack, cases, network, log_options, partial)
        summary = source.run(processor, "scoring", rejects, close_held)
    summary = {"cases": summary.pop("learned")} | summary
    require_some(summary, "cases", source.name, as_json)
    if as_json:
        print_json(summary)
    else:
        say(describe_summary(summary))
