"""A replay that is cut short keeps its work, and one that is continued equals an unbroken one."""

import gzip
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from beliefstream import load
from tests.support import CLINIC
from tests.support.events import messy_stream
from tests.support.networks import bits, build, child, root, saved_as, wear, write_events
from tests.support.processes import COMMAND, run, run_json


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    log = write_events(folder / "log.jsonl", messy_stream(load(CLINIC), 6000, seed=4))
    summary = run_json("replay", CLINIC, log, "--out", folder / "out.yaml", "--rejects", folder / "rejects.jsonl")
    return folder, summary


def assert_resumes(unbroken, tmp_path):
    (folder, summary), out = unbroken, tmp_path / "out.yaml"
    assert out.read_text() == "a good file" and bits(load(tmp_path / "out.partial.yaml")) != bits(load(CLINIC))
    resumed = run_json(
        "replay", CLINIC, folder / "log.jsonl", "--out", out, "--rejects", tmp_path / "rejects.jsonl", "--resume"
    )
    for name in ("out.yaml", "rejects.jsonl"):
        assert (tmp_path / name).read_bytes() == (folder / name).read_bytes()
    assert all(resumed[key] == summary[key] for key in ("learned", "dropped", "held", "mean_log_loss", "evaluation"))
    assert not list(tmp_path.glob("*.partial.*"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_work(unbroken, tmp_path, number):
    (tmp_path / "out.yaml").write_text("a good file")
    lines = (unbroken[0] / "log.jsonl").read_bytes().split(b"\n")
    command = [*COMMAND, "replay", CLINIC, "-", "--out", tmp_path / "out.yaml", "--rejects", tmp_path / "rejects.jsonl"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(b"\n".join(lines[:5000]) + b"\n")  # more than a pipe holds, so most of it has been read
        process.stdin.flush()
        process.send_signal(number)
        assert process.wait(120) == 128 + number
        assert "run the same command with --resume" in process.stderr.read().decode().splitlines()[-1]
    assert_resumes(unbroken, tmp_path)


def test_a_cut_gzip_saves_the_work_and_a_changed_log_or_option_is_refused(unbroken, tmp_path):
    (out := tmp_path / "out.yaml").write_text("a good file")
    text = (unbroken[0] / "log.jsonl").read_bytes()
    (cut := tmp_path / "log.jsonl.gz").write_bytes((packed := gzip.compress(text))[: len(packed) * 3 // 4])
    error = run("replay", CLINIC, cut, "--out", out, "--rejects", tmp_path / "rejects.jsonl", status=1).stderr
    assert "cut short" in error and "learned up to line 4" in error
    (shifted := tmp_path / "shifted.jsonl").write_bytes(b"{}\n" + text)
    assert "no longer has the case" in run("replay", CLINIC, shifted, "--out", out, "--resume", status=1).stderr
    assert (
        "another 'rule'" in run("replay", CLINIC, cut, "--out", out, "--resume", "--rule", "gaussian", status=1).stderr
    )
    assert_resumes(unbroken, tmp_path)


def test_a_stray_quote_in_the_last_line_loses_no_row_before_it(tmp_path):
    (log := tmp_path / "log.csv").write_text("bearing wear,noise\n" + "present,loud\n" * 2500 + 'absent,"quiet\n')
    command = [*COMMAND, "replay", saved_as(wear(), tmp_path / "wear.yaml"), log, "--out", tmp_path / "out.yaml"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "line 2502" in done.stderr, done.stderr
    assert load(tmp_path / "out.partial.yaml")["bearing wear"].mean[0, 1] == pytest.approx(2503 / 2510)


def test_replay_shows_drift_and_notices_and_check_shows_the_notices(tmp_path):
    net = saved_as(build([root("h", 0.5), child("x", "h", 0.5, 0.5), root("pump", 0.5)]), tmp_path / "net.yaml")
    cases = [{"evidence": {"x": "yes", "pump": "yes" if n % 2 or n > 3000 else "no"}} for n in range(4000)]
    log = write_events(
        tmp_path / "log.jsonl", cases + [{"id": "P1", "evidence": {"x": it}} for it in ("no", "no", "yes")]
    )
    warnings = run("replay", net, log, "--out", tmp_path / "out.yaml").stderr
    assert "pump=yes went up" in warnings
    for text in (warnings, run("check", net, log).stdout):
        assert "under an old id" in text and "no case observes 'h'" in text


def test_likelihoods_that_are_all_zero_draw_no_advice_about_the_floor(tmp_path):
    log = write_events(tmp_path / "log.jsonl", [{"evidence": {"flu": it}} for it in ("absent", {"absent": 0})])
    error = run("replay", CLINIC, log, "--out", tmp_path / "out.yaml").stderr
    assert "rules out every state" in error and "--floor" not in error


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_full_output_gives_one_line():
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(
            [sys.executable, "-m", "beliefstream", "params", CLINIC], stdout=full, stderr=subprocess.PIPE
        )
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1 and b"No space left" in done.stderr
