import base64
import json
import math
import os
import pty
import subprocess
import sys

import pytest
import typer

from beliefstream import Learner, load, simulate
from beliefstream.cli import app
from tests.support import CLINIC, PUMP
from tests.support.networks import bits, root, write_events
from tests.support.processes import COMMAND, run, run_json


def test_simulate_then_replay_equals_the_library(tmp_path):
    expected = Learner(load(CLINIC, ess=3), "dirichlet")
    summary = expected.learn_many(simulate(load(CLINIC), 3000, missing=0.5, hide=["flu"], seed=7))
    for log in (tmp_path / "log.csv", tmp_path / "log.jsonl"):
        run("simulate", CLINIC, "-n", 3000, "--out", log, "--missing", 0.5, "--hide", "flu", "--seed", 7)
        printed = run_json("replay", CLINIC, log, "--out", tmp_path / "out.yaml", "--rule", "dirichlet", "--ess", 3)
        assert (printed["learned"], printed["rejected"], printed["mean_log_loss"]) == (3000, 0, summary.mean_log_loss)
        assert bits(load(tmp_path / "out.yaml")) == bits(expected.network)


def test_replay_reports_what_moved_and_keeps_what_it_rejected(tmp_path):
    bad = [b"\xff not json", b'{"id": "c-2", "evidence": {"flu": "presnt"}}']
    log = write_events(
        tmp_path / "log.jsonl", [bad[0], *[{"evidence": {"flu": "absent", "test": "positive"}}] * 9, bad[1]]
    )
    done = run("replay", CLINIC, log, "--out", tmp_path / "out.yaml", "--rejects", tmp_path / "rejects.jsonl")
    assert done.stdout.startswith("9 learned, 2 rejected")
    assert done.stdout.splitlines()[3].split()[:4] == ["test", "flu=absent", "positive", "0.0500"]
    assert "line 11: node 'flu' has no state 'presnt'" in done.stderr
    letters = [json.loads(line) for line in (tmp_path / "rejects.jsonl").read_text().splitlines()]
    assert [(it["position"], it["id"], base64.b64decode(it["value_base64"])) for it in letters] == [
        (1, None, bad[0]),
        (11, "c-2", bad[1]),
    ]


def test_a_replay_that_learns_nothing_fails_and_keeps_the_old_output(tmp_path):
    (out := tmp_path / "out.yaml").write_text("old")
    done = run("replay", CLINIC, "-", "--out", out, input="flu\nmaybe\n", status=1)
    assert "no case could be used" in done.stderr
    assert [it.read_text() for it in tmp_path.iterdir()] == ["old"]


def test_replay_shows_a_progress_bar_on_a_terminal(tmp_path):
    run("simulate", CLINIC, "-n", 5000, "--out", tmp_path / "log.csv")
    ours, theirs = pty.openpty()
    command = [*COMMAND, "replay", CLINIC, tmp_path / "log.csv", "--out", tmp_path / "out.yaml", "--json"]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}, check=True
    )
    assert b"5,000 events" in os.read(ours, 2**16)
    assert json.loads(done.stdout)["learned"] == 5000
    os.close(ours)
    os.close(theirs)


def test_score_does_not_learn():
    printed = run_json("score", CLINIC, "-", input="flu\n" + "present\n" * 50)
    assert (printed["cases"], printed["mean_log_loss"]) == (50, pytest.approx(-math.log(0.1)))


def test_query_joins_typed_findings_with_a_case_file(tmp_path):
    case = write_events(tmp_path / "case.json", [{"evidence": {"test": {"positive": 0.8, "negative": 0.2}}}])
    printed = run_json("query", CLINIC, "--case", case, "-e", "fever=high")
    ill, well = 0.1 * (0.9 * 0.8 + 0.1 * 0.2) * (1 - 0.75 * 0.995), 0.9 * (0.05 * 0.8 + 0.95 * 0.2) * 0.005
    assert printed["log_likelihood"] == pytest.approx(math.log(ill + well))
    assert printed["posteriors"]["flu"]["present"] == pytest.approx(ill / (ill + well))


