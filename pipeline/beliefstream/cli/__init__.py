"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import gc
import os
import sys
import warnings
from pkgutil import resolve_name
from typing import Annotated

import typer

from beliefstream import __version__
from beliefstream.cli.headings import COMMANDS_BY_HEADING, CommandWithHeadings, GroupWithHeadings
from beliefstream.cli.logging_setup import explain_pauses, report_failure
from beliefstream.cli.output import show_warning
from beliefstream.common.broken_imports import describe_broken_import
from beliefstream.common.errors import BeliefstreamError

app = typer.Typer(
    cls=GroupWithHeadings,
    help="Keep a Bayesian network learning from a stream of diagnostic cases.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for names in COMMANDS_BY_HEADING.values():
    for name in names:
        module = name.replace("-", "_")  # each command's module and function have its name
        function = resolve_name(f"beliefstream.cli.commands.{module}:{module}")
        app.command(name, cls=CommandWithHeadings)(function)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"beliefstream {__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    _: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line, and turn an expected error into one line and an exit status."""
    warnings.showwarning = show_warning
    explain_pauses()
    # A batch makes thousands of small objects and no cycles. By default the garbage collector
    # would scan them many times over.
    gc.set_threshold(200_000)
    # Arrow's own memory pool keeps growing while a long Parquet file is read.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if sys.argv[1:2] in (["serve"], ["replay"]):
        # These commands audit small matrices beside other work, where more threads would only
        # spin. This must be set before NumPy is imported.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            app(prog_name="beliefstream")
        finally:
            gc.freeze()  # or Python would scan every module's objects again as it exits
            sys.stdout.flush()
    except Exception as error:
        sys.exit(_report(error))


def _report(error: Exception) -> int:
    """Say in one line what went wrong, and return the exit status.

    An unexpected error is raised again, so that a bug keeps its traceback.
    """
    if isinstance(error, BeliefstreamError):
        report_failure(str(error))
        return getattr(error, "exit_status", 1)
    if isinstance(error, MemoryError):
        report_failure(
            "out of memory. Free some, lower --jobs, "
            "or lower --memory-limit to have such a network refused"
        )
        return 1
    if isinstance(error, RuntimeError) and str(error) == "can't start new thread":
        report_failure(
            "the system has no memory or threads left for another thread. Raise its limits, "
            "or lower --jobs"
        )
        return 1
    broken_import = describe_broken_import(error)
    if broken_import:
        report_failure(broken_import)
    elif isinstance(error, OSError):
        # Failures of files are reported where they occur, so this is nearly always standard
        # output. Send that to the null device, or Python's flush at exit would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            place = error.filename or "cannot write the output"
            report_failure(
                f"{place}: {error.strerror or error}. Check that it is writable and has room"
            )
    else:
        raise error
    return 1
