"""Merges the records of several partitions into one order, in which a case's pieces meet.

A confirmed diagnosis must not overtake the symptoms whose case it closes, though its topic is far
shorter to read. So records are released in order of timestamp, and only while every other partition
has one waiting or nothing left to read.

Timestamps can be wrong, and producers race. So a record that closes a case which nothing has opened
gets two chances. If the opening piece is waiting on another partition, that goes first. If not, a
label waits a little for it.

A partition's own order is always kept, as the models drop repeated copies by their offsets.
"""

import heapq
import math
from collections import OrderedDict, defaultdict, deque
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

Partition = TypeVar("Partition", bound=Hashable)
Item = TypeVar("Item")

#: A partition with this many records waiting is not fetched, and no label keeps them waiting.
MOST_WAITING = 5000
_CASES_REMEMBERED = 100_000


class Piece(NamedTuple):
    """How a record bears on a case that arrives in several records."""

    #: Identifies the case.
    case: Hashable
    #: Whether the case stays open after this record.
    is_open: bool
    #: Whether it closes its case, and comes from a topic that opens none.
    is_label: bool = False


@dataclass(slots=True)
class Entry(Generic[Item]):
    """A record, with its timestamp in milliseconds."""

    item: Item
    stamp: int
    piece: Piece | None = None
    # The rest is set by the merger.
    #: The time by which the record is ordered, in milliseconds.
    time: float = 0.0
    #: When it was added, in seconds.
    arrived: float = 0.0
    #: Whether it is a label that has let later records pass.
    has_yielded: bool = False


class Merger(Generic[Partition, Item]):
    """Queues the records of each partition, and releases them in the merged order.

    `label_wait` is how many seconds a label waits for the piece that opens its case.
    """

    def __init__(self, label_wait: float) -> None:
        self._label_wait = label_wait
        self._queues: defaultdict[Partition, deque[Entry[Item]]] = defaultdict(deque)
        self._last_two: dict[Partition, list[Entry[Item]]] = {}
        # The latest cases of which a piece has been released.
        self._begun: OrderedDict[Hashable, None] = OrderedDict()
        # For each other case, the partition on which its first opening piece waits.
        self._openings: dict[Hashable, Partition] = {}

    def add(self, partition: Partition, entries: Iterable[Entry[Item]], now: float) -> None:
        """Queue a partition's next records. `now` is in seconds.

        Each is ordered by the median of its timestamp and its two neighbours', so that a single
        wrong timestamp has no effect.
        """
        recent = self._last_two.get(partition, [])
        for entry in entries:
            entry.time = entry.stamp
            entry.arrived = now
            if recent and not recent[-1].has_yielded:
                before = recent[-2].stamp if len(recent) > 1 else -math.inf
                recent[-1].time = sorted((before, recent[-1].stamp, entry.stamp))[1]
            recent = [*recent[-1:], entry]
            self._queues[partition].append(entry)
            if entry.piece and entry.piece.is_open and entry.piece.case not in self._begun:
                self._openings.setdefault(entry.piece.case, partition)
        self._last_two[partition] = recent

    def waiting(self, partition: Partition) -> int:
        """How many records of a partition are queued."""
        return len(self._queues[partition])

    @property
    def has_waiting_label(self) -> bool:
        """Whether any partition's next record is a label that waits for its case to be opened."""
        return any(queue[0].has_yielded for queue in self._queues.values() if queue)

    def ready(self, unread: Collection[Partition], known_until: float) -> list[Item]:
        """Remove and return the records that may be released now, in order.

        `unread` are the partitions that have records beyond those that were added. `known_until` is
        when the partitions were last listed, by the clock of `add`. A label's wait is measured up
        to then, as its case may have been opened on a partition that is newer.
        """
        ready: list[Item] = []
        if not all(map(self.waiting, unread)):
            return ready
        partitions = list(self._queues)
        heads = self._heads(partitions)
        while heads:
            number = heads[0][-1]
            partition = partitions[number]
            entry = self._queues[partition][0]
            case = self._unopened_case(entry)
            opened_on = self._openings.get(case, partition)
            if opened_on != partition:
                # The opening piece goes first, and so does all that is ahead of it there.
                while case not in self._begun:
                    ready.append(self._pop(opened_on))
                heads = self._heads(partitions)
            elif case is not None and self._let_others_pass(entry):
                heapq.heapreplace(heads, _rank(entry, number))
            elif case is not None and self._keeps_waiting(entry, known_until):
                break
            else:
                ready.append(self._pop(partition))
                heapq.heappop(heads)
                if self._queues[partition]:
                    heapq.heappush(heads, _rank(self._queues[partition][0], number))
            # If the partition just taken from ran dry, its next record may precede all that wait.
            if not self._queues[opened_on] and opened_on in unread:
                break
        return ready

    def _heads(self, partitions: list[Partition]) -> list[tuple[float, bool, int]]:
        """A heap of each partition's next record."""
        return sorted(
            _rank(self._queues[partition][0], number)
            for number, partition in enumerate(partitions)
            if self._queues[partition]
        )

    def _unopened_case(self, entry: Entry[Item]) -> Hashable | None:
        """The case that the record closes, if no piece of it has been released."""
        piece = entry.piece
        return piece.case if piece and not piece.is_open and piece.case not in self._begun else None

    def _let_others_pass(self, entry: Entry[Item]) -> bool:
        """Move a label behind the next few seconds' records, among which its case may be opened.

        That happens once for each label. Return whether it happened now.
        """
        is_label = entry.piece and entry.piece.is_label
        if entry.has_yielded or not is_label or not self._label_wait:
            return False
        entry.has_yielded = True
        entry.time += 1000 * self._label_wait
        return True

    def _keeps_waiting(self, entry: Entry[Item], known_until: float) -> bool:
        """Whether a label that has let others pass still waits for a piece to be written.

        It gives up when its time is over, or a backlog builds up behind it. Later records wait too,
        because they could open more cases than a model can keep pending.
        """
        has_time = entry.has_yielded and known_until < entry.arrived + self._label_wait
        return has_time and all(len(queue) < MOST_WAITING for queue in self._queues.values())

    def _pop(self, partition: Partition) -> Item:
        entry = self._queues[partition].popleft()
        if entry.piece:
            self._openings.pop(entry.piece.case, None)
            self._begun[entry.piece.case] = None
            if len(self._begun) > _CASES_REMEMBERED:
                self._begun.popitem(last=False)
        return entry.item


def _rank(entry: Entry[Item], number: int) -> tuple[float, bool, int]:
    """A record's key in the heap. In a tie, a piece that keeps its case open comes first."""
    is_open = entry.piece and entry.piece.is_open
    return entry.time, not is_open, number
