"""The command line's entry. It imports no library before it is ready to report one that is broken."""

import gc
import os
import sys
import warnings
from importlib import import_module
from typing import Any

from beliefstream.cli.broken_imports import describe_broken_import
from beliefstream.cli.logging_setup import explain_pauses, report_failure
from beliefstream.cli.output import show_warning
from beliefstream.errors import BeliefstreamError


def __getattr__(name: str) -> Any:
    """`app` is the Typer application, for programs that run the commands in their own process."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.application").app


def main() -> None:
    warnings.showwarning = show_warning
    explain_pauses()
    # A batch makes thousands of small objects and no cycles, and the default would scan them many times over.
    gc.set_threshold(200_000)
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # Arrow's own grows as a long Parquet file is read
    if sys.argv[1:2] in (["serve"], ["replay"]):
        # Before NumPy is imported. These audit small matrices beside other work, and more threads would only spin.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            from beliefstream.cli.application import app

            app(prog_name="beliefstream")
        finally:
            gc.freeze()  # or Python would scan every module's objects again as it exits
            sys.stdout.flush()
    except Exception as error:
        sys.exit(_report(error))


def _report(error: Exception) -> int:
    """Say in one line what went wrong, and return the exit status. A fault of our own keeps its traceback."""
    if isinstance(error, BeliefstreamError):
        report_failure(str(error))
        return getattr(error, "exit_status", 1)
    if isinstance(error, MemoryError):
        report_failure("out of memory. Free some, or lower --memory-limit to have such a network refused")
    elif message := describe_broken_import(error):
        report_failure(message)
    elif isinstance(error, OSError):
        # Files have errors of their own, so this is nearly always standard output. Python would flush it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            place = error.filename or "cannot write the output"
            report_failure(f"{place}: {error.strerror or error}. Check that it is writable and has room")
    else:
        raise error
    return 1
