"""`init`, `check` and `convert`: the commands that come before learning."""

import json
import math
import os

import pytest
from typer.testing import CliRunner

from beliefstream import BeliefstreamError, BeliefstreamWarning, load
from beliefstream.cli import app
from tests.support import CLINIC
from tests.support.formats import SAMPLES, WARD, by_name, quietly, saved, understood
from tests.support.networks import bits, root
from tests.support.processes import run, run_json


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def printed(*arguments):
    return json.loads(invoke(*arguments, "--json").stdout)


@pytest.fixture
def visits(tmp_path):
    pain = ["None", "mild", "Mild", "mild", "NA"]
    rows = [f"{n};p{n};{36 + n / 10:.1f};{n % 3},0;{pain[n % 5]};w;{'yes' if n >= 30 else 'no'}" for n in range(40)]
    text = "Visits\nid;name;temp;stage;pain;ward;Sick\n" + "\n".join(rows).replace(".", ",")
    return saved(tmp_path / "visits.csv", text)


def test_init_makes_a_naive_bayes_network_that_learns_its_log(tmp_path, visits):
    with pytest.warns(BeliefstreamWarning) as caught:
        invoke("init", visits, "--target", "sick", "--out", net := tmp_path / "start.yaml")
    assert [str(it.message)[:62] for it in caught] == [
        "node 'pain': taking 'NA' as missing. If that is a state, add i",
        "leaving out columns with another value in each case: 'name'",
        "leaving out columns with fewer than two values: 'ward'",
    ]
    network = load(net)
    assert network.states == {
        "Sick": ("no", "yes"),
        "temp": ("<37", "37..38", "38..39", ">=39"),
        "stage": ("0", "1", "2"),
        "pain": ("mild", "None"),
    }
    assert network.targets == ("Sick",) and all(node.parents == ("Sick",) for node in network.nodes[1:])
    assert quietly(printed, "replay", net, visits, "--out", net)["learned"] == 40
    assert understood(load(net), {"temp": 41.3}) == {"temp": ">=39"}
    assert printed("query", net, "-e", "temp=41.3")["posteriors"]["Sick"]["yes"] > 0.95


def test_init_keeps_the_states_that_arff_declares(tmp_path):
    log = saved(tmp_path / "a.arff", "@relation r\n@attribute c {z, NA, a}\n@attribute x {3,1}\n@data\na,1\n")
    assert load(saved(tmp_path / "a.yaml", invoke("init", log, "--target", "c").stdout)).states == {
        "c": ("z", "NA", "a"),
        "x": ("3", "1"),
    }


@pytest.mark.parametrize(("target", "message"), [("sik", "Did you mean 'Sick'"), ("ward", "fewer than two values")])
def test_init_refuses_a_target_that_cannot_be_predicted(visits, target, message):
    with pytest.raises(BeliefstreamError, match=message):
        invoke("init", visits, "--target", target)


def test_check_reports_size_cost_and_rows_outside_the_assumption(tmp_path):
    report = printed("check", CLINIC)
    assert [report[key] for key in ("nodes", "arcs", "gates", "rows", "free_parameters", "zeros")] == [3, 2, 1, 5, 7, 0]
    assert report["products_per_case"] > 0 and report["memory"] > 0
    nodes = [root("narrow", "10±0.9%"), root("wide", "10±1.1%"), root("fixed", 0)]
    nodes.append(root("remainder", {"b": "45±2%", "c": "45±2%"}, "abc"))
    report = printed("check", saved(tmp_path / "net.json", json.dumps({"nodes": nodes})))
    assert (report["nodes_outside_assumption"], report["zeros"]) == ({"wide": 1, "remainder": 1}, 1)


@pytest.mark.filterwarnings("ignore::beliefstream.BeliefstreamWarning")
def test_check_reports_how_a_log_matches(tmp_path):
    log = saved(tmp_path / "log.csv", "Fever,isolate,bed\nHIGH,stay,1\nhigh,home,2\nhgih,NA,3\n")
    report = printed("check", SAMPLES / "ward.xdsl", log)["log"]
    assert (report["usable"], report["rejected_by_code"]) == (1, {"impossible": 1, "unknown_state": 1})
    assert report["ignored_columns"] == ["bed"]
    assert report["nodes"]["fever"] == {
        "column": "Fever",
        "observed": 2,
        "unmatched": 1,
        "unmatched_values": {"hgih": 1},
        "read_as": {"HIGH": "high"},
        "unseen_states": ["absent", "mild"],
    }
    text = invoke("check", SAMPLES / "ward.xdsl", log).stdout
    for part in ("line 4, column 1", "--floor 0.001", "lacks: 'flu', 'age', 'test'", "reads 'NA' as missing"):
        assert part in text
    with pytest.raises(BeliefstreamError, match="no case could be used"):
        invoke("check", WARD, saved(log, "flu\nmaybe\n"))


def test_impossible_cases_mention_the_floor_which_then_learns_them(tmp_path):
    log = saved(tmp_path / "log.csv", "fever,isolate\nhigh,home\nmild,home\n")
    replay = ["replay", SAMPLES / "ward.xdsl", log, "--out", tmp_path / "out.yaml"]
    assert "--floor" in invoke(*replay).stderr
    assert printed(*replay, "--floor", 0.01)["learned"] == 2


def test_repeats_and_one_line_arrays_are_all_learned_and_rejects_keep_their_line(tmp_path):
    log = saved(tmp_path / "log.cas", "IDnum NumCases flu\n1 50 yes\n2 1 maybe\n")
    assert printed("score", WARD, log, "--rejects", rejects := tmp_path / "rejects.jsonl")["cases"] == 50
    assert json.loads(rejects.read_text())["position"] == 3
    summary = printed("score", WARD, saved(tmp_path / "log.json", json.dumps([{"flu": "yes"}] * 50)))
    assert (summary["cases"], summary["mean_log_loss"]) == (50, pytest.approx(-math.log(0.1)))


def test_convert_writes_another_format_and_warns_on_standard_error(tmp_path):
    done = run("convert", SAMPLES / "ward.pgmx", tmp_path / "ward.xdsl")
    assert "warning: .xdsl cannot hold σ" in done.stderr and done.stdout.startswith("wrote ward, of 4 nodes")
    assert by_name(load(tmp_path / "ward.xdsl")) == pytest.approx(by_name(load(WARD)))
    assert invoke("convert", WARD).exit_code == invoke("convert", WARD, "--out", WARD).exit_code == 2


def test_a_network_on_standard_output_is_utf8_in_any_locale():
    done = run("convert", SAMPLES / "ward.pgmx", "-", env=os.environ | {"PYTHONIOENCODING": "ascii"}, encoding="utf-8")
    assert "description: Fièvre" in done.stdout


def test_send_gives_the_model_that_replay_gives(tmp_path, start_service):
    log = saved(tmp_path / "log.cas", "IDnum NumCases FLU age bed\n1 3 4 [10,70] 1\n2 1 ~{yes} 30+-9 2\n3 1 NA #2 3\n")
    service = start_service(SAMPLES / "ward.dne", "--state", tmp_path / "state")
    assert run_json("send", log, "--model", "ward", "--url", service.url)["sent"] == 5
    quietly(invoke, "replay", SAMPLES / "ward.dne", log, "--out", tmp_path / "replayed.yaml")
    service.wait_for("ward", learned=5)
    served = saved(tmp_path / "served.json", service.request("/models/ward").text)
    assert bits(load(served)) == bits(load(tmp_path / "replayed.yaml"))
