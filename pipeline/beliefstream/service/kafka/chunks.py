"""Stores a value of any size in records that fit Kafka's default limit of 1 MB.

A small value is one record, as it stands. A larger one is cut into parts, each a line of JSON (`PartHeader`) and
then its share of the bytes. A reader takes a value only once it has seen every part of one write.
"""

import uuid
from collections import defaultdict
from collections.abc import Iterator
from typing import Literal

from pydantic import BaseModel, ValidationError

from beliefstream.service.kafka.records import Outgoing
from beliefstream.stream.snapshot import SnapshotError

PART_BYTES = 2**19
_PREFIX = b"part/"


class PartHeader(BaseModel):
    """`write` is random, so that the parts of two writes are never joined, whoever wrote them."""

    version: Literal[1] = 1
    write: str
    index: int
    count: int


def cut(value: bytes | bytearray, write: str) -> Iterator[bytes]:
    """One part at a time, so that a large value is not in memory twice."""
    starts = range(0, len(value), PART_BYTES)
    for index, start in enumerate(starts):
        header = PartHeader(write=write, index=index, count=len(starts))
        yield header.model_dump_json().encode() + b"\n" + value[start : start + PART_BYTES]


def records_of(key: bytes, value: bytes | bytearray, *, in_place: bool) -> Iterator[Outgoing]:
    """The records for a compacted topic.

    Parts `in_place` reuse the keys of the value before, which is lost if the write is cut short. Otherwise they
    have keys of their own, and the writer deletes the older parts once these are stored.
    """
    if len(value) <= PART_BYTES:
        yield Outgoing(key, bytes(value))
        return
    write = uuid.uuid4().hex
    prefix = _PREFIX + (b"" if in_place else write.encode() + b"-")
    for index, part in enumerate(cut(value, write)):
        yield Outgoing(b"%b%d/%b" % (prefix, index, key), part)


def whole_key(key: bytes) -> bytes:
    """The key of the value that a record holds, or holds a part of."""
    return key.split(b"/", 2)[-1] if key.startswith(_PREFIX) else key


class Joiner:
    def __init__(self) -> None:
        self._shares: defaultdict[str, dict[int, bytes]] = defaultdict(dict)

    def add(self, part: bytes) -> bytes | None:
        """The whole value, if this part completes one."""
        line, _, share = part.partition(b"\n")
        try:
            header = PartHeader.model_validate_json(line)
        except ValidationError:
            raise SnapshotError(
                "a part of a snapshot on Kafka is damaged or from a later release. Upgrade beliefstream"
            ) from None
        shares = self._shares[header.write]
        shares[header.index] = share
        if len(shares) < header.count:
            return None
        return b"".join(share for _, share in sorted(self._shares.pop(header.write).items()))


class CompactedTopic:
    """What a compacted partition holds, from its records in order."""

    def __init__(self) -> None:
        #: For each key, the last value that was whole.
        self.values: dict[bytes, bytes] = {}
        #: For each key, the keys of its parts that are not deleted, whether or not they make a whole.
        self.part_keys: defaultdict[bytes, set[bytes]] = defaultdict(set)
        self._joiner = Joiner()

    def add(self, key: bytes | None, value: bytes | None) -> bytes | None:
        """Give the value, if this record is one or completes one."""
        key = key or b""
        name = whole_key(key)
        if name == key and not value:
            self.values.pop(name, None)
        elif not value:
            self.part_keys[name].discard(key)
        elif name != key:
            self.part_keys[name].add(key)
            value = self._joiner.add(value)
        if value:
            self.values[name] = value
        return value or None
