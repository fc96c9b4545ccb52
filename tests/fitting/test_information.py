"""The audited σ."""

import numpy as np
import pytest

from beliefstream import Learner, load, simulate
from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.events import CaseEvent
from beliefstream.fitting import neighbourhoods
from beliefstream.fitting.information import CONFOUNDED, audit
from beliefstream.monitoring.auditing import RecentCases
from benchmarks.coverage import NETWORKS, coverage
from tests.support import PUMP, TRUE_PUMP
from tests.support.networks import build, child, root, write_events
from tests.support.processes import run, run_json


def learned_from(prior, cases, **options):
    learner = Learner(prior, **options)
    learner.learn_many(cases)
    return learner.network


@pytest.fixture(scope="module")
def pump():
    cases = list(simulate(load(TRUE_PUMP), 20_000, missing=0.3, hide=["cavitation", "impeller"], seed=0))
    prior = load(PUMP)
    learned = learned_from(prior, cases)
    return prior, learned, cases, audit(prior, learned, lambda: map(CaseEvent, cases))


def test_it_is_the_inverse_of_the_summed_gradients_and_the_priors_precision():
    prior = build([root("hidden", 0.3), child("sign", "hidden", 0.2, 0.7)], ess=200)
    cases = list(simulate(prior, 5000, hide=["hidden"], seed=0))
    learned = learned_from(prior, cases)
    (h,), (low, high) = (node.mean[:, 1] for node in learned.nodes)
    p, gradient = (1 - h) * low + h * high, np.array([high - low, 1 - h, h])
    slopes = np.array([gradient / (p if case["sign"] == "yes" else p - 1) for case in cases])
    precision = slopes.T @ slopes + np.diag(prior.flat_parameters()[1][1::2] ** -2)
    result = audit(prior, learned, lambda: map(CaseEvent, cases))
    assert result.sigma[1::2] == pytest.approx(np.sqrt(np.diag(np.linalg.inv(precision))), rel=1e-8)
    assert result.sigma[0::2] == pytest.approx(result.sigma[1::2], rel=1e-8)
    assert result.inflation[3] > CONFOUNDED and result.partner[3] in (1, 5)


@pytest.mark.parametrize("window", [None, 300])
def test_complete_cases_give_the_sigma_of_counting_and_flag_nothing(window):
    nodes = [root("a", {"x": 0.2, "y": 0.3}, "xyz"), root("b", 0.4), child("c", "b", 0.3, 0.8)]
    prior, cases = build(nodes, window=window), list(simulate(build(nodes), 5000, seed=0))
    learned = learned_from(prior, cases)
    result = audit(prior, learned, lambda: map(CaseEvent, cases))
    mean, present = learned.flat_parameters()[0], sum(case["b"] == "yes" for case in cases)
    counted = np.minimum(np.repeat([5000, 5000 - present, present], [5, 2, 2]), window or np.inf)
    assert result.sigma == pytest.approx(np.sqrt(mean * (1 - mean) / counted), rel=0.15 if window else 0.01)
    assert result.inflation.max() < 1.01


def test_two_states_that_are_never_seen_are_not_taken_for_confounded():
    prior = build([root("a", 0.1), root("b", 0.1)])
    cases = [{"a": "no", "b": "no"}] * 5000
    assert audit(prior, learned_from(prior, cases), lambda: map(CaseEvent, cases)).inflation.max() < 1.01


def test_blocks_are_bounded_and_come_close_to_the_whole(pump, monkeypatch):
    prior, learned, cases, whole = pump
    parts = list(neighbourhoods.neighbourhoods(learned, 60))
    free = np.flatnonzero(learned.flat_parameters()[1])
    assert sorted(entry for it in parts for entry in it.entries[: it.core]) == free.tolist()
    assert len(parts) > 2 and all(len(set(it.entries)) == len(it.entries) <= 60 for it in parts)
    monkeypatch.setattr(neighbourhoods, "_PASS_BYTES", 2 * 8 * 60**2)
    ratio = audit(prior, learned, lambda: map(CaseEvent, cases), block_size=60).sigma[free] / whole.sigma[free]
    assert ratio.max() < 1 + 1e-9 and np.median(ratio) > 0.97
    assert ratio.mean() > 0.9 > np.mean(learned.flat_parameters()[1][free] / whole.sigma[free])


def test_a_sample_finds_about_the_inflation_that_all_the_cases_do(pump):
    prior, learned, cases, whole = pump
    sample = audit(prior, learned, lambda: map(CaseEvent, cases[-4000:]), stands_for=len(cases))
    assert whole.inflation.max() > 3
    assert np.quantile(np.abs(np.log(sample.inflation / whole.inflation)), 0.9) < 0.1


def test_the_recent_sample_is_bounded_in_cases_and_in_bytes():
    for most_cases, most_bytes, kept in ((50, 10**6, 50), (1000, 460, 20)):
        recent = RecentCases(most_cases, most_bytes)
        for start in range(1000, 9000, 100):
            recent.add(CaseBatch.of({"n": n} for n in range(start, start + 100)), start)
        assert len(recent.copy()) == kept and recent.copy()[-1] == b'[{"n":8990},false,null]'


@pytest.mark.parametrize("name", NETWORKS)
def test_audited_intervals_hold_the_truth_more_often_than_the_running_ones(corpus, name):
    running, audited = coverage(load(corpus / f"networks/bif/{name}.bif.gz"), seed=0, count=10_000)
    assert running + 0.01 < audited and 0.91 <= audited <= 0.98


def test_the_command_lists_what_params_does_and_flags_what_is_confounded(pump, tmp_path):
    events = [{"evidence": case} for case in pump[2][:5000]]
    log = write_events(tmp_path / "cases.jsonl", [*events, b"oops"])
    listed = run_json("audit", PUMP, log)
    learner = Learner(load(PUMP))
    learner.learn_many(pump[2][:5000])
    learner.save(tmp_path / "learned.yaml")
    for found, plain in zip(listed, run_json("params", tmp_path / "learned.yaml"), strict=True):
        assert plain.items() <= found.items() and found["audited_sigma"] >= found["sigma"]
    flagged = {it["node"] for it in listed if it["confounded"]}
    assert "impeller" in flagged and "service_age" not in flagged

    done = run("audit", PUMP, "-", input=log.read_text())
    assert "cannot tell these from others" in done.stdout and "5,000 learned, 1 rejected" in done.stderr
