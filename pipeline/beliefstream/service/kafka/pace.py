"""How often a session writes snapshots or shares. Large ones would take most of its time."""

import math
import time

_BYTES_PER_SECOND = _SMALL = 2**19
_MOST_INTERVALS = 10


class Pace:
    """With a `growth`, a write is also due once the session's events have grown by that factor."""

    def __init__(self, growth: float = math.inf) -> None:
        self._growth = growth
        self._last = -math.inf
        self._bytes = 0
        self._events = self._events_then = 0

    def is_due(self, interval: float, new_events: int) -> bool:
        """While events keep coming, a large write is followed by a longer pause."""
        if not new_events:
            return time.monotonic() - self._last >= interval
        self._events += new_events
        usual = 0.0 if self._events > self._growth * max(self._events_then, 1) else interval
        longer = min(self._bytes / _BYTES_PER_SECOND, _MOST_INTERVALS * interval)
        return time.monotonic() - self._last >= max(usual, longer if self._bytes > _SMALL else 0.0)

    def wrote(self, size: int) -> None:
        self._last, self._bytes, self._events_then = time.monotonic(), size, self._events
