"""Where log records go, and in what form. They go to standard error, one on each line."""

import logging
import sys
import warnings
from enum import StrEnum

from beliefstream.cli.output import tell
from beliefstream.common.structured_logging import StructuredLogger

log = StructuredLogger("beliefstream")


class LogFormat(StrEnum):
    """The values of `--log-format`."""

    TEXT = "text"
    JSON = "json"


_form = LogFormat.TEXT


def explain_pauses() -> None:
    """On a terminal, say when a kernel is being compiled."""
    if sys.stderr.isatty():
        _install(logging.Formatter(), "beliefstream.jit")


def configure_logging(verbose: bool = False, form: LogFormat = LogFormat.TEXT) -> None:
    """Send log records to standard error, as text or as JSON.

    Other libraries' records are left out unless `verbose` is set. They log tracebacks for faults
    that they recover from, or that reach the user as one line anyway.
    """
    global _form
    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    if form == LogFormat.JSON:
        from pythonjsonlogger.orjson import OrjsonFormatter

        names = {"levelname": "level", "name": "logger"}
        formatter = OrjsonFormatter(
            "%(levelname)s %(name)s %(message)s", rename_fields=names, timestamp="time"
        )
        warnings.showwarning = lambda message, *_, **__: log.warning(
            "warning", str(message).replace("%", "%%")
        )
    _install(formatter, "" if verbose else "beliefstream")
    _form = form


def report_failure(message: str) -> None:
    """Print the last line of a command that failed, in the same format as its log."""
    if _form == LogFormat.JSON:
        log.error("failed", "%(error)s", error=message)
    else:
        tell(f"error: {message}")


def _install(formatter: logging.Formatter, logger: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    handler.addFilter(logging.Filter(logger))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
