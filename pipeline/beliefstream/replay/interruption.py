"""Handles Ctrl-C and SIGTERM so that they end a replay between two batches, never within one."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from beliefstream.common.errors import BeliefstreamError

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(BeliefstreamError):
    """The replay was stopped by the signal with this number."""

    def __init__(self, number: int) -> None:
        cause = "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name
        super().__init__(f"stopped by {cause}")
        #: The status by which a shell reports a process that this signal ended.
        self.exit_status = 128 + number


class Interruption:
    """Defers a signal until the next `allowed` block, and raises `Interrupted` there."""

    def __init__(self) -> None:
        self._number: int | None = None
        self._is_allowed = False

    @contextmanager
    def catching(self) -> Iterator["Interruption"]:
        """Handle the signals during the block. Off the main thread Python cannot, so nothing is
        done.
        """
        on_main = threading.current_thread() is threading.main_thread()
        former_handlers = {
            number: signal.signal(number, self._note) for number in _SIGNALS if on_main
        }
        try:
            yield self
        finally:
            for number, handler in former_handlers.items():
                signal.signal(number, handler)

    @contextmanager
    def allowed(self) -> Iterator[None]:
        """Let a signal interrupt the block at once. Use it to read, as a pipe may never end."""
        self._is_allowed = True
        try:
            if self._number:
                raise Interrupted(self._number)
            yield
        finally:
            self._is_allowed = False

    def _note(self, number: int, _: object) -> None:
        self._number = number
        if self._is_allowed:
            self._is_allowed = False
            raise Interrupted(number)
