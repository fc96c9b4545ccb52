"""The `init` command."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from beliefstream.cli import options
from beliefstream.cli.feeding import refuse_overwriting
from beliefstream.cli.headings import Heading
from beliefstream.cli.output import print_json, printable, report_written, tell
from beliefstream.common.errors import listing
from beliefstream.drafting.choices import DIRECTION, Treatment

if TYPE_CHECKING:
    from beliefstream.drafting.starter import Draft

_STARTER_COMMENT = """\
# A network to start from. Its rows are all alike, so `replay` can learn them from the same log.
# Put in what you know: arcs, gates, probabilities like "10±2%", and better names and ends for the intervals.
"""
_BLANK_HELP = (
    "How to treat blanks. 'unknown' also leaves out ticks.  [default: what diagnoses the log best]"
)


def init(
    context: typer.Context,
    cases: options.Cases,
    target: Annotated[str, typer.Option("--target", metavar="NODE", help="The column to predict.")],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help=options.NETWORK_OUT)] = Path(
        "-"
    ),
    bins: Annotated[
        int, typer.Option("--bins", min=2, max=100, help="Intervals for a numeric column.")
    ] = 4,
    blank: Annotated[
        Treatment | None, typer.Option("--blank", help=_BLANK_HELP, rich_help_panel=Heading.MODEL)
    ] = None,
    arcs: Annotated[
        int, typer.Option("--arcs", min=0, metavar="N", help="Add up to N arcs, as `suggest` does.")
    ] = 0,
    mapping: options.Mappings = None,
    columns: options.Columns = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    as_json: options.Json = False,
) -> None:
    """Write a naive Bayes network to start from, with a node for each column of a log."""
    refuse_overwriting(context, {"--out": out}, {"CASES": cases})

    from beliefstream.common.files import extension, replacing, stem
    from beliefstream.drafting.naive import network_of
    from beliefstream.drafting.reading import cases_of
    from beliefstream.drafting.starter import drafted
    from beliefstream.io.logs.logs import open_log
    from beliefstream.io.networks import native
    from beliefstream.io.networks.formats import network_writer

    serialize = network_writer(out)
    name = next((stem(path) for path in (out, cases) if str(path) != "-"), "cases")
    log_options = options.log_options(columns, encoding, decimal, sheet, mapping)
    with open_log(cases, None, log_options) as log:
        log_cases = cases_of(log, str(cases), tell)
        draft = drafted(log_cases, log.layout.declared, name, target, bins, blank, arcs)
    network = network_of(draft.document)
    notes = _notes(draft)
    for note in notes:
        tell(note)
    is_json = extension(out) == ".json" or (as_json and str(out) == "-")
    is_native = is_json or extension(out) in ("", ".yaml", ".yml")
    if draft.is_plain or not is_native:
        text = native.to_json(network) if is_json else serialize(network)
    elif is_json:
        # The draft's own document has bare numbers, which are easier to edit.
        text = native.dump_json(draft.document)
    else:
        text = _comment(notes) + native.dump_yaml(draft.document)
    with replacing(out) as file:
        file.write(text)
    if as_json and str(out) != "-":
        written = {"name": name, "nodes": len(network.nodes), "out": str(out)}
        found = {
            "ticks": draft.ticks,
            "left_out": draft.left_out,
            "arcs": [arc._asdict() for arc in draft.arcs],
        }
        return print_json(written | {"blank": draft.blanks.as_json()} | found)
    report_written(name, len(network.nodes), out, as_json=False)


def _notes(draft: "Draft") -> list[str]:
    """Describe the choices that were made in drafting, a line for each."""
    notes = []
    if draft.ticks:
        ticks = listing(draft.ticks)
        notes.append(f"ticks have one value, so their blank is the other state: {ticks}")
    blanks = draft.blanks
    were_compared = blanks.cases and len(blanks.trials) > 1
    if blanks.treatment != Treatment.UNKNOWN or were_compared:
        other = "other " if draft.ticks else ""
        notes.append(f"{other}{blanks.describe()}. --blank chooses otherwise")
    notes += [
        f"added {arc.parent} -> {arc.child}, which gains {arc.gain:,.0f} nats: {arc.example}"
        for arc in draft.arcs
    ]
    if draft.arcs:
        notes.append(DIRECTION)
    return notes


def _comment(notes: list[str]) -> str:
    """The comment at the top of a drafted YAML file."""
    lines = []
    for note in notes:
        # YAML ends a line at more characters than a terminal does, and refuses some others.
        safe = "".join(char if char.isprintable() else "?" for char in printable(note))
        lines += textwrap.wrap(f"{safe[0].upper()}{safe[1:]}.", 116)
    return _STARTER_COMMENT + "".join(f"# {line}\n" for line in lines)
