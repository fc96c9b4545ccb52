"""A stream's event time, which no single event can throw off.

It follows the latest `time` that the stream has carried. But a time further than `reach` from it is only a vote:
the clock leaps ahead when several events in a row are that far ahead, and back when those that are that far behind
outnumber those that agree with it.
"""

from dataclasses import dataclass

_MOST_SUPPORT = 10_000
# A leap ahead takes two events, and in a busy stream up to twenty, as one stuck device may send a few in a row.
_FEWEST_WITNESSES = 2
_MOST_WITNESSES = 20
_SUPPORT_PER_WITNESS = 50


@dataclass(slots=True)
class Votes:
    """`support` counts events near the clock, less those far behind. `ahead` are in a row, from `earliest` on."""

    support: int = 0
    ahead: int = 0
    earliest: float = 0.0


class EventClock:
    """Times are in seconds since 1970."""

    def __init__(self, reach: float, now: float | None = None, votes: Votes | None = None) -> None:
        self._reach = reach
        self.now = now
        self.votes = votes or Votes()

    def observe(self, time: float) -> float | None:
        """Take the time of an accepted event. If the clock leapt, return where to."""
        votes = self.votes
        if self.now is None:
            return self._leap(time, time)
        if time > self.now + self._reach:
            votes.earliest = min(votes.earliest, time) if votes.ahead else time
            votes.ahead += 1
            needed = min(_FEWEST_WITNESSES + votes.support // _SUPPORT_PER_WITNESS, _MOST_WITNESSES)
            return self._leap(votes.earliest, time) if votes.ahead >= needed else None
        votes.ahead = 0
        if time < self.now - self._reach:
            votes.support -= 1
            return self._leap(time, time) if votes.support < 0 else None
        if votes.support < _MOST_SUPPORT:
            votes.support += 1
        if time > self.now:
            self.now = time
        return None

    def _leap(self, to: float, latest: float) -> float:
        self.now, self.votes = to, Votes()
        self.observe(latest)
        return to
