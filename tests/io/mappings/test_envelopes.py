"""The records have the shapes that Debezium's manual and the CloudEvents specification show, with values of our own."""

import base64
import json

import pytest

from beliefstream.io.mappings.outcomes import Skipped
from tests.io.mappings.test_mapper import TRACE, mapped

MAPPING = "evidence: {heat: heat}"
ROW, EVIDENCE = {"id": 4, "heat": 71.5}, {"heat": 71.5}
SOURCE = {"version": "3.0.0.Final", "connector": "postgresql", "name": "plant", "ts_ms": 1772357400000, "table": "t"}
ATTRIBUTES = {"specversion": "1.0", "type": "plant.checked", "source": "/east", "id": "e-1"}
ATTRIBUTES["time"] = "2026-03-01T09:30:00Z"
FROM_ATTRIBUTES = {"id": "e-1", "source": "/east", "time": "2026-03-01T09:30:00+00:00", "dated": True}
DECIMAL = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "1"}}


def change(op, before=None, after=None):
    return {"before": before, "after": after, "source": SOURCE, "op": op, "ts_ms": 1772357400123}


def in_connect(payload, fields=()):
    return {"schema": {"type": "struct", "optional": False, "fields": list(fields)}, "payload": payload}


@pytest.mark.parametrize("wrap", [dict, in_connect])
@pytest.mark.parametrize(
    "record",
    [change("c", after=ROW), change("r", after=ROW), change("u", {"heat": 1}, ROW), change("c", after=json.dumps(ROW))],
)
def test_a_change_gives_the_row_as_it_is_afterwards(wrap, record):
    assert mapped(MAPPING, wrap(record)).event == {"evidence": EVIDENCE}


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        (change("d", before=ROW), "delete"),
        (in_connect(change("d", before=ROW)), "delete"),
        ({"source": SOURCE, "op": "t", "ts_ms": 1}, "delete"),
        (ROW | {"__deleted": "true"}, "delete"),
        (ATTRIBUTES | {"iodebeziumop": "d", "data": {"before": ROW, "after": None}}, "delete"),
        ({"source": SOURCE, "op": "m", "message": {"prefix": "p", "content": ""}}, "filtered"),
        ({"schema": None, "payload": None}, "tombstone"),
        (None, "tombstone"),
    ],
)
def test_what_is_no_case_is_skipped(record, reason):
    assert mapped(MAPPING, record) == Skipped(reason)


def test_paths_reach_the_envelope_and_the_key():
    mapping = f"{MAPPING}\nwhere: _envelope.op != 'u'\ntime: _envelope.source.ts_ms\nid: _key.id"
    event = mapped(mapping, change("c", after=ROW), key=json.dumps(in_connect({"id": 4})).encode()).event
    assert (event["id"], event["time"]) == (4, "2026-03-01T09:30:00+00:00")
    assert mapped(mapping, change("u", after=ROW)) == Skipped("filtered")


def test_a_decimal_of_connect_becomes_a_number():
    field = DECIMAL | {"field": "heat"}
    row = {"heat": base64.b64encode((715).to_bytes(2)).decode()}
    nested = in_connect(change("c", after=row), [{"field": "after", "type": "struct", "fields": [field]}])
    assert mapped(MAPPING, in_connect(row, [field])).event == mapped(MAPPING, nested).event == {"evidence": EVIDENCE}


@pytest.mark.parametrize(
    ("schema", "value", "path"),
    [
        ({"type": "array", "items": DECIMAL}, [None, "Ass="], "it[1]"),
        (
            {"type": "array", "items": {"type": "struct", "fields": [DECIMAL | {"field": "a"}]}},
            [{"a": "Ass="}],
            "it[0].a",
        ),
        ({"type": "map", "keys": {"type": "string"}, "values": DECIMAL}, {"a": "Ass="}, "it.a"),
        ({"type": "map", "keys": {"type": "int32"}, "values": DECIMAL}, [[4, "Ass="]], "it[0][1]"),
    ],
)
def test_a_decimal_of_connect_is_found_in_arrays_and_maps(schema, value, path):
    record = in_connect({"it": value}, [schema | {"field": "it"}])
    assert mapped(f"evidence:\n  heat: {path}", record).event == {"evidence": EVIDENCE}


@pytest.mark.parametrize(
    "data",
    [
        {"datacontenttype": "application/json", "data": ROW},
        {"data_base64": base64.b64encode(json.dumps(ROW).encode()).decode()},
        {"data": change("c", after=ROW)},
        {"iodebeziumop": "c", "data": in_connect({"before": None, "after": ROW})},
    ],
)
def test_a_structured_cloud_event(data):
    outcome = mapped(MAPPING, ATTRIBUTES | data | {"traceparent": TRACE})
    assert (outcome.event, outcome.traceparent) == ({"evidence": EVIDENCE} | FROM_ATTRIBUTES, TRACE)


@pytest.mark.parametrize("prefix", ["ce_", "Ce-"])
def test_a_binary_cloud_event_on_kafka_and_on_http(prefix):
    headers = [(prefix + name, value.encode()) for name, value in ATTRIBUTES.items()]
    assert mapped(MAPPING, ROW, headers).event == {"evidence": EVIDENCE} | FROM_ATTRIBUTES


def test_an_id_of_the_mappings_own_does_not_take_the_events_source():
    event = mapped(f"{MAPPING}\nid: id", ATTRIBUTES | {"data": ROW}).event
    assert event["id"] == 4 and "source" not in event


def test_an_envelope_can_be_required_or_left_closed():
    assert mapped(f"{MAPPING}\nenvelope: debezium", ROW).code == "malformed"
    assert mapped("envelope: none\nevidence: {heat: before.heat}", change("d", ROW)).event == {"evidence": EVIDENCE}
    assert mapped(MAPPING, ROW | {"op": "d", "source": "operator", "payload": 3}).event == {"evidence": EVIDENCE}
