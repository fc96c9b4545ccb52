"""`explain` and `trace` as users run them, and the walk-through in the docs."""

import json
import re
import shlex
import subprocess

import pytest
from typer.testing import CliRunner

from beliefstream import Learner, load
from beliefstream.cli import app
from beliefstream.diagnosis.explanation import explain
from tests.support import CLINIC, PUMP, ROOT
from tests.support.networks import child, root
from tests.support.processes import COMMAND, run

MANUAL = (ROOT / "docs/guides/explaining.md").read_text(encoding="utf-8")


def printed(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def test_the_walk_through_prints_what_the_docs_show():
    # A command goes on over the indented lines that follow it.
    sessions = re.findall(r"```console\n\$ (.*?)\n(?! )(.*?)```", MANUAL, re.DOTALL)
    assert len(sessions) == MANUAL.count("\n$ ") == 2
    for command, shown in sessions:
        script = command.replace("beliefstream", shlex.join(COMMAND))
        done = subprocess.run(["sh", "-c", script], cwd=PUMP.parent, capture_output=True, encoding="utf-8", timeout=180)
        assert (done.returncode, done.stderr, done.stdout) == (0, "", shown)


def test_the_python_example_in_the_docs_holds(monkeypatch):
    monkeypatch.chdir(PUMP.parent)
    (example,) = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)
    assert "assert " in example
    exec(example, {})


def test_explain_gives_the_librarys_answer_as_json(tmp_path):
    evidence = {"fever": ["mild", "high"], "test": {"positive": 0.8, "negative": 0.2}}
    (tmp_path / "case.json").write_text(json.dumps({"evidence": evidence}))
    command = ("explain", CLINIC, "--target", "flu", "--case", tmp_path / "case.json", "--ess", 50, "--top", 2)
    expected = explain(Learner(load(CLINIC, ess=50), "gaussian"), evidence, "flu", contributions=2)
    assert json.loads(printed(*command, "--rule", "gaussian", "--json")) == expected
    text = printed(*command)
    assert "test=(negative: 0.2, positive: 0.8)" in text and "No further test" in text


def test_trace_gives_every_family_as_json():
    result = json.loads(printed("trace", PUMP, "-e", "vibration=high", "--json"))
    network = load(PUMP)
    assert [it["node"] for it in result["families"]] == list(network.index)
    assert result["cutset"] and result["engine_difference"] < 1e-9
    for family in result["families"]:
        equations = {it["equation"] for it in family["parameters"]}
        assert equations and equations <= ({45, 46} if family["gate"] else {25})


@pytest.fixture
def strict_network(tmp_path):
    nodes = [root("fault", 0.1), root("other", 0.5), child("sign\x1b[2J", "fault", 0, 0.5)]
    (tmp_path / "net.json").write_text(json.dumps({"nodes": nodes}))
    return tmp_path / "net.json"


def test_an_impossible_case_and_an_infinite_weight_are_put_in_words(strict_network):
    command = ("explain", strict_network, "--target", "fault", "-e", "sign\x1b[2J=yes", "-e", "other=no")
    assert re.search(r"sign\\x1b\[2J=yes +infinite +infinite", printed(*command))
    lines = printed(*command, "-e", "fault=no").splitlines()
    assert lines[0].startswith("The case is impossible") and lines[1:-1] == ["  fault=no", "  sign\\x1b[2J=yes"]


def test_trace_refuses_a_cutset_past_the_limit_in_one_line():
    done = run("trace", PUMP, "--max-entries", 100, status=1)
    assert done.stdout == "" and re.fullmatch(r"error: the loop cutset is too large.*--max-entries.*\n", done.stderr)
