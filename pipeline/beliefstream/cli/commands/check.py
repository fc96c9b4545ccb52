"""The `check` command."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.feeding import FLOOR_HINT, is_for_zeros
from beliefstream.cli.output import print_json, print_table, progress, say
from beliefstream.common.errors import BeliefstreamError, listing, quoted
from beliefstream.common.options import format_size

if TYPE_CHECKING:
    from beliefstream.cases.batch import CaseBatch
    from beliefstream.io.logs.log_entry import LogOptions
    from beliefstream.network.model import Network

_SHOWN = 5


def check(
    context: typer.Context,
    net: options.Net,
    cases: Annotated[
        Path | None, typer.Argument(metavar="[CASES]", help=options.CASES_HELP)
    ] = None,
    ess: options.Ess = None,
    floor: options.Floor = None,
    blank: options.Blank = None,
    mapping: options.Mappings = None,
    draft: Annotated[
        Path | None,
        typer.Option(
            "--draft-mapping", metavar="FILE", help="Write a first mapping for CASES, or -."
        ),
    ] = None,
    columns: options.Columns = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
) -> None:
    """Report a network's size and cost, and how a log matches it."""
    if draft and (mapping or as_json or not cases):
        context.fail("--draft-mapping needs CASES, and goes with neither --mapping nor --json.")
    if draft and draft.is_file():
        context.fail(f"--draft-mapping would overwrite {draft}. Choose another file.")

    from beliefstream.inference.compiler import compile_network
    from beliefstream.network.blanks import unfolded

    network = beliefstream.load(net, ess=ess, floor=floor, blank=blank)
    log_options = options.log_options(columns, encoding, decimal, sheet, mapping, network.name)
    if draft and cases:
        from beliefstream.cli.mapping_text import write_draft

        return write_draft(network, cases, log_options, draft)
    if log_options.mapper:
        log_options.mapper.require_nodes(network.states)
    report = _network_figures(network, has_log=cases is not None)
    try:  # what is known is printed even if the rest fails
        compiled = compile_network(unfolded(network), memory_limit)
        report |= {"products_per_case": compiled.products, "memory": compiled.memory}
        if cases:
            report["log"] = _log_figures(network, cases, log_options, memory_limit)
    finally:
        if as_json:
            print_json(report)
        else:
            _print_report(report)
    if cases and not report["log"]["usable"]:
        raise BeliefstreamError(f"{cases}: no case could be used. Check that it fits the network")


def _network_figures(network: "Network", has_log: bool) -> dict[str, Any]:
    """What can be said of a network without compiling it."""
    from beliefstream.evaluation.twins import nodes_with_alike_states
    from beliefstream.learning.rules.gaussian import NARROW
    from beliefstream.network.survey import count_wide_rows, size_of

    wide_rows = Counter[str]()
    for node in network.nodes:
        count = count_wide_rows(node, NARROW)
        if count:
            wide_rows[node.name] = count
    figures = {
        "name": network.name,
        **size_of(network),
        "rows_outside_assumption": wide_rows.total(),
        "nodes_outside_assumption": dict(wide_rows.most_common()),
    }
    if not has_log:  # with a log, only the nodes that it never observes matter
        figures["alike_states"] = nodes_with_alike_states(network, network.nodes)
    return figures


def _log_figures(
    network: "Network", cases: Path, log_options: "LogOptions", memory_limit: int
) -> dict[str, Any]:
    """Pass the log through a processor that learns nothing, and report how well it fits."""
    from beliefstream.io.logs.logs import open_log
    from beliefstream.io.mappings.survey import MappingSurvey
    from beliefstream.network.survey import ValueSurvey
    from beliefstream.replay.runner import replay
    from beliefstream.stream.processor import ModelSpec, Processor

    processor = Processor(ModelSpec(network, memory_limit=memory_limit, frozen=True, results=False))
    values = ValueSurvey(network)
    codes = Counter[str]()
    examples = list[str]()
    needs_floor = False
    mapper = log_options.mapper
    if mapper:
        mapper.survey = MappingSurvey(mapper.streams)
    with (
        open_log(cases, network.states, log_options) as log,
        progress("checking", log.share_read) as report,
    ):

        def surveyed(batch: "CaseBatch") -> "CaseBatch":
            for evidence in batch.without_errors().findings:
                values.add(evidence)
            return batch

        for outcomes in replay(processor, map(surveyed, log.batches()), close_held=True):
            for letter in outcomes.dead_letters:
                codes[letter.code] += 1
                needs_floor |= is_for_zeros(letter)
                if len(examples) < _SHOWN:
                    examples.append(f"{log.place(letter.position, letter.reason)}: {letter.reason}")
            report(processor.counts.learned + processor.counts.rejected)
    columns = {node: name for node, (_, name) in log.layout.columns.items()}
    mapped = {}
    if mapper and mapper.survey:
        skipped = dict(log.layout.skipped)
        mapped["mapping"] = mapper.survey.report(log.layout.unit) | {"skipped": skipped}
    return mapped | {
        "usable": processor.counts.learned,
        "rejected": codes.total(),
        "dropped": processor.counts.dropped,
        "needs_floor": needs_floor,
        "notices": [notice._asdict() for notice in processor.status().notices],
        "rejected_by_code": dict(codes),
        "first_rejections": examples,
        "ignored_columns": log.layout.ignored,
        "nodes": {
            node: {"column": columns.get(node), **figures}
            for node, figures in values.report().items()
        },
    }


