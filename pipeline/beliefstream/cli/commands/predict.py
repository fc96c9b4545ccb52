"""The `predict` command."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import accumulate, chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import beliefstream
from beliefstream.cli import feeding, options
from beliefstream.cli.output import print_json, say
from beliefstream.common.options import StreamRules

if TYPE_CHECKING:
    from beliefstream.io.logs.writing import Coded
    from beliefstream.network.model import Node
    from beliefstream.stream.outcomes import Diagnoses, Outcome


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
    from beliefstream.stream.outcomes import Diagnoses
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

        def write_results(outcomes: Sequence["Outcome"]) -> None:
            nonlocal written
            batch = [it for it in outcomes if isinstance(it, Diagnoses)]
            if batch:
                lines = source.lines_of(list(chain.from_iterable(it.positions for it in batch)))
                write(len(lines), [_ids(batch), np.array(lines), *_answers(batch, nodes)])
                written += len(lines)

        source.on_outcomes = write_results
        summary = source.run(processor, "diagnosing", rejects, close_held=True)
        summary = {"cases": written, "rejected": summary["rejected"]}
        feeding.require_some(summary | {"mean_log_loss": None}, "cases", source.name, as_json=False)
    if as_json:
        print_json(summary | {"out": str(out)})
    elif str(out) != "-":
        say(f"wrote the posteriors of {written:,} cases to {out}")


def _columns(nodes: Sequence["Node"]) -> dict[str, type]:
    found: dict[str, type] = {"id": str, "line": int}

    def add(name: str, kind: type, remark: str) -> None:
        while name in found:
            name += remark
        found[name] = kind

    for node in nodes:
        add(node.name, str, " (diagnosis)")
        for suffix in ("", " (calibrated)")[: 1 + bool(node.traits.calibration)]:
            for state in node.states:
                add(f"{node.name}={state}{suffix}", float, " (posterior)")
    return found


def _ids(batch: Sequence["Diagnoses"]) -> "Coded":
    import numpy as np

    ids = list(chain.from_iterable(it.ids for it in batch))
    return (
        ([None], np.zeros(len(ids), np.int64))
        if ids.count(None) == len(ids)
        else (ids, np.arange(len(ids)))
    )


def _answers(batch: Sequence["Diagnoses"], nodes: Sequence["Node"]) -> Iterator[Any]:
    """The columns after `id` and `line`."""
    import numpy as np

    own = np.concatenate([it.posteriors for it in batch])
    calibrated = np.concatenate([it.calibrated for it in batch])
    for node, end in zip(nodes, accumulate(len(node.states) for node in nodes), strict=True):
        at = slice(end - len(node.states), end)
        yield node.states, own[:, at].argmax(axis=1)
        yield own[:, at]
        if node.traits.calibration:
            yield calibrated[:, at]
