"""`fit` on the command line."""

import json

import pytest

from beliefstream import load, simulate
from beliefstream.fitting.calls import fit
from beliefstream.io.networks.formats import write_network
from tests.fitting.test_fit import SIGNS, TWINS, flat
from tests.support.networks import build, write_events
from tests.support.processes import run, run_json


def test_a_log_means_what_it_means_to_replay(tmp_path):
    net, out, rejects = tmp_path / "net.yaml", tmp_path / "out.yaml", tmp_path / "rejects.jsonl"
    write_network(build(SIGNS), net)
    events = [
        {"id": "1", "evidence": {"x": "yes"}, "weight": 2.5},
        {"id": "1", "evidence": {"x": "yes"}, "weight": 2.5},
        {"id": "2", "evidence": {"x": "no"}, "open": True},
        b"oops",
        {"id": "2", "evidence": {"y": "no"}},
        {"id": "3", "evidence": {"z": "yes"}, "learn": False},
    ]
    log = write_events(tmp_path / "cases.jsonl", events)
    found = run_json("fit", net, log, "--out", out, "--rejects", rejects, "--blank", "informative")
    expected = fit(load(net, blank="informative"), [{"x": "yes"}, {"x": "no", "y": "no"}], weights=[2.5, 1])
    assert flat(load(out)) == pytest.approx(flat(expected.network))
    assert found["log_likelihood"] == pytest.approx(expected.log_likelihood)
    assert (found["learned"], found["rejected"], found["converged"]) == (2, 1, True)
    assert json.loads(rejects.read_text())["position"] == 4


def test_it_says_that_it_parted_alike_states_and_when_it_stopped_early(tmp_path):
    write_network(build(TWINS), net := tmp_path / "net.yaml")
    cases = simulate(build(SIGNS), 500, hide=["h"], seed=0)
    log = write_events(tmp_path / "cases.jsonl", [{"evidence": case} for case in cases])
    done = run("fit", net, log, "--out", tmp_path / "out.yaml", "--max-rounds", 5)
    assert "The 5 starts reached" in done.stdout and "alike states in 'h'" in done.stdout
    assert "had not converged" in done.stderr and "can never" not in done.stderr


def test_a_log_with_no_usable_case_leaves_no_file(tmp_path):
    write_network(build(SIGNS), net := tmp_path / "net.yaml")
    log = write_events(tmp_path / "cases.jsonl", [{"evidence": {"x": "maybe"}}])
    assert "no case could be used" in run("fit", net, log, "--out", tmp_path / "out.yaml", status=1).stderr
    assert not (tmp_path / "out.yaml").exists()


def test_it_reaches_the_published_likelihood_of_the_ecpe_answers(corpus, tmp_path):
    """The manual of R's CDM package gives the figure, for the saturated LCDM."""
    files = corpus / "skills/ecpe.json.gz", corpus / "skills/ecpe.csv.gz"
    found = run_json("fit", *files, "--ess", 0.01, "--out", tmp_path / "fitted.yaml")
    assert found["converged"] and found["log_likelihood"] == pytest.approx(-42_738.60, abs=0.05)
