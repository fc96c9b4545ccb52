"""The wrappers are those of MongoDB's specification of Extended JSON."""

import json

import pytest

from tests.io.mappings.test_envelopes import change
from tests.io.mappings.test_mapper import mapped

OID = "65e1a0c8f1d2a34b5c6d7e8f"
TIME = "2026-03-01T09:30:00+00:00"


def as_change(document):
    return change("c", after=json.dumps(document))


@pytest.mark.parametrize("wrap", [dict, as_change])
@pytest.mark.parametrize(
    ("written", "read"),
    [
        ({"$numberLong": "9007199254740993"}, 2**53 + 1),
        ({"$numberInt": "-7"}, -7),
        ({"$numberDouble": "37.8"}, 37.8),
        ({"$numberDouble": "NaN"}, None),
        ({"$numberDecimal": "1.25E+2"}, 125),
        ({"$oid": OID}, OID),
        ({"$date": 1772357400000}, TIME),
        ({"$date": {"$numberLong": "1772357400000"}}, TIME),
        ({"$date": "2026-03-01T09:30:00Z"}, "2026-03-01T09:30:00Z"),
        ({"$date": {"$numberLong": str(2**63 - 1)}}, None),
        ({"$binary": {"base64": "AQI=", "subType": "00"}}, "AQI="),
        ({"$binary": "AQI=", "$type": "00"}, "AQI="),
        ({"$undefined": True}, None),
        ([{"$numberLong": "1"}, {"$numberLong": "2"}], [1, 2]),
        ({"$numberLong": "many"}, {"$numberLong": "many"}),
        ({"$numberLong": "9" * 30}, {"$numberLong": "9" * 30}),
        ({"$5": 0.2, "$10": 0.8}, {"$5": 0.2, "$10": 0.8}),
    ],
)
def test_a_wrapper_becomes_its_value(wrap, written, read):
    assert mapped("evidence: {n: a.b}", wrap({"a": {"b": written}})).event["evidence"].get("n") == read


@pytest.mark.parametrize("paths", ["id: _id\ntime: seen", """id: '_id."$oid"'\ntime: 'seen."$date"'"""])
def test_a_path_may_stop_at_a_wrapper_or_lead_into_it(paths):
    document = {"_id": {"$oid": OID}, "seen": {"$date": 1772357400000}, "hours": {"$numberLong": "600"}}
    event = mapped(f"{paths}\nwhere: hours > `500`\nevidence: {{n: hours}}", as_change(document)).event
    assert event == {"id": OID, "time": TIME, "dated": True, "evidence": {"n": 600}}
