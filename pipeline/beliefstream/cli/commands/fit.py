"""The `fit` command."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import beliefstream
from beliefstream.cli import feeding, options
from beliefstream.cli.output import print_json, say, tell
from beliefstream.cli.rounds import rounds_progress
from beliefstream.common.errors import listing
from beliefstream.common.options import StreamRules
from beliefstream.fitting.settings import RESTARTS_FOR_ALIKE_STATES, FitSettings

if TYPE_CHECKING:
    from beliefstream.fitting.search import Fit
    from beliefstream.stream.processor import Processor
    from beliefstream.stream.spec import ModelSpec
    from beliefstream.stream.status import Status

_RESTARTS_HELP = (
    "Climb from this many random starts too.  [default: "
    f"{RESTARTS_FOR_ALIKE_STATES} if a hidden node has alike "
    "states, or 0]"
)


def fit(
    context: typer.Context,
    net: options.Net,
    cases: options.Cases,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help=options.NETWORK_OUT)],
    ess: options.Ess = None,
    floor: options.Floor = None,
    blank: options.Blank = None,
    trust: options.Trust = None,
    partial: options.Partial = False,
    restarts: Annotated[int | None, typer.Option("--restarts", min=0, help=_RESTARTS_HELP)] = None,
    seed: Annotated[
        int, typer.Option("--seed", min=0, help="The seed of the restarts.")
    ] = FitSettings.seed,
    tolerance: Annotated[
        float,
        typer.Option(
            "--tolerance", metavar="NATS", help="Stop when six rounds gain less than this in all."
        ),
    ] = FitSettings.tolerance,
    max_rounds: Annotated[
        int,
        typer.Option(
            "--max-rounds", min=1, help="Stop each start after this many passes over the cases."
        ),
    ] = FitSettings.max_rounds,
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
    max_conflict: options.MaxConflict = None,
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    as_json: options.Json = False,
) -> None:
    """Learn from a whole case log at once, by EM."""
    if str(out) == "-" and as_json:
        context.fail("--out - and --json would both write to standard output.")
    feeding.refuse_overwriting(context, {"--out": out, "--rejects": rejects}, {"CASES": cases})
    feeding.refuse_overwriting(context, {"--rejects": rejects}, {"NET": net, "--out": out})
    settings = FitSettings(restarts, seed, tolerance, max_rounds, memory_limit)

    from beliefstream.common.files import replacing
    from beliefstream.fitting.search import fit_spooled
    from beliefstream.fitting.spool import Spool
    from beliefstream.io.networks.formats import network_writer
    from beliefstream.stream.spec import ModelSpec

    prior = beliefstream.load(net, ess=ess, floor=floor, blank=blank, trust=trust)
    serialize = network_writer(out, like=prior)
    stream = StreamRules(retry_window, hold_for, max_held, max_conflict)
    processor = _reader(ModelSpec(prior, stream=stream, memory_limit=memory_limit, results=False))
    with ExitStack() as stack:
        # The output is opened first, so that a bad path shows before the work is done.
        file = stack.enter_context(replacing(out))
        spool = stack.enter_context(Spool(processor.engine))
        processor.on_learned = spool.add_learned
        log_options = options.log_options(columns, encoding, decimal, sheet, mapping, prior.name)
        source = feeding.file_source(stack, cases, prior, log_options, partial)
        summary = source.run(processor, "reading", rejects, close_held)
        feeding.require_some(summary, "learned", source.name, as_json)
        with rounds_progress() as report:
            fitted = fit_spooled(prior, spool, settings, on_progress=report)
        file.write(serialize(fitted.network))

    counts = {key: value for key, value in summary.items() if isinstance(value, int)}
    if as_json:
        figures = ("log_likelihood", "rounds", "converged", "starts", "alike")
        print_json(counts | {name: getattr(fitted, name) for name in figures})
    elif str(out) != "-":
        _print_result(fitted, counts, out)
    if fitted.alike and len(fitted.starts) == 1:
        tell(
            f"warning: some states of {listing(fitted.alike)} are alike, and stay so. "
            "Leave out --restarts 0"
        )
    if not fitted.converged:
        tell(
            f"warning: the fit had not converged after {fitted.rounds:,} rounds. "
            "Raise --max-rounds or --tolerance"
        )


def _reader(spec: "ModelSpec") -> "Processor":
    """Make a processor that leaves out the notice that would advise running `fit`."""
    from beliefstream.stream.processor import Processor

    class Reader(Processor):
        def status(self) -> "Status":
            status = super().status()
            return status._replace(
                notices=tuple(notice for notice in status.notices if notice.kind != "alike_states")
            )

    return Reader(spec)


def _print_result(fitted: "Fit", counts: dict[str, Any], out: Path) -> None:
    say(f"{feeding.describe_summary(counts | {'mean_log_loss': None})}. Saved to {out}")
    say(f"Log likelihood {fitted.log_likelihood:,.3f}, after {fitted.rounds:,} rounds")
    if len(fitted.starts) > 1:
        reached = ", ".join(f"{log_likelihood:.3f}" for log_likelihood in fitted.starts)
        say(f"The {len(fitted.starts)} starts reached {reached}")
        if fitted.alike:
            say(
                f"The prior had alike states in {listing(fitted.alike)}. "
                "Which is which is arbitrary: check them"
            )
