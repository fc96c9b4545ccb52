"""How often a session writes snapshots or shares. Large ones would take most of its time."""

import math
import time

_BYTES_PER_SECOND = 2**19
_MOST_INTERVALS = 10


class Pace:
    def __init__(self) -> None:
        self._last, self._bytes = -math.inf, 0

    def is_due(self, interval: float, has_events: bool) -> bool:
        """While events keep coming, a large write is followed by a longer pause."""
        longer = min(self._bytes / _BYTES_PER_SECOND, _MOST_INTERVALS * interval) if has_events else 0.0
        return time.monotonic() - self._last >= max(interval, longer)

    def wrote(self, size: int) -> None:
        self._last, self._bytes = time.monotonic(), size
