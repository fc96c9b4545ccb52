"""The progress bar of a fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from beliefstream.cli.output import progress


@contextmanager
def rounds_progress() -> Iterator[Callable[[float, int], None]]:
    """Show a progress bar, and give the function to pass to a fit as `on_progress`."""
    done = 0.0
    with progress("fitting", lambda: done) as show:

        def report(share: float, cases: int) -> None:
            nonlocal done
            done = share
            show(cases)

        yield report
