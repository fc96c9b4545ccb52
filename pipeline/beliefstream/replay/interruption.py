"""Ctrl-C and SIGTERM during a replay, which must end it between two batches and not within one."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from beliefstream.common.errors import BeliefstreamError

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(BeliefstreamError):
    def __init__(self, number: int) -> None:
        super().__init__(
            f"stopped by {'Ctrl-C' if number == signal.SIGINT else signal.Signals(number).name}"
        )
        #: As a shell reports a process that the signal ended.
        self.exit_status = 128 + number


class Interruption:
    """Holds a signal back until the next `allowed` block."""

    def __init__(self) -> None:
        self._number: int | None = None
        self._is_allowed = False

    @contextmanager
    def catching(self) -> Iterator["Interruption"]:
        on_main = threading.current_thread() is threading.main_thread()
        former = {number: signal.signal(number, self._note) for number in _SIGNALS if on_main}
        try:
            yield self
        finally:
            for number, handler in former.items():
                signal.signal(number, handler)

    @contextmanager
    def allowed(self) -> Iterator[None]:
        """For reading, which may wait on a pipe for ever."""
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
