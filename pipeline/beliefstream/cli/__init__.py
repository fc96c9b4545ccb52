"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import gc
import sys
import warnings
from pkgutil import resolve_name
from typing import Annotated

import typer

from beliefstream import __version__
from beliefstream.cli.logging_setup import explain_pauses, report_failure
from beliefstream.cli.output import show_warning
from beliefstream.errors import BeliefstreamError

# In the order of `--help`.
_COMMANDS = (
    "demo",
    "replay",
    "score",
    "simulate",
    "query",
    "params",
    "explain",
    "trace",
    "audit",
    "check",
    "convert",
    "init",
    "serve",
    "send",
    "export",
    "snapshots",
    "rollback",
    "dead_letters",
)

app = typer.Typer(
    help="Keep a Bayesian network learning from a stream of diagnostic cases.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for name in _COMMANDS:
    app.command()(resolve_name(f"beliefstream.cli.commands.{name}:{name}"))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"beliefstream {__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    warnings.showwarning = show_warning
    explain_pauses()
    # A batch makes thousands of small objects and no cycles, and the default would scan them many times over.
    gc.set_threshold(50_000)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="beliefstream")
    except BeliefstreamError as error:
        report_failure(str(error))
        sys.exit(1)
    except MemoryError:
        report_failure("out of memory. Free some, or lower --memory-limit to have such a network refused")
        sys.exit(1)
