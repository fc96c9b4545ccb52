"""The `init` command."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from beliefstream.cli import options
from beliefstream.cli.feeding import evidence_of, refuse_overwriting
from beliefstream.cli.output import report_written, tell
from beliefstream.errors import BeliefstreamError

if TYPE_CHECKING:
    from beliefstream.case_logs.logs import CaseLog

_STARTER_COMMENT = """\
# A naive Bayes network to start from. Its rows are uniform, so `replay` can learn them from the same log.
# Put in what you know: arcs, gates, probabilities like "10±2%", and better names and ends for the intervals.
"""


def init(
    context: typer.Context,
    cases: options.Cases,
    target: Annotated[str, typer.Option("--target", metavar="NODE", help="The column to predict.")],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help=options.NETWORK_OUT)] = Path("-"),
    bins: Annotated[int, typer.Option("--bins", min=2, max=100, help="Intervals for a numeric column.")] = 4,
    columns: options.Columns = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    as_json: options.Json = False,
) -> None:
    """Write a naive Bayes network to start from, with a node for each column of a log."""
    refuse_overwriting(context, {"--out": out}, {"CASES": cases})

    from beliefstream.case_logs.logs import open_log
    from beliefstream.drafting.starter import naive_bayes
    from beliefstream.files import replacing, stem
    from beliefstream.network_files import native
    from beliefstream.network_files.document import parse_json
    from beliefstream.network_files.formats import network_writer

    serialize = network_writer(out)
    name = next((stem(path) for path in (out, cases) if str(path) != "-"), "cases")
    with open_log(cases, None, options.log_options(columns, encoding, decimal, sheet)) as log:
        document = naive_bayes(_findings(log, cases), log.layout.declared, name, target, bins)
    # In the native format the numbers stay bare, so that they are easy to edit and --ess applies to them.
    network = native.from_document(parse_json(text := native.dump_json(document)), name, None)
    if serialize is native.to_yaml and not (as_json and str(out) == "-"):
        text = _STARTER_COMMENT + native.dump_yaml(document)
    elif serialize not in (native.to_yaml, native.to_json):
        text = serialize(network)
    with replacing(out) as file:
        file.write(text)
    report_written(name, len(network.nodes), out, as_json)


def _findings(log: "CaseLog", path: Path) -> Iterator[dict[str, Any]]:
    readable = unreadable = 0
    for position, payload in log.entries:
        if isinstance(evidence := evidence_of(payload), dict):
            readable += 1
            yield evidence
        elif (unreadable := unreadable + 1) == 1:
            tell(f"warning: leaving out what cannot be read, first at {path}: {log.place(position)}: {evidence}")
    if not readable:
        raise BeliefstreamError(f"{path}: it holds no case that could be read. Check the path")
