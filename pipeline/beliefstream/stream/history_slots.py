"""Which past snapshots the history keeps.

Each is stored under a *slot* that a later one reuses, so the history is bounded. It has the
starting snapshot, the first of each of the last 60 minutes, 24 hours and 30 days, and those from
just before the last few rollbacks.
"""

from datetime import datetime

START = "start"

# For each tier: its name, its period in seconds, and how many slots it has.
_TIERS = (("minute", 60, 60), ("hour", 3600, 24), ("day", 86400, 30))
_ROLLBACKS_KEPT = 3
_OF_MEMBER = "before-member-rollback"


def slots_due(previous: datetime | None, now: datetime) -> list[str]:
    """The slots for a snapshot taken `now`, given the time of the model's snapshot before it."""
    if previous is None:
        return [START]
    return [
        f"{name}-{int(now.timestamp() // seconds) % count}"
        for name, seconds, count in _TIERS
        if now.timestamp() // seconds != previous.timestamp() // seconds
    ]


def slot_before_rollback(earlier_rollbacks: int) -> str:
    """The slot for the copy that is kept just before a rollback, so that it can be undone."""
    return f"before-rollback-{earlier_rollbacks % _ROLLBACKS_KEPT}"


def slot_before_member_rollback(earlier_rollbacks: int) -> str:
    """As `slot_before_rollback`, for the rollback of one member of a fleet.

    Only the member's partition keeps this copy, so it must not take the slot of one that all keep.
    """
    return f"{_OF_MEMBER}-{earlier_rollbacks % _ROLLBACKS_KEPT}"


def is_of_member(slot: str) -> bool:
    """Whether a slot is for the copy from before a member's rollback."""
    return slot.startswith(_OF_MEMBER)
