"""Stores a value of any size in records that fit Kafka's default limit of 1 MB.

A small value is one record, as it stands. A larger one is cut into chunks. Each is a line of JSON
(`ChunkHeader`) followed by a slice of the value's bytes. A reader takes a value only once it has
seen every chunk of one write.
"""

import uuid
from collections import defaultdict
from collections.abc import Iterator
from typing import Literal

from pydantic import BaseModel, ValidationError

from beliefstream.service.kafka.records import Outgoing
from beliefstream.stream.snapshot import SnapshotError

#: The most bytes of a value that one chunk holds.
PART_BYTES = 2**19
_CHUNK_PREFIX = b"part/"


class ChunkHeader(BaseModel):
    """Says that a chunk is number `index` of the `count` chunks of one `write`.

    `write` is random, so that the chunks of two writes are never joined, whoever wrote them.
    """

    version: Literal[1] = 1
    write: str
    index: int
    count: int


def cut(value: bytes | bytearray, write: str) -> Iterator[bytes]:
    """Yield a value's chunks one at a time, so that a large value is not in memory twice."""
    starts = range(0, len(value), PART_BYTES)
    for index, start in enumerate(starts):
        header = ChunkHeader(write=write, index=index, count=len(starts))
        yield header.model_dump_json().encode() + b"\n" + value[start : start + PART_BYTES]


def records_of(key: bytes, value: bytes | bytearray, *, in_place: bool) -> Iterator[Outgoing]:
    """Yield the records that store a value under `key` in a compacted topic.

    Chunks `in_place` reuse the keys of the value before, which is lost if the write is cut short.
    Otherwise they have keys of their own, and the writer deletes the older chunks afterwards.
    """
    if len(value) <= PART_BYTES:
        yield Outgoing(key, bytes(value))
        return
    write = uuid.uuid4().hex
    prefix = _CHUNK_PREFIX + (b"" if in_place else write.encode() + b"-")
    for index, chunk in enumerate(cut(value, write)):
        yield Outgoing(b"%b%d/%b" % (prefix, index, key), chunk)


def whole_key(key: bytes) -> bytes:
    """The key of the value that a record holds, or holds a chunk of."""
    return key.split(b"/", 2)[-1] if key.startswith(_CHUNK_PREFIX) else key


class Joiner:
    """Puts values together from their chunks, which may come in any order."""

    def __init__(self) -> None:
        # For each write that is not yet whole, the bytes of its chunks by their index.
        self._by_write: defaultdict[str, dict[int, bytes]] = defaultdict(dict)

    def add(self, chunk: bytes) -> bytes | None:
        """Take a chunk, and return the whole value if it completes one."""
        line, _, data = chunk.partition(b"\n")
        try:
            header = ChunkHeader.model_validate_json(line)
        except ValidationError:
            raise SnapshotError(
                "a part of a snapshot on Kafka is damaged or from a later release. Upgrade "
                "beliefstream"
            ) from None
        received = self._by_write[header.write]
        received[header.index] = data
        if len(received) < header.count:
            return None
        del self._by_write[header.write]
        return b"".join(received[index] for index in sorted(received))


class CompactedTopic:
    """The contents of a compacted topic, built up from its records in order."""

    def __init__(self) -> None:
        #: For each key, the last value that was whole.
        self.values: dict[bytes, bytes] = {}
        #: For each key, the keys of its undeleted chunks, whether or not they make a whole value.
        self.chunk_keys: defaultdict[bytes, set[bytes]] = defaultdict(set)
        self._joiner = Joiner()

    def add(self, key: bytes | None, value: bytes | None) -> bytes | None:
        """Take the next record, and return the value if the record is one or completes one."""
        key = key or b""
        value_key = whole_key(key)
        is_chunk = value_key != key
        if not value:  # a deletion
            if is_chunk:
                self.chunk_keys[value_key].discard(key)
            else:
                self.values.pop(key, None)
            return None
        if is_chunk:
            self.chunk_keys[value_key].add(key)
            value = self._joiner.add(value)
        if value:
            self.values[value_key] = value
        return value or None
