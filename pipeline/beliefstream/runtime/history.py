"""Which past snapshots are kept.

Each is stored under a slot that a later one reuses, so the history is bounded: the first snapshot of
each of the last 60 minutes, 24 hours and 30 days, the starting one, and the one before the last rollback.
"""

from collections.abc import Iterable
from datetime import datetime

from beliefstream.stream.snapshot import Snapshot

BEFORE_ROLLBACK = "before-rollback"

_TIERS = (("minute", 60, 60), ("hour", 3600, 24), ("day", 86400, 30))


def slots_due(previous: datetime | None, now: datetime) -> list[str]:
    """The slots for a snapshot taken `now`, given the time of the model's snapshot before it."""
    if previous is None:
        return ["start"]
    return [
        f"{name}-{int(now.timestamp() // seconds) % count}"
        for name, seconds, count in _TIERS
        if now.timestamp() // seconds != previous.timestamp() // seconds
    ]


def in_order(snapshots: Iterable[Snapshot]) -> list[Snapshot]:
    """One snapshot for each position, the last written, from the oldest position to the newest."""
    ordered = sorted(snapshots, key=lambda snapshot: (snapshot.position, snapshot.time and snapshot.time.timestamp()))
    return list({snapshot.position: snapshot for snapshot in ordered}.values())
