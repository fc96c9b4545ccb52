"""What a session does with the records of a batch, with no broker."""

import asyncio
from types import SimpleNamespace
from unittest.mock import patch

import orjson
import pytest
from aiokafka.structs import ConsumerRecord
from hypothesis import given
from hypothesis import strategies as st

from beliefstream import load
from beliefstream.service.host import Host
from beliefstream.service.kafka import case_records, outbox, pace
from beliefstream.service.kafka.case_records import CommandChunks, command_records, event_of, plain_events
from beliefstream.service.kafka.chunks import PART_BYTES
from beliefstream.service.kafka.topics import Topics
from beliefstream.stream.events import Command, Event
from beliefstream.stream.processor import ModelSpec, Processor
from tests.support import CLINIC

SPEC = ModelSpec(load(CLINIC), targets=("flu",))
ORIGIN, TRACE = "beliefstream-origin", "traceparent"
PLAIN_HEADERS = [(ORIGIN, b"plant/3:17"), (ORIGIN, b"2:5"), (ORIGIN, b"odd"), (ORIGIN, None), (TRACE, b"00-a")]
OTHER_HEADERS = [("beliefstream-rollback", b"1"), ("beliefstream-unmappable", b'["malformed","why",null]')]


def record(offset, value, headers=()):
    return ConsumerRecord("app.cases", 0, offset, 0, 0, b"clinic", value, None, 0, 0, tuple(headers))


@given(
    st.lists(
        st.tuples(
            st.sampled_from([None, b"{}"]), st.lists(st.sampled_from(PLAIN_HEADERS * 4 + OTHER_HEADERS), max_size=2)
        )
    )
)
def test_records_in_bulk_are_the_events_that_each_is(contents):
    records = [record(offset, *it) for offset, it in enumerate(contents)]
    has_other = any(header in OTHER_HEADERS for it in records for header in it.headers)
    assert plain_events(records) == (None if has_other else list(map(event_of, records)))


@pytest.mark.parametrize("traced", [False, True])
async def test_the_same_records_leave_whatever_the_size_of_the_batches(traced):
    findings = [{"flu": "present", "test": "positive"}, {"fever": "high"}, {"flu": "absent"}]
    values = [orjson.dumps({"id": at if at % 2 else f"a,{at}]", "evidence": findings[at % 3]}) for at in range(900)]
    values[700] = b'{"id":700,"evidence":{"flu":"maybe"}}'
    records = [record(at, it, [(TRACE, b"%d" % at)] * (traced and at % 7 == 0)) for at, it in enumerate(values)]
    topics = Topics("app")
    counts, limits = (dict.fromkeys(topics.configs(), it) for it in (1, 2**20))
    wiring = SimpleNamespace(topics=topics, partition_counts=counts, message_limits=limits, sources=None, producer=None)

    async def sent(size):
        processor, box, found = Processor(SPEC, partition=0), outbox.Outbox(wiring), {}

        async def note(_, topic, partition, records):
            found[topic] = [(key, value, list(headers)) for key, value, headers in records]

        for batch in (records[at : at + size] for at in range(0, 900, size)):
            outcomes = processor.process(plain_events(batch))
            box.add_outcomes(b"clinic", outcomes, batch)
        with patch.object(outbox, "send_in_order", note):
            await box.send()
        return found

    found = await sent(300)
    assert found == await sent(1)
    assert (len(found[topics.results]), len(found[topics.dead_letters])) == (899, 1)
    assert found[topics.results][301][2] == [(TRACE, b"301")] * traced


async def test_orders_whose_parts_are_mixed_are_joined_with_no_second_reading():
    bodies, parts = [bytes([it]) * (2 * PART_BYTES + 1) for it in b"ab"], CommandChunks()

    async def no_records(*_):
        return 0

    with patch.object(case_records, "end_offset", no_records):
        written = [await command_records(None, None, b"clinic", it) for it in bodies]
    *pieces, first, second = (record(0, *it[1:]) for pair in zip(*written, strict=True) for it in pair)
    for piece in pieces:
        parts.add(piece)
    found = await asyncio.gather(*(parts.with_body(it, None) for it in (first, second)))
    assert [it.payload for it in found] == list(map(Command, bodies))


@pytest.mark.parametrize(
    ("size", "events", "pause"),
    [(1000, 1, 1), (2**21, 1, 4), (2**21, 0, 1), (2**30, 1, 10), (2**20, 3, 2), (1000, 3, 0)],
)
def test_a_large_write_is_followed_by_a_longer_pause_while_events_come(size, events, pause):
    writes = pace.Pace(growth=5)
    with patch.object(pace, "time", SimpleNamespace(monotonic=iter([0, pause - 0.1, pause]).__next__)):
        writes.wrote(size)
        assert [writes.is_due(1.0, events) for _ in range(2)] == [False, True]


async def test_events_that_are_processed_while_a_snapshot_travels_stay_unsaved():
    host, events = Host([SPEC]), [Event(at, b'{"evidence":{}}') for at in range(5)]
    await host.open("clinic", None, 0)
    await host.process("clinic", events[:3])
    snapshot = await host.snapshot("clinic")
    running = asyncio.ensure_future(host.process("clinic", events[3:]))
    await asyncio.sleep(0)
    host.saved["clinic"] = snapshot.position
    await running
    assert (host.unsaved, host.monitors["clinic"].unsaved_events) == ({"clinic"}, 2)
