"""Puts the records of several partitions in the order of their timestamps.

A confirmed diagnosis must not overtake the symptoms that it closes, though its topic is far shorter to read. So a
record goes on only once every other partition either has a later one waiting, or has nothing left to read.
"""

import math
from bisect import bisect_right
from collections.abc import Collection, Hashable, Sequence
from itertools import accumulate
from typing import Generic, TypeVar

Place = TypeVar("Place", bound=Hashable)
Item = TypeVar("Item")


class Merger(Generic[Place, Item]):
    """A partition's own order is kept, whatever its ranks."""

    def __init__(self) -> None:
        # An item's rank here is the highest of its own and those that wait before it.
        self._ranks: dict[Place, list[int]] = {}
        self._items: dict[Place, list[Item]] = {}

    def add(self, place: Place, ranks: Sequence[int], items: Sequence[Item]) -> None:
        waiting = self._ranks.setdefault(place, [])
        waiting[-1:] = accumulate([*waiting[-1:], *ranks], max)
        self._items.setdefault(place, []).extend(items)

    def waiting(self, place: Place) -> int:
        return len(self._ranks.get(place, ()))

    def ready(self, unread: Collection[Place]) -> list[Item]:
        """`unread` are the partitions that have records beyond those that were added."""
        if not all(map(self.waiting, unread)):
            return []
        limit = min((self._ranks[place][-1] for place in unread), default=math.inf)
        ranks, items = list[int](), list[Item]()
        for place, waiting in self._ranks.items():
            count = bisect_right(waiting, limit)
            ranks += waiting[:count]
            items += self._items[place][:count]
            del waiting[:count], self._items[place][:count]
        return list(map(items.__getitem__, sorted(range(len(items)), key=ranks.__getitem__)))
