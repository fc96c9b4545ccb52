"""A stream's event time, which no single event can throw off.

The clock follows the latest `time` that the stream has carried. But a time further than `reach`
from it is only a vote. The clock leaps ahead when several events in a row are that far ahead. It
leaps back when the events that are that far behind outnumber those that agree with it.
"""

from dataclasses import dataclass

_MOST_SUPPORT = 10_000
# A leap ahead takes two events. In a busy stream it takes up to twenty, as one device with a wrong
# clock may send a few in a row.
_FEWEST_VOTES_AHEAD = 2
_MOST_VOTES_AHEAD = 20
_SUPPORT_PER_VOTE = 50


@dataclass(slots=True)
class Votes:
    """The events that speak for and against the clock since it last leapt."""

    #: The events that were near the clock, less those that were far behind it.
    support: int = 0
    #: How many of the latest events in a row were far ahead of it.
    ahead: int = 0
    #: The earliest time among those.
    earliest: float = 0.0


class EventClock:
    """Keeps the event time `now`, in seconds since 1970. It is None before the first event."""

    def __init__(self, reach: float, now: float | None = None, votes: Votes | None = None) -> None:
        self._reach = reach
        self.now = now
        self.votes = votes or Votes()

    def observe(self, time: float) -> float | None:
        """Take the time of an accepted event. If the clock leapt, return where to."""
        votes = self.votes
        if self.now is None:
            return self._leap(to=time, latest=time)
        if time > self.now + self._reach:
            votes.earliest = min(votes.earliest, time) if votes.ahead else time
            votes.ahead += 1
            needed = _FEWEST_VOTES_AHEAD + votes.support // _SUPPORT_PER_VOTE
            if votes.ahead < min(needed, _MOST_VOTES_AHEAD):
                return None
            return self._leap(to=votes.earliest, latest=time)
        votes.ahead = 0
        if time < self.now - self._reach:
            votes.support -= 1
            return self._leap(to=time, latest=time) if votes.support < 0 else None
        if votes.support < _MOST_SUPPORT:
            votes.support += 1
        if time > self.now:
            self.now = time
        return None

    def _leap(self, to: float, latest: float) -> float:
        """Set the clock, and start its votes afresh with the latest event."""
        self.now = to
        self.votes = Votes()
        self.observe(latest)
        return to
