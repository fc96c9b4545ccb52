"""The records have the shapes that Debezium's source gives them, with values of our own."""

import base64
import json

import pytest

from beliefstream import load
from beliefstream.stream.events import Event
from beliefstream.stream.processor import ModelSpec, Processor
from tests.io.mappings.test_envelopes import change, in_connect
from tests.io.mappings.test_mapper import mapped
from tests.support import CLINIC
from tests.support.outcomes import each

CLINIC_MAPPING = "evidence: {fever: fever, flu: flu}"
POSITION = {"id": "name:db;file:mysql-bin.000003;pos:154", "source": "/debezium/mysql/db"}
ATTRIBUTES = POSITION | {"specversion": "1.0", "type": "io.debezium.connector.mysql.DataChangeEvent"}
ATTRIBUTES["time"] = "2026-03-01T09:30:00.000Z"
ROW = {"fever": "high", "flu": "present"}
UNAVAILABLE = "__debezium_unavailable_value"


def cloud_event(row, op="r", **attributes):
    return ATTRIBUTES | {"iodebeziumop": op, "data": {"before": None, "after": row}} | attributes


def count_learned(events):
    results = each(Processor(ModelSpec(load(CLINIC))).process([Event(*it) for it in enumerate(events)]))
    return sum(result.outcome == "learned" for result in results)


def events_of(records, mapping=CLINIC_MAPPING):
    return [mapped(mapping, record).event for record in records]


@pytest.mark.parametrize(
    "records",
    [
        [cloud_event(ROW | {"pk": number}) for number in range(3)],
        [cloud_event(ROW | {"pk": number}, "c", id="name:db;lsn:7;txId:5") for number in range(3)],
        [cloud_event(ROW, "c", iodebeziumrow=number) for number in range(3)],
        [cloud_event(ROW, iodebeziumtable=table) for table in "abc"],
        [cloud_event(ROW, "u", time=f"2026-03-0{day}T09:30:00Z") for day in "123"],
        [cloud_event(json.dumps(ROW | {"_id": number})) for number in range(3)],
    ],
    ids=["snapshot", "bulk insert", "equal rows of a statement", "tables", "times", "documents"],
)
def test_changes_that_share_a_log_position_are_cases_and_their_redeliveries_are_not(records):
    assert count_learned(events_of(records + records)) == 3


def test_rows_are_told_apart_without_debeziums_own_attributes():
    records = [ATTRIBUTES | {"data": {"before": None, "after": ROW | {"pk": number}}} for number in (1, 2, 1)]
    assert count_learned(events_of(records, "evidence: {fever: after.fever}")) == 2


@pytest.mark.parametrize(
    ("mapping", "record"),
    [
        (CLINIC_MAPPING, cloud_event(ROW, id="8a2f6c1e-outbox")),
        (CLINIC_MAPPING, ATTRIBUTES | {"source": "/ward", "data": ROW}),
        (f"{CLINIC_MAPPING}\nid: pk", cloud_event(ROW | {"pk": 1})),
    ],
)
def test_an_id_that_is_no_log_position_needs_no_digest(mapping, record):
    assert mapped(mapping, record).event["dated"] is True


def test_a_change_that_an_earlier_release_learned_is_still_a_retry():
    earlier = POSITION | {"time": "2026-03-01T09:30:00+00:00", "dated": True, "evidence": ROW}
    assert count_learned([earlier, *events_of([cloud_event(ROW, "c")])]) == 1


@pytest.mark.parametrize(
    "placeholder",
    [
        UNAVAILABLE,
        [UNAVAILABLE],
        base64.b64encode(UNAVAILABLE.encode()).decode(),
        list(UNAVAILABLE.encode()),
        ["b68a35a7-17ad-35b3-af2a-ae46edb4545a"],
        {UNAVAILABLE: UNAVAILABLE},
    ],
    ids=["text", "text array", "bytes", "number array", "uuid array", "hstore"],
)
@pytest.mark.parametrize(
    "wrap",
    [dict, in_connect, cloud_event, lambda row: change("u", after=row)],
    ids=["flattened", "connect", "cloudevent", "change"],
)
def test_a_value_that_debezium_could_not_supply_is_a_blank(placeholder, wrap):
    mapping = """
    evidence: {flu: flu, plain: large, renamed: {from: large, values: {OK: fine}, otherwise: bad}}
    listed: {from: large, state: present, otherwise: absent, nodes: [cough]}"""
    assert mapped(mapping, wrap({"flu": "absent", "large": placeholder})).event["evidence"] == {"flu": "absent"}


def test_a_placeholder_is_a_blank_in_a_closed_envelope_too():
    record = in_connect(change("u", after={"flu": "absent", "fever": UNAVAILABLE}))
    mapping = "envelope: none\nevidence: {flu: payload.after.flu, fever: payload.after.fever}"
    assert mapped(mapping, record).event["evidence"] == {"flu": "absent"}


@pytest.mark.parametrize(
    ("mapping", "value"),
    [("evidence: {n: it}", {"scale": 1, "value": "AXo="}), ("evidence: {n: a}\nweight: it", "AXo=")],
)
def test_a_decimal_without_its_schema_names_the_connectors_setting(mapping, value):
    outcome = mapped(mapping, change("c", after={"a": 1, "it": value}))
    assert outcome.path == "it" and "decimal.handling.mode" in outcome.reason
