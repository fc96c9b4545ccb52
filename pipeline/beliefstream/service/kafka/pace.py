"""Limits how often a session writes snapshots or partition stats, which can be large."""

import math
import time

# A write of more bytes than this is followed by a pause that keeps to the rate below.
_LARGE_WRITE = 2**19
_BYTES_PER_SECOND = 2**19
# That pause is at most this many of the usual intervals.
_MOST_INTERVALS = 10


class Pace:
    """Says when the next write is due.

    That is after an interval, or sooner once the session's events have grown by the factor `growth`
    since the last write.
    """

    def __init__(self, growth: float = math.inf) -> None:
        self._growth = growth
        self._events = 0
        self._last_time = -math.inf
        self._last_size = 0
        self._events_at_last_write = 0

    def is_due(self, interval: float, new_events: int) -> bool:
        """Count the `new_events` since the last call, and say whether to write now.

        While events keep coming, a large write is followed by a longer pause.
        """
        pause = interval
        if new_events:
            self._events += new_events
            if self._events > self._growth * max(self._events_at_last_write, 1):
                pause = 0.0
            if self._last_size > _LARGE_WRITE:
                for_size = min(self._last_size / _BYTES_PER_SECOND, _MOST_INTERVALS * interval)
                pause = max(pause, for_size)
        return time.monotonic() - self._last_time >= pause

    def wrote(self, size: int) -> None:
        """Note a write of `size` bytes."""
        self._last_time = time.monotonic()
        self._last_size = size
        self._events_at_last_write = self._events
