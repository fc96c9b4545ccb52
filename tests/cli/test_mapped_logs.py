"""A mapped log must give what the same cases give as a table."""

import csv
import json
import re
import shlex

import pandas as pd
import pytest
from typer.testing import CliRunner

from beliefstream import load
from beliefstream.cli import app
from beliefstream.io.mappings.reading import parse_mapping
from tests.project.test_docs import blocks
from tests.support import CLINIC, ROOT
from tests.support.networks import bits

CASES = [("present", "positive", "high"), ("absent", "negative", "absent"), ("absent", "positive", "mild")] * 4
MAPPING = """
model: clinic
id: visit.number
time: seen_ms
where: kind != 'drill'
evidence:
  flu: outcome.flu
  test: {from: lab.swabTest, values: {POS: positive, NEG: negative}}
  fever: vitals.fever
"""
HEAT = "nodes: [{name: heat, states: [low, high], intervals: {low: [30, 38], high: [38, 45]}, rows: [p: {high: 0.1}]}]"


def record(number, flu, test, fever):
    details = {"visit": {"number": number}, "seen_ms": 1772357400000 + number, "kind": "real"}
    return details | {"outcome": {"flu": flu}, "lab": {"swabTest": test[:3].upper()}, "vitals": {"fever": fever}}


RECORDS = [record(number, *case) for number, case in enumerate(CASES)] + [record(99, *CASES[0]) | {"kind": "drill"}]


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def run_json(*arguments):
    return json.loads(run(*arguments, "--json").stdout)


def write_lines(path, records):
    path.write_text("".join(json.dumps(it) + "\n" for it in records))


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "map.yaml").write_text(MAPPING)
    write_lines(tmp_path / "records.jsonl", RECORDS)
    with (tmp_path / "flat.csv").open("w") as file:
        csv.writer(file).writerows([("id", "flu", "test", "fever"), *((n, *it) for n, it in enumerate(CASES))])


@pytest.mark.parametrize("kind", ["jsonl", "json", "csv", "parquet"])
def test_replay_learns_the_same_from_every_format(tmp_path, kind):
    (tmp_path / "records.json").write_text(json.dumps(RECORDS, indent=1))
    pd.json_normalize(RECORDS).to_csv("records.csv", index=False)
    pd.DataFrame(RECORDS).to_parquet("records.parquet")
    run("replay", CLINIC, "flat.csv", "--out", "flat.yaml")
    summary = run_json("replay", CLINIC, f"records.{kind}", "--mapping", "map.yaml", "--out", "mapped.yaml")
    assert (summary["learned"], summary["skipped"]) == (12, 1)
    assert bits(load("mapped.yaml")) == bits(load("flat.yaml"))


@pytest.mark.parametrize(
    ("command", "figure"),
    [
        (["score"], "mean_log_loss"),
        (["evaluate", "--target", "flu"], "log_loss"),
        (["fit", "--out", "fitted.yaml"], "log_likelihood"),
        (["audit"], slice(None)),
    ],
)
def test_other_commands_give_the_same_figures(command, figure):
    mapped = run_json(*command, CLINIC, "records.jsonl", "--mapping", "map.yaml")
    assert mapped[figure] == run_json(*command, CLINIC, "flat.csv")[figure]


def test_predict_writes_the_mapped_ids():
    run("predict", CLINIC, "records.jsonl", "--mapping", "map.yaml", "--target", "flu", "--out", "mapped.csv")
    run("predict", CLINIC, "flat.csv", "--target", "flu", "--out", "flat-out.csv")
    assert pd.read_csv("mapped.csv").drop(columns="line").equals(pd.read_csv("flat-out.csv").drop(columns="line"))


def test_two_mappings_join_symptoms_and_labels_by_id(tmp_path):
    (tmp_path / "a.yaml").write_text("id: n\nopen: true\nevidence: {test: t, fever: f}")
    (tmp_path / "b.yaml").write_text("id: ref\nevidence: {flu: confirmed}")
    symptoms = [{"n": n, "t": test, "f": fever} for n, (_, test, fever) in enumerate(CASES)]
    write_lines(tmp_path / "both.jsonl", symptoms + [{"ref": str(n), "confirmed": it[0]} for n, it in enumerate(CASES)])
    run("replay", CLINIC, "both.jsonl", "--mapping", "a.yaml", "--mapping", "b.yaml", "--out", "mapped.yaml")
    run("replay", CLINIC, "flat.csv", "--out", "flat.yaml")
    assert bits(load("mapped.yaml")) == bits(load("flat.yaml"))


