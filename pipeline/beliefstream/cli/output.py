"""Printing for the commands: messages, tables, JSON and progress bars.

Results go to standard output, and everything else to standard error. Text that comes from a user's
files is never read as markup or as a terminal's control codes.
"""

import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import orjson

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")
_QUIET_PROGRESS_INTERVAL = 10.0


def printable(text: str) -> str:
    """Escape the control characters that a terminal would obey."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def tell(message: str) -> None:
    """Print a line of progress, a warning or an error on standard error."""
    print(printable(message), file=sys.stderr, flush=True)


def say(message: str = "") -> None:
    """Print a line of the result on standard output."""
    print(printable(message), flush=True)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a Python warning as one line. It stands in for `warnings.showwarning`."""
    tell(f"warning: {message}")


def print_json(value: Any) -> None:
    """Print a value as one line of JSON on standard output."""
    sys.stdout.flush()
    sys.stdout.buffer.write(orjson.dumps(value) + b"\n")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], numbers: int) -> None:
    """Print aligned columns, without wrapping or cutting. The last `numbers` align right."""
    from rich.cells import cell_len

    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = [
            cell + pad if column < len(header) - numbers else pad + cell
            for column, (cell, pad) in enumerate(zip(line, pads, strict=True))
        ]
        print("  ".join(cells).rstrip())


def report_written(name: str, nodes: int, out: Path, as_json: bool) -> None:
    """Say that a network was written to `out`, unless that is standard output."""
    if as_json and str(out) != "-":
        print_json({"name": name, "nodes": nodes, "out": str(out)})
    elif str(out) != "-":
        say(f"wrote {name}, of {nodes:,} nodes, to {out}")


def describe_given(given: dict[str, str]) -> str:
    """Write a row's parents and their states as `a=x, b=y`, or as `-` if there are none."""
    return ", ".join(f"{parent}={state}" for parent, state in given.items()) or "-"


@contextmanager
def progress(verb: str, share_done: Callable[[], float | None]) -> Iterator[Callable[[int], None]]:
    """Show a progress bar, and give a function to call with the number of events so far.

    `share_done` gives the fraction that is done, if it is known. If standard error is not a
    terminal, a line is written now and then in place of the bar.
    """
    if not sys.stderr.isatty():
        last = time.monotonic()

        def report(count: int) -> None:
            nonlocal last
            if time.monotonic() - last >= _QUIET_PROGRESS_INTERVAL:
                last = time.monotonic()
                share = share_done()
                tell(f"{verb}: {count:,} events" + ("" if share is None else f" ({share:.0%})"))

        yield report
        return

    from rich.console import Console
    from rich.progress import Progress

    columns: tuple[Any, ...] = (*Progress.get_default_columns(), "{task.fields[count]:,} events")
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(verb, total=None if share_done() is None else 1.0, count=0)
        yield lambda count: bar.update(task, completed=share_done(), count=count)
