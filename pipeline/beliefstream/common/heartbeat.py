"""Lets whoever started a long computation see that it is still going, and give it up.

The computation calls `heartbeat` between its steps. That does nothing unless its thread is being
`watched`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_watchers: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("watchers", default=())


def heartbeat() -> None:
    """Tell the watchers that a step is done.

    Any of them may raise an exception to end the computation.
    """
    for watcher in _watchers.get():
        watcher()


@contextmanager
def watched(watcher: Callable[[], None]) -> Iterator[None]:
    """Call `watcher` at each `heartbeat` of the code within the block."""
    token = _watchers.set((*_watchers.get(), watcher))
    try:
        yield
    finally:
        _watchers.reset(token)
