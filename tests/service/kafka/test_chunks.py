"""Snapshots in chunks and oversized output, with no broker."""

import asyncio
import base64
import json
import random
from unittest import mock

import pytest

from beliefstream.service.kafka import chunks
from beliefstream.service.kafka.changelog import Changelog
from beliefstream.service.kafka.outputs import fitted
from beliefstream.stream.snapshot import SnapshotError
from tests.support import ROOT

FROZEN = ROOT / "tests" / "frozen"
KEY = b"model/a/b"


def table_of(records):
    table = chunks.CompactedTopic()
    for key, value, *_ in records:
        table.add(key, value)
    return table


def compacted(records):
    last = {key: index for index, (key, *_) in enumerate(records)}
    return [record for index, record in enumerate(records) if last[record[0]] == index and record[1] is not None]


@pytest.fixture
def small_chunks():
    with mock.patch.object(chunks, "PART_BYTES", 10):
        yield


@pytest.mark.parametrize("seed", range(20))
async def test_a_whole_snapshot_is_left_at_every_moment_whatever_workers_overlap_or_die(small_chunks, seed):
    chance, log, written = random.Random(seed), [(KEY, b"first")] if seed % 2 else [], {b"first"}

    async def write(_, records):
        for record in chance.sample(records, len(records)):
            for _ in range(chance.choice([0, 0, 1, 30])):  # others run, or this one is frozen for long
                await asyncio.sleep(0)
            if chance.random() < 0.02:
                raise ConnectionError
            had_one = KEY in table_of(compacted(log)).values
            log.append(record)
            left = table_of(compacted(log)).values.get(KEY)
            assert left in written or (left is None and not had_one)

    async def work(sessions):
        for _ in range(sessions):
            changelog = Changelog(table_of(compacted(log)), write)
            try:
                for _ in range(3):
                    # With no small one, nothing stands in for chunks that were deleted too soon.
                    written.add(value := chance.randbytes(chance.randint(5 if seed % 2 else 11, 45)))
                    await changelog.store(0, {KEY: value})
            except ConnectionError:
                continue

    await asyncio.gather(work(4), work(4), work(4))
    assert table_of(compacted(log)).values[KEY] in written


def test_a_slot_of_the_history_is_never_joined_from_two_writes(small_chunks):
    old, new = (list(chunks.records_of(b"hour-3/a", letter * 25, in_place=True)) for letter in (b"o", b"n"))
    assert table_of(compacted(old + new[:2])).values == {}
    assert table_of(compacted(old + new[:2] + new)).values == {b"hour-3/a": b"n" * 25}
    assert len(compacted(old + new)) == 3


def test_the_frozen_chunks_give_their_snapshot_and_a_later_version_is_refused():
    lines = (FROZEN / "version-2" / "split-snapshot.jsonl").read_text().splitlines()
    records = [(it["key"].encode(), it["value"].encode()) for it in map(json.loads, lines)]
    assert len(records) == 3 and table_of(records[:2]).values == {}
    assert table_of(records).values == {b"model/clinic": (FROZEN / "version-1" / "snapshot.json").read_bytes()}
    with pytest.raises(SnapshotError, match="later release"):
        table_of([(records[0][0], records[0][1].replace(b'"version":1', b'"version":2', 1))])


def test_a_dead_letter_gives_up_its_contradiction_before_its_event():
    event = base64.b64encode(b"x" * 60_000).decode()
    letter = {"reason": "why", "value_base64": event, "truncated": False, "contradiction": {"nodes": ["n" * 50_000]}}
    for limit, changes in [
        (140_000, {}),
        (100_000, {"contradiction": None}),
        (50_000, {"contradiction": None, "value_base64": event[:4096], "truncated": True}),
    ]:
        record = fitted(b"key", json.dumps(letter).encode(), limit)
        assert json.loads(record.value) == letter | changes and bool(record.headers) == bool(changes)
