import json
from datetime import UTC, datetime

import jmespath
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beliefstream.io.mappings.mapper import Mapper
from beliefstream.io.mappings.outcomes import Mapped, MappingError, Skipped
from beliefstream.io.mappings.paths import Path
from beliefstream.io.mappings.reading import parse_mapping, read_mappings
from beliefstream.network.spelling import moments_in
from beliefstream.service.kafka.sources import parse_start
from tests.support import ROOT
from tests.support.formats import decoded

FROZEN = ROOT / "tests" / "frozen" / "version-2" / "mapping.yaml"
TRACE = "00-" + "1a" * 16 + "-" + "2b" * 8 + "-01"
VISIT = {"visit": {"number": 7, "site": "north"}, "seen_ms": 1772357400000, "vitals": {"fever": "H"}, "flags": ["SWAB"]}


def mapped(mapping, record, headers=(), key=None):
    return Mapper(parse_mapping(mapping)).map(None, json.dumps(record).encode(), headers, key)


def test_the_frozen_mapping_makes_the_pieces_of_a_case_from_two_topics():
    mapper = Mapper(read_mappings([FROZEN]))
    assert mapper.topics == ["ward.visits", "lab.diagnoses"]
    opening = {"id": 7, "member": "north", "open": True, "time": "2026-03-01T09:30:00+00:00", "dated": True}
    opening["evidence"] = {"fever": "high", "test": "positive"}
    closing = {"id": 7, "weight": 0.5, "evidence": {"flu": "absent"}}
    visit, label = json.dumps(VISIT).encode(), b'{"visit": {"number": 7}, "confirmed": false}'
    assert mapper.map("ward.visits", visit, [("traceparent", TRACE.encode())]) == Mapped("clinic", opening, TRACE)
    assert mapper.map("lab.diagnoses", label) == mapper.map(None, label) == Mapped("clinic", closing)
    assert mapper.map("ward.visits", label).path == "vitals.fever"
    assert mapper.map("ward.visits", b'{"kind": "drill"}') == Skipped("filtered")
    assert mapper.map("ward.visits", None) == Skipped("tombstone")
    assert mapper.map("ward.visits", visit, [("traceparent", b"nonsense")]).traceparent is None
    assert mapper.path_behind("node 'flu' has no state 'x'") == "confirmed"


@pytest.mark.parametrize("text", ["a", "a.b", "a.b.c", '"x y".b', "a.b == 'v'", "a.b != 'v'", "a == 'v'", "a[0].b"])
@pytest.mark.parametrize("inner", [None, 0, "v", [], [{"b": "v"}], {"b": "v"}, {"b": None}, {"b": {"c": False}}])
def test_a_quick_lookup_finds_what_jmespath_does(text, inner):
    record = {"a": inner, "x y": inner}
    assert Path(text).find(record) == jmespath.search(text, record)


leaves = st.sampled_from([None, "v", 0, False, [], ["v"], {}, [["v"]]])
maps = st.dictionaries(st.sampled_from("ab"), leaves | st.dictionaries(st.sampled_from("ab"), leaves))


@given(st.dictionaries(st.sampled_from("abc"), st.sampled_from(["a", "b", "a.a", "a.b", "a.b.a"]), min_size=1), maps)
def test_fields_that_are_found_together_are_those_found_one_by_one(paths, record):
    def outcome(prefix):
        found = mapped(json.dumps({"evidence": {node: prefix + path for node, path in paths.items()}}), record)
        return found.event["evidence"] if isinstance(found, Mapped) else None

    assert (outcome("") or None) == (outcome("@ | ") or None)


@pytest.mark.parametrize(
    ("rule", "value"),
    [
        *(("t", 1772357400 * 1000**power) for power in range(4)),
        ("t", "1772357400000"),
        ("t", 1772357400.0),
        ("t", "2026-03-01T10:30:00+01:00"),
        ("t", "2026-03-01t09:30:00z"),
        ("{from: t, format: '%Y-%m-%dT%H:%M:%S%z'}", "2026-03-01t09:30:00z"),
        ("t", "1 March 2026 9:30 AM"),
        ("{from: t, unit: s}", "1772357400"),
        ("{from: t, unit: days}", 20513 + 9.5 / 24),
        ("{from: t, format: '%d/%m/%Y %H:%M'}", "01/03/2026 09:30"),
    ],
)
def test_a_time_is_read_in_every_common_form(rule, value):
    assert mapped(f"time: {rule}\nevidence: {{n: a}}", {"a": 1, "t": value}).event["time"][:19] == "2026-03-01T09:30:00"