def test_each_row_of_a_debezium_snapshot_is_learned_once(tmp_path):
    snapshot = (ROOT / "tests" / "io" / "mappings" / "debezium-snapshot.jsonl").read_text()
    (tmp_path / "twice.jsonl").write_text(snapshot * 2)
    (tmp_path / "map.yaml").write_text("evidence: {fever: fever, flu: flu}")
    write_lines(tmp_path / "rows.jsonl", [json.loads(line)["data"]["after"] for line in snapshot.splitlines()])
    assert run_json("replay", CLINIC, "twice.jsonl", "--mapping", "map.yaml", "--out", "mapped.yaml")["learned"] == 40
    run("replay", CLINIC, "rows.jsonl", "--mapping", "map.yaml", "--out", "rows.yaml")
    assert bits(load("mapped.yaml")) == bits(load("rows.yaml"))


@pytest.mark.parametrize(("value", "is_hinted"), [("AXo=", True), ("AJiW", True), ("warm", False), ("Warm", False)])
def test_a_reading_in_base64_names_debeziums_setting(tmp_path, value, is_hinted):
    (tmp_path / "heat.yaml").write_text(HEAT)
    (tmp_path / "map.yaml").write_text("evidence: {heat: heat}")
    write_lines(tmp_path / "rows.jsonl", [{"heat": 36.5}, {"heat": value}])
    (rejection,) = run_json("check", "heat.yaml", "rows.jsonl", "--mapping", "map.yaml")["log"]["first_rejections"]
    assert ("decimal.handling.mode" in rejection) is is_hinted


def test_a_log_for_several_models_gives_each_its_own_records(tmp_path):
    (tmp_path / "map.yaml").write_text("model: {from: m}\nevidence: {flu: f}")
    write_lines(tmp_path / "mixed.jsonl", [{"m": "clinic", "f": "absent"}, {"m": "pump", "f": "absent"}])
    summary = run_json("score", CLINIC, "mixed.jsonl", "--mapping", "map.yaml")
    assert (summary["cases"], summary["skipped"]) == (1, 1)


def test_check_shows_the_first_records_and_the_paths_that_never_match(tmp_path):
    (tmp_path / "map.yaml").write_text(MAPPING.replace("vitals.fever", "vitals.fevr").replace(", NEG: negative", ""))
    log = run_json("check", CLINIC, "records.jsonl", "--mapping", "map.yaml")["log"]
    assert log["mapping"]["never_matched"] == ["vitals.fevr"] and log["mapping"]["skipped"] == {"filtered": 1}
    assert log["mapping"]["first_records"][0]["event"]["evidence"] == {"flu": "present", "test": "positive"}
    assert log["first_rejections"][0].startswith("line 2, path 'lab.swabTest': node 'test' has no state 'NEG'")
    text = run("check", CLINIC, "records.jsonl", "--mapping", "map.yaml").stdout
    assert "paths that never match: 'vitals.fevr'" in text
    assert re.search(r'line 1: {.*"evidence":{"flu":"present"', text)


def test_a_drafted_mapping_works_once_its_blanks_are_filled_in(tmp_path):
    write_lines(tmp_path / "records.jsonl", RECORDS[:-1])
    run("check", CLINIC, "records.jsonl", "--draft-mapping", "draft.yaml")
    draft = (tmp_path / "draft.yaml").read_text()
    assert "id: visit.number" in draft and "time: seen_ms" in draft
    blanks = "# values: {POS: STATE, NEG: STATE}"
    (tmp_path / "draft.yaml").write_text(draft.replace(blanks, "values: {POS: positive, NEG: negative}"))
    run("replay", CLINIC, "records.jsonl", "--mapping", "draft.yaml", "--out", "mapped.yaml")
    run("replay", CLINIC, "flat.csv", "--out", "flat.yaml")
    assert bits(load("mapped.yaml")) == bits(load("flat.yaml"))


def test_the_manuals_example_runs(tmp_path):
    page = "docs/reference/mappings.md"
    (tmp_path / "visits.jsonl").write_text(blocks(page, "json")[0])
    for mapping in reversed(blocks(page, "yaml")):
        assert parse_mapping(mapping)
    (tmp_path / "visits.yaml").write_text(mapping)
    for line in blocks(page, "sh")[0].splitlines():
        run(*(CLINIC if word == "examples/clinic.yaml" else word for word in shlex.split(line)[1:]))
    (tmp_path / "same.csv").write_text("test,fever,flu\npositive,high,present\n")
    run("replay", CLINIC, "same.csv", "--out", "same.yaml")
    assert bits(load("clinic.learned.yaml")) == bits(load("same.yaml"))


@pytest.mark.parametrize(("typed", "offered"), [("rep", "replay"), ("replay --map", "--mapping")])
def test_the_shell_completes_commands_and_options(typed, offered):
    asking = {"_BELIEFSTREAM_COMPLETE": "complete_bash", "COMP_WORDS": f"beliefstream {typed}"}
    asking["COMP_CWORD"] = str(len(typed.split()))
    assert CliRunner().invoke(app, env=asking, prog_name="beliefstream").stdout.split() == [offered]
