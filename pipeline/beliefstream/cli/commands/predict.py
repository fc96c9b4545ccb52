"""The `predict` command."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import beliefstream
from beliefstream.cli import feeding, options
from beliefstream.cli.output import print_json, say
from beliefstream.common.options import StreamRules

if TYPE_CHECKING:
    from beliefstream.io.logs.writing import Coded
    from beliefstream.model.diagnosing import Diagnoses
    from beliefstream.network.model import Node


def predict(
    context: typer.Context,
    net: options.Net,
    cases: options.Cases,
    out: Annotated[
        Path, typer.Option("--out", metavar="FILE", help="CSV, .jsonl or .parquet, or -.")
    ],
    more: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="")] = None,
    targets: Annotated[
        list[str] | None,
        typer.Option(
            "--target",
            metavar="NODE...",
            help="The nodes to diagnose.  [default: the file's `targets`]",
        ),
    ] = None,
    floor: options.Floor = None,
    blank: options.Blank = None,
    partial: options.Partial = False,
    rejects: options.Rejects = None,
    mapping: options.Mappings = None,
    columns: options.Columns = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
) -> None:
    """Write each case's posteriors, beside its id. The targets' own values are hidden."""
    feeding.refuse_overwriting(
        context, {"--out": out, "--rejects": rejects}, {"NET": net, "CASES": cases}
    )
    feeding.refuse_overwriting(context, {"--rejects": rejects}, {"--out": out})
    if str(out) == "-" and as_json:
        context.fail("--out - and --json would both write to standard output.")

    import numpy as np

    from beliefstream.io.logs.details import ROLES_BUT_REPEATS
    from beliefstream.io.logs.writing import table_writer
    from beliefstream.model.evaluating import chosen_targets
    from beliefstream.stream.outcomes import Purpose, Results
    from beliefstream.stream.processor import ModelSpec, Processor

    network = beliefstream.load(net, floor=floor, blank=blank)
    names = chosen_targets(
        network, options.node_names([*(targets or []), *(more or [])], network.index)
    )
    nodes = [network[name] for name in names]
    written = 0
    # No event is taken for a retry, so that each gets its line.
    stream = StreamRules(retry_window=0)
    processor = Processor(
        ModelSpec(
            network,
            targets=tuple(names),
            stream=stream,
            memory_limit=memory_limit,
            frozen=True,
            predicts=True,
        )
    )
    with ExitStack() as stack:
        write = stack.enter_context(table_writer(out, _columns(nodes)))
        log_options = options.log_options(columns, encoding, decimal, sheet, mapping, network.name)
        source = feeding.file_source(
            stack, cases, network, log_options._replace(roles=ROLES_BUT_REPEATS), partial
        )

        def write_results(results: Results) -> None:
            nonlocal written
            if results.outcome == Purpose.HELD:  # its case gets a line once it is closed
                return
            lines = source.lines_of(list(results.cases.position))
            ids = _coded(results.cases.id)
            write(len(lines), [ids, np.array(lines), *_answers(results.diagnoses, nodes)])
            written += len(lines)

        source.on_results = write_results
        summary = source.run(processor, "diagnosing", rejects, close_held=True)
        summary = {"cases": written, "rejected": summary["rejected"]}
        feeding.require_some(summary | {"mean_log_loss": None}, "cases", source.name, as_json=False)
    if as_json:
        print_json(summary | {"out": str(out)})
    elif str(out) != "-":
        say(f"wrote the posteriors of {written:,} cases to {out}")


def _columns(nodes: Sequence["Node"]) -> dict[str, type]:
    """The output's columns and their types. A name that is taken gets a remark added."""
    found: dict[str, type] = {"id": str, "line": int}

    def add(name: str, kind: type, remark: str) -> None:
        while name in found:
            name += remark
        found[name] = kind

    for node in nodes:
        add(node.name, str, " (diagnosis)")
        suffixes = ["", " (calibrated)"] if node.traits.calibration else [""]
        for suffix in suffixes:
            for state in node.states:
                add(f"{node.name}={state}{suffix}", float, " (posterior)")
    return found


def _coded(ids: Sequence[str | int | None]) -> "Coded":
    """The ids as the table's writer takes text: the values, and each row's index into them."""
    import numpy as np

    if ids.count(None) == len(ids):
        return [None], np.zeros(len(ids), np.int64)
    return ids, np.arange(len(ids))


def _answers(diagnoses: "Diagnoses", nodes: Sequence["Node"]) -> Iterator[Any]:
    """The columns after `id` and `line`."""
    for node, end in zip(nodes, accumulate(len(node.states) for node in nodes), strict=True):
        columns = slice(end - len(node.states), end)
        posteriors = diagnoses.posteriors[:, columns]
        yield node.states, posteriors.argmax(axis=1)
        yield posteriors
        if node.traits.calibration:
            yield diagnoses.calibrated[:, columns]
