"""Puts the records of several partitions in the order of their timestamps.

A confirmed diagnosis must not overtake the symptoms that it closes, though its topic is far shorter to read. So a
record goes on only once every other partition either has a later one waiting, or has nothing left to read.
"""

import heapq
from collections import deque
from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import Generic, TypeVar

Place = TypeVar("Place", bound=Hashable)
Item = TypeVar("Item")


class Merger(Generic[Place, Item]):
    """A partition's own order is kept, whatever its ranks."""

    def __init__(self) -> None:
        self._queues: dict[Place, deque[tuple[int, Item]]] = {}

    def add(self, place: Place, ranked: Iterable[tuple[int, Item]]) -> None:
        self._queues.setdefault(place, deque()).extend(ranked)

    def waiting(self, place: Place) -> int:
        return len(self._queues.get(place, ()))

    def ready(self, unread: Collection[Place]) -> Iterator[Item]:
        """`unread` are the partitions that have records beyond those that were added."""
        if not all(map(self.waiting, unread)):
            return
        heads = [(queue[0][0], at, place, queue) for at, (place, queue) in enumerate(self._queues.items()) if queue]
        heapq.heapify(heads)
        while heads:
            _, at, place, queue = heads[0]
            yield queue.popleft()[1]
            if queue:
                heapq.heapreplace(heads, (queue[0][0], at, place, queue))
            elif place in unread:
                return
            else:
                heapq.heappop(heads)