def test_names_with_equals_signs_markup_and_escapes_stay_text(tmp_path):
    (net := tmp_path / "net.json").write_text(json.dumps({"nodes": [root("a=b", 0.5, ["[red]\x1b[2J", ">=7.5"])]}))
    lines = run("query", net, "-e", "a=b=>=7.5").stdout.splitlines()
    assert [line.split() for line in lines[1:3]] == [["a=b", r"[red]\x1b[2J", "0.000000"], [">=7.5", "1.000000"]]


def test_params_lists_every_state_of_every_row():
    listed = run_json("params", CLINIC)
    assert [(it["node"], it["given"], it["state"]) for it in listed if it["node"] != "test"] == [
        *(("flu", {}, state) for state in ("absent", "present")),
        *(("fever", given, state) for given in ({"flu": "present"}, {}) for state in ("absent", "mild", "high")),
    ]
    assert (listed[1]["mean"], listed[1]["sigma"]) == (0.1, 0.02)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["params", "absent.yaml"], 1, "absent.yaml: cannot read it: No such file"),
        (["params", "."], 1, "Is a directory"),
        (["query", CLINIC, "-e", "flu=yes"], 1, "no state 'yes'"),
        (["query", CLINIC, "-e", "flu"], 2, "NODE=STATE"),
        (["query", CLINIC, "--memory-limit", "1K"], 1, "past the limit of 1 KiB"),
        (["query", CLINIC, "--memory-limit", "lots"], 2, "not a size"),
        (["replay", CLINIC, "log.csv", "--out", "no/such/folder.yaml"], 1, "cannot write it"),
        (["replay", CLINIC, "log.csv", "--out", "log.csv"], 2, "would overwrite CASES"),
        (["replay", CLINIC, "log.csv", "--out", "o.yaml", "--rule", "best"], 2, "auto"),
        (["replay", CLINIC, "log.csv", "--out", "o.yaml", "--ess", "nan"], 2, "out of range"),
        (["replay", CLINIC, "--out", "o.yaml"], 2, "CASES or --broker"),
        (["simulate", CLINIC, "-n", 1, "--out", "o.csv", "--hide", "flo"], 1, "Did you mean 'flu'"),
        (["serve", CLINIC, "--state", "s", "--broker", "127.0.0.1:1"], 2, "only one of"),
        (["serve", CLINIC, CLINIC], 1, "two networks are named 'clinic'"),
        (["serve", CLINIC, "--target", "flo"], 1, "Did you mean 'flu'"),
        (["serve", CLINIC, "--broker", "nonsense"], 1, "not a broker's address"),
        (["send", "log.csv", "--model", "clinic"], 2, "--broker or --url"),
        (["export", "--model", "clinic", "--state", "nowhere", "--out", "o.yaml"], 1, "holds no state"),
    ],
)
def test_a_mistake_gets_a_message_and_the_right_status(tmp_path, arguments, status, message):
    (tmp_path / "log.csv").write_text("flu\npresent\n")
    done = run(*arguments, status=status, cwd=tmp_path)
    assert message in done.stderr and not done.stdout
    assert (tmp_path / "log.csv").read_text() == "flu\npresent\n"


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import beliefstream as b; b.Learner, b.load", {"faust", "aiohttp", "aiokafka"}),
        ("import beliefstream.cli", {"numba", "faust", "aiohttp"}),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, absent):
    modules = subprocess.check_output([sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True)
    assert "beliefstream" in modules.split() and not absent & set(modules.split())


def test_a_small_query_compiles_nothing_and_gives_the_same_bits(tmp_path):
    findings = {"vibration": "high", "flow": "low"}
    line = ["query", str(PUMP), "--json", *(f"-e{node}={state}" for node, state in findings.items())]
    done = run(*line, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert not list(tmp_path.iterdir())
    assert json.loads(done.stdout) == Learner(load(PUMP)).query(findings)._asdict()


def test_each_option_of_serve_has_a_variable():
    for option in typer.main.get_command(app).commands["serve"].params:
        assert option.envvar.startswith("BELIEFSTREAM_")


def test_the_demo_shows_sigma_and_log_loss_falling():
    printed = run_json("demo")
    first, *_, last = printed["readings"]
    assert last["learned"] == 30_000 and last["sigma_mean"] < first["sigma_mean"] / 5
    assert last["log_loss"] - printed["true_log_loss"] < 0.01 < 0.1 < first["log_loss"] - printed["true_log_loss"]
