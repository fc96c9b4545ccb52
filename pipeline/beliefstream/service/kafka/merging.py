"""Puts the records of several partitions in one order, in which a case's pieces meet.

A confirmed diagnosis must not overtake the symptoms that it closes, though its topic is far shorter to read. So
records go on by their timestamps, and only while every other partition has one waiting or nothing left to read.

Timestamps can be wrong, and producers race. So a record that closes a case which nothing has opened gets two chances:
if the opening piece is waiting on another partition, that goes first; and if not, a label waits a little for it.
A partition's own order is always kept, as the models drop repeated copies by their offsets.
"""

import heapq
import math
from collections import OrderedDict, defaultdict, deque
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

Place = TypeVar("Place", bound=Hashable)
Item = TypeVar("Item")

#: A partition with this many records waiting is not fetched, and no label keeps them waiting.
MOST_WAITING = 5000
_CASES_REMEMBERED = 100_000


class Piece(NamedTuple):
    """A record's part in a case. A label closes its case, and comes from a topic that opens none."""

    case: Hashable
    is_open: bool
    is_label: bool = False


@dataclass(slots=True)
class Entry(Generic[Item]):
    """A record, with its timestamp in milliseconds."""

    item: Item
    stamp: int
    piece: Piece | None = None
    # The merger's own: the time that it goes by, when it arrived, and whether it has let later records pass.
    time: float = 0.0
    arrived: float = 0.0
    has_yielded: bool = False


class Merger(Generic[Place, Item]):
    def __init__(self, label_wait: float) -> None:
        """`label_wait` is in seconds."""
        self._label_wait = label_wait
        self._queues: defaultdict[Place, deque[Entry[Item]]] = defaultdict(deque)
        self._last_two: dict[Place, list[Entry[Item]]] = {}
        # The cases of which a piece has gone on, and where the first opening piece of each other one waits.
        self._begun: OrderedDict[Hashable, None] = OrderedDict()
        self._openings: dict[Hashable, Place] = {}

    def add(self, place: Place, entries: Iterable[Entry[Item]], now: float) -> None:
        """Each record goes by the median of its timestamp and its two neighbours', so one wrong stamp does nothing."""
        recent = self._last_two.get(place, [])
        for entry in entries:
            entry.time = entry.stamp
            entry.arrived = now
            if recent and not recent[-1].has_yielded:
                before = recent[-2].stamp if len(recent) > 1 else -math.inf
                recent[-1].time = sorted((before, recent[-1].stamp, entry.stamp))[1]
            recent = [*recent[-1:], entry]
            self._queues[place].append(entry)
            if entry.piece and entry.piece.is_open and entry.piece.case not in self._begun:
                self._openings.setdefault(entry.piece.case, place)
        self._last_two[place] = recent

    def waiting(self, place: Place) -> int:
        return len(self._queues[place])

    @property
    def has_waiting_label(self) -> bool:
        return any(queue[0].has_yielded for queue in self._queues.values() if queue)

    def ready(self, unread: Collection[Place], known_until: float) -> list[Item]:
        """The records that may go on now.

        `unread` are the partitions that have records beyond those that were added. `known_until` is when the
        partitions were last looked up, by the clock of `add`: no label gives up on one that may be new since.
        """
        ready: list[Item] = []
        if not all(map(self.waiting, unread)):
            return ready
        places = list(self._queues)
        heads = self._heads(places)
        while heads:
            number = heads[0][-1]
            place = places[number]
            entry = self._queues[place][0]
            case = self._unopened_case(entry)
            opened_on = self._openings.get(case, place)
            if opened_on != place:
                while case not in self._begun:
                    ready.append(self._take(opened_on))
                heads = self._heads(places)
            elif case is not None and self._yields(entry):
                heapq.heapreplace(heads, _rank(entry, number))
            elif case is not None and self._keeps_waiting(entry, known_until):
                break
            else:
                ready.append(self._take(place))
                heapq.heappop(heads)
                if self._queues[place]:
                    heapq.heappush(heads, _rank(self._queues[place][0], number))
            # That is where records were taken from. Its next one may be earlier than all that wait.
            if not self._queues[opened_on] and opened_on in unread:
                break
        return ready

    def _heads(self, places: list[Place]) -> list[tuple[float, bool, int]]:
        """A heap of each partition's next record."""
        return sorted(
            _rank(self._queues[it][0], number)
            for number, it in enumerate(places)
            if self._queues[it]
        )

    def _unopened_case(self, entry: Entry[Item]) -> Hashable | None:
        """The case that the record closes, if no piece of it has gone on."""
        piece = entry.piece
        return piece.case if piece and not piece.is_open and piece.case not in self._begun else None

    def _yields(self, entry: Entry[Item]) -> bool:
        """Once, a label lets the records of the next few seconds pass, as its opening piece may be among them."""
        if entry.has_yielded or not (entry.piece and entry.piece.is_label and self._label_wait):
            return False
        entry.has_yielded = True
        entry.time += 1000 * self._label_wait
        return True

    def _keeps_waiting(self, entry: Entry[Item], known_until: float) -> bool:
        """After that, it waits for a piece that is yet to be written, unless a backlog builds up behind it.

        Later records wait too. If they went on, they could open more cases than a model holds.
        """
        has_time = entry.has_yielded and known_until < entry.arrived + self._label_wait
        return has_time and all(len(queue) < MOST_WAITING for queue in self._queues.values())

    def _take(self, place: Place) -> Item:
        entry = self._queues[place].popleft()
        if entry.piece:
            self._openings.pop(entry.piece.case, None)
            self._begun[entry.piece.case] = None
            if len(self._begun) > _CASES_REMEMBERED:
                self._begun.popitem(last=False)
        return entry.item


def _rank(entry: Entry[Item], number: int) -> tuple[float, bool, int]:
    """Within one millisecond, a piece that keeps its case open comes first."""
    return entry.time, not (entry.piece and entry.piece.is_open), number