@pytest.mark.parametrize("text", ["2026-03-01t09:30:00z", "2026-03-01T09:30:00.000z", "2026-03-01t10:30:00+01:00"])
def test_every_reader_of_times_takes_the_lower_case_of_rfc_3339(text):
    moment = datetime(2026, 3, 1, 9, 30, tzinfo=UTC)
    assert moments_in(text) == {moment}  # the cells of a log, and states
    assert parse_start(text) == moment
    assert decoded({"evidence": {}, "time": text}).time == moment.timestamp()


@pytest.mark.parametrize(
    ("header", "is_valid"),
    [
        (TRACE, True),
        (f" {TRACE}\t", True),
        (f"01{TRACE[2:]}", True),
        (f"cc{TRACE[2:]}-a-later-field", True),
        (f"cc{TRACE[2:]}.no-dash", False),
        (f"cc{TRACE[2:]}-{'x' * 500}", False),
        (f"ff{TRACE[2:]}", False),
        (f"{TRACE}-a-later-field", False),
        (TRACE.replace("1a", "00"), False),
        (TRACE.upper(), False),
    ],
)
def test_a_traceparent_of_a_later_version_is_carried_on(header, is_valid):
    outcome = mapped("evidence: {n: a}", {"a": 1}, [("traceparent", header.encode())])
    assert outcome.traceparent == (header.strip() if is_valid else None)


@pytest.mark.parametrize(
    ("rule", "value", "finding"),
    [
        ("a", 3.5, 3.5),
        ("a", {"x": 0.2, "y": 0.8}, {"x": 0.2, "y": 0.8}),
        ("{from: a, values: {1: low}}", 1.0, "low"),
        ("{from: a, values: {-999: null}}", -999, None),
        ("{from: a, values: {-999: null}}", 12, 12),
        ("{from: a, values: {OK: fine}, otherwise: bad}", "E17", "bad"),
        ("{from: a, values: {OK: fine}, otherwise: bad}", None, None),
        ("{from: a, values: {OK: fine}, otherwise: null}", "E17", None),
        ("{from: a, values: {A: x, B: y}}", ["A", "B"], ["x", "y"]),
        ("\"a[?code == 'T'].value | [0]\"", [{"code": "P", "value": 1}, {"code": "T", "value": 2}], 2),
        ("a.oil-höhe", {"oil-höhe": "low"}, "low"),
        ("{value: present}", 1, "present"),
    ],
)
def test_findings(rule, value, finding):
    expected = {} if finding is None else {"n": finding}
    assert mapped(f"evidence:\n  n: {rule}", {"a": value}).event == {"evidence": expected}


def test_a_list_says_what_is_absent_only_if_the_record_has_it():
    mapping = "evidence: {n: a}\nlisted: {from: s, state: y, otherwise: n, nodes: [cough, rash], separator: ;}"
    assert mapped(mapping, {"s": ["Cough", "hiccups"]}).event["evidence"] == {"cough": "y", "rash": "n"}
    assert mapped(mapping, {"s": "rash; cough"}).event["evidence"] == {"cough": "y", "rash": "y"}
    assert mapped(mapping, {"s": []}).event["evidence"] == {"cough": "n", "rash": "n"}
    assert mapped(mapping, {"a": 1}).event["evidence"] == {"n": 1}


def test_fields_come_from_the_record_its_key_and_its_headers():
    mapping = """
    {model: {from: kind, values: {P: pump}}, id: _key, source: _headers.plant, open: status != 'done', partial: p,
     evidence: {n: a}}"""
    outcome = mapped(mapping, {"kind": "P", "status": "done", "p": 1}, [("Plant", b"east")], b"k-1")
    assert outcome == Mapped("pump", {"evidence": {}, "id": "k-1", "source": "east", "open": False, "partial": True})


