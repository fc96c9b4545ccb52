"""The `demo` command."""

import signal
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from beliefstream.cli import options
from beliefstream.cli.output import describe_given, print_json, print_table, say, tell

if TYPE_CHECKING:
    from beliefstream.cli.demonstration import Demo

_PARAMETERS_SHOWN = 14


def demo(
    count: Annotated[
        int, typer.Option("-n", metavar="N", min=100, help="How many simulated cases.")
    ] = 30_000,
    seed: Annotated[
        int, typer.Option("--seed", metavar="S", min=0, help="The seed of the simulation.")
    ] = 1,
    keep: Annotated[
        bool, typer.Option("--keep", help="Stay up for the live page, and inject a drift.")
    ] = False,
    port: Annotated[
        int, typer.Option("--port", min=0, max=65535, help="The page's port. 0 takes a free one.")
    ] = 0,
    as_json: options.Json = False,
) -> None:
    """Run the whole job on a bundled example."""
    from beliefstream.cli.demonstration import running_demo

    tell("Starting the embedded service.")
    with running_demo(seed, port, fading=keep) as run:
        tell(f"Serving an expert's model of a pump station. Its live page is at {run.url}/")
        _learn(run, count, as_json)
        sys.stdout.flush()
        if keep:
            _stay_up(run)
        else:
            tell(
                "The page closes with the demo. `beliefstream demo --keep` keeps it up, "
                "and injects a drift."
            )


def _stay_up(run: "Demo") -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        tell(f"Staying up at {run.url}/ until Ctrl-C.")
        for line in run.keep_changing():
            tell(line)


def _learn(run: "Demo", count: int, as_json: bool) -> None:
    from beliefstream.cli.demonstration import HIDDEN, MISSING, Reading, compare

    tell(
        f"Streaming {count:,} simulated cases. {MISSING:.0%} of the values are missing, "
        f"and {HIDDEN} is never seen."
    )
    readings: list[Reading] = []
    if not as_json:
        say()
        say(f"{'cases':>8}  {'mean σ':>8}  {'max σ':>8}  {'held-out log loss':>17}")
    for reading in run.stream(count):
        readings.append(reading)
        if not as_json:
            say("{:>8,}  {:>8.4f}  {:>8.4f}  {:>17.4f}".format(*reading))
    rows = compare(run.prior, run.learned(), run.truth)
    best = run.log_loss(run.truth)

    if as_json:
        curve = [reading._asdict() for reading in readings]
        return print_json(
            {
                "readings": curve,
                "true_log_loss": best,
                "parameters": [row._asdict() for row in rows],
            }
        )
    say(f"{'the true network':>28}  {best:>17.4f}")
    say()
    say("Where the expert was furthest off:")
    worst = sorted(rows, key=lambda row: -abs(row.prior - row.true))[:_PARAMETERS_SHOWN]
    cells = [
        (
            row.node,
            describe_given(row.given),
            row.state,
            f"{row.prior:.3f}",
            f"{row.learned:.3f} ± {row.sigma:.3f}",
            f"{row.true:.3f}",
        )
        for row in worst
    ]
    print_table(("node", "given", "state", "prior", "learned", "true"), cells, numbers=3)
    before = sum(abs(row.prior - row.true) for row in rows) / len(rows)
    after = sum(abs(row.learned - row.true) for row in rows) / len(rows)
    say()
    say(
        f"Over all {len(rows)} free parameters, "
        f"the mean error fell from {before:.4f} to {after:.4f}."
    )