def _print_report(report: dict[str, Any]) -> None:
    say(
        f"{report['name']}: {report['nodes']:,} nodes, {report['arcs']:,} arcs, "
        f"{report['gates']:,} gates"
    )
    say(f"parameters: {report['free_parameters']:,} can learn, in {report['rows']:,} rows")
    if report["zeros"]:
        say(f"zeros: {report['zeros']:,} are fixed. --floor P lets them learn")
    if "memory" in report:
        say(
            f"cost per case: at most {report['products_per_case']:,} products, "
            f"in {format_size(report['memory'])}"
        )
    say(
        "rows outside the paper's assumption σ ≪ min(μ, 1−μ): "
        f"{report['rows_outside_assumption']:,}"
    )
    if report["rows_outside_assumption"]:
        say(f"  in {listing(report['nodes_outside_assumption'], _SHOWN)}")
        say(
            "  The default rule, auto, is made for such rows. --rule gaussian can go astray on them"
        )
    if report.get("alike_states"):
        say(f"states that no child tells apart: in {listing(report['alike_states'], _SHOWN)}")
        say(
            "  They stay alike unless cases observe the node. Make the children's rows differ, "
            "or use `fit`"
        )
    if "log" in report:
        _print_log(report["log"])


def _print_log(log: dict[str, Any]) -> None:
    if "mapping" in log:
        from beliefstream.cli.mapping_text import print_mapping

        print_mapping(log["mapping"])
    say()
    reasons = ", ".join(f"{count:,} {code}" for code, count in log["rejected_by_code"].items())
    say(
        f"cases: {log['usable']:,} usable, {log['rejected']:,} rejected"
        + (f" ({reasons})" if reasons else "")
    )
    for example in log["first_rejections"]:
        say(f"  {example}")
    if log["needs_floor"]:
        say(f"  {FLOOR_HINT}")
    if log["dropped"]:
        say(
            f"retries: {log['dropped']:,} repeat the id and findings of an earlier case, "
            "and would be dropped"
        )
    for notice in log["notices"]:
        say(f"warning: {notice['message']}")
    if log["ignored_columns"]:
        say(f"columns that match no node: {listing(log['ignored_columns'])}")
    _print_nodes(log["nodes"])


def _print_nodes(nodes: dict[str, Any]) -> None:
    """Print which nodes the log has, and how their values were read."""
    present = {
        node: figures
        for node, figures in nodes.items()
        if figures["column"] or figures["observed"] or figures["unmatched"]
    }
    absent = [node for node in nodes if node not in present]
    if absent:
        say(f"nodes that the log lacks: {listing(absent)}")
    say()
    rows = [
        (node, figures["column"] or "-", f"{figures['observed']:,}", f"{figures['unmatched']:,}")
        for node, figures in present.items()
    ]
    print_table(("node", "column", "observed", "unmatched"), rows, numbers=2)
    for node, figures in present.items():
        unmatched = [
            f"{quoted(text)} ({count:,})" for text, count in figures["unmatched_values"].items()
        ]
        readings = [
            f"{quoted(text)} as {quoted(state) if state else 'missing'}"
            for text, state in figures["read_as"].items()
        ]
        unseen = [quoted(state) for state in figures["unseen_states"]]
        _print_some(f"{node}: no state matches", unmatched)
        _print_some(f"{node}: reads", readings)
        _print_some(f"{node}: no case has", unseen)


def _print_some(remark: str, items: list[str]) -> None:
    """Print the remark with the first few items, if there are any."""
    if items:
        more = ", ..." if len(items) > _SHOWN else ""
        say(f"{remark} {', '.join(items[:_SHOWN])}{more}")