@pytest.mark.parametrize(
    ("mapping", "record", "path", "words"),
    [
        ("time: t", {"t": "01/02/2026"}, "t", "`format`"),
        ("time: t", {"t": 17}, "t", "`unit`"),
        ("id: x", {"x": {}}, "x", "a map"),
        ("weight: x", {"x": -1}, "x", "from 0 to"),
        ("open: x", {"x": "pending"}, "x", "true or false"),
        ("open: true\nid: x", {}, "x", "no id"),
        ("model: {from: x}", {}, "x", "no model"),
        ("where: x > `1`", {"x": "text"}, "x > `1`", "does not fit"),
        ("listed: {from: x, state: s}", {"x": [{}]}, "x", "symptoms[].code"),
        ("", {"a": [[1]]}, "a", "nested"),
    ],
)
def test_a_record_that_cannot_be_mapped_names_the_path(mapping, record, path, words):
    outcome = mapped(mapping + "\nevidence: {n: a}", {"a": 1} | record)
    assert (outcome.code, outcome.path) == ("unmappable", path) and words in outcome.reason


@pytest.mark.parametrize(
    ("value", "code"),
    [(b"", "malformed"), (b"[1]", "malformed"), (b"\0\0\0\0\1x", "unknown_schema"), (b" " * 2**21, "too_large")],
    ids=["empty", "list", "framed", "large"],
)
def test_bytes_that_are_no_record(value, code):
    assert Mapper(parse_mapping("evidence: {n: a}")).map(None, value).code == code


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("- a", "not a mapping"),
        ("version: 2", "Upgrade beliefstream"),
        ("id: a", "names no finding"),
        ("id: a\nevidense: {n: a}", "line 2: 'evidense': unknown key. Did you mean 'evidence'"),
        ("evidence:\n  n: {form: a}", "line 2: 'evidence.n.form': unknown key. Did you mean 'from'"),
        ("streams:\n- evidence: {n: a}\n- evidence:\n    n: a..b", "line 4: 'evidence.n': 'a..b' is not a JMESPath"),
        ("evidence: {n: lenght(a)}", "Did you mean 'length'"),
        ("evidence: {n: a}\nwhere: !closed", "line 2: YAML takes '!closed' for a tag"),
        ("evidence: {n: a}\nwhere: done == true", "Write `true` for that value"),
        ('evidence: {n: a}\nopen: kind != "drill"', "Write 'drill' for that value, or @.drill"),
        ("evidence: {n: [a]}", "Expected text or a map"),
        ("listed: {from: a}", "'listed.state': this key is missing"),
        ("listed: {from: a, state: s, otherwise: t}", "List those `nodes`"),
        ("open: {from: a, values: {x: maybe}}", "'maybe' does not fit"),
        ("time: {from: a, format: '%Q'}", "no layout"),
    ],
)
def test_a_bad_mapping_gets_the_place_and_the_remedy(text, words):
    with pytest.raises(MappingError) as raised:
        parse_mapping(text)
    assert words in str(raised.value)


@pytest.mark.parametrize(("where", "taken"), [("b", [True, "TRUE", "x"]), ("b == @.a", ["x"])])
def test_a_condition_may_be_a_tables_cell_or_compare_two_fields(where, taken):
    (stream,) = parse_mapping(f"evidence: {{n: a}}\nwhere: {where}")
    assert [cell for cell in (True, "TRUE", "x", False, "False", None) if stream.takes({"a": "x", "b": cell})] == taken


def test_a_mapping_is_checked_against_the_served_models():
    mapper = Mapper(parse_mapping("topic: t\nevidence: {fevr: a}"))
    assert mapper.for_models({"m": {"fevr": []}}).map("t", b'{"a": 1}').model == "m"
    with pytest.raises(MappingError, match="Did you mean 'fever'"):
        mapper.for_models({"m": {"fever": []}})
    with pytest.raises(MappingError, match="several models"):
        mapper.for_models({"m": {}, "n": {}})
    with pytest.raises(MappingError, match="unknown model 'clinic'"):
        Mapper(read_mappings([FROZEN])).for_models({"m": {}})
