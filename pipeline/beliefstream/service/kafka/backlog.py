"""The records that a session has fetched and not yet processed.

Reading ahead lets a model get at its events while another, on the same partition, is far behind.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

#: What all queues together may take of the worker's memory, give or take a fetch.
MAX_BACKLOG_BYTES = 64 * 2**20
# About what the client's object for a record takes, beside its value and headers.
_BYTES_PER_RECORD = 400


class Backlog:
    """A queue of records, in order of offset, for each model on each partition."""

    def __init__(self) -> None:
        self._queues: defaultdict[int, dict[str, list[Any]]] = defaultdict(dict)
        self._bytes = Counter[int]()

    def add(self, partition: int, model: str, records: Sequence[Any]) -> None:
        """Append records to a model's queue."""
        self._queues[partition].setdefault(model, []).extend(records)
        self._bytes[partition] += _size(records)

    def waiting(self) -> list[tuple[int, str]]:
        """The partition and the model of each queue that has records."""
        return [
            (partition, model) for partition, queues in self._queues.items() for model in queues
        ]

    def first(self, partition: int, model: str, count: int) -> list[Any]:
        """Up to `count` of a queue's oldest records. They stay in it until `remove_before`."""
        return self._queues[partition][model][:count]

    def remove_before(self, partition: int, model: str, offset: int) -> None:
        """Drop a queue's records below `offset`, which have been processed."""
        queue = self._queues[partition][model]
        count = bisect_left(queue, offset, key=attrgetter("offset"))
        self._bytes[partition] -= _size(queue[:count])
        del queue[:count]
        if not queue:
            del self._queues[partition][model]

    def count(self, partition: int, model: str) -> int:
        """How many records a queue has."""
        return len(self._queues[partition].get(model, ()))

    def bytes_on(self, partition: int) -> int:
        """About how much memory a partition's queues take."""
        return self._bytes[partition]

    def oldest_offset(self, partition: int) -> int | None:
        """The offset of a partition's oldest record here, or None if it has none."""
        queues = self._queues[partition].values()
        return min((queue[0].offset for queue in queues), default=None)


def _size(records: Sequence[Any]) -> int:
    values: int = sum(map(attrgetter("serialized_value_size"), records))
    headers = sum(
        len(name) + len(value or b"") for record in records for name, value in record.headers
    )
    return values + headers + _BYTES_PER_RECORD * len(records)
