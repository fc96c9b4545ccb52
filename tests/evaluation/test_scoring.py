"""Evaluation against scikit-learn's metrics, and the same figures in every shell."""

import csv
import json
import random

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from beliefstream import BeliefstreamError, Learner, evaluate, load, predict, simulate
from beliefstream.evaluation import scorer
from beliefstream.evaluation.scorecard import Scorecard
from beliefstream.evaluation.scorer import Scores
from beliefstream.network.model import Calibration
from beliefstream.stream.events import Command
from beliefstream.stream.outcomes import serialize
from tests.support.feed import Feed
from tests.support.networks import build, child, root, saved_as, with_prior, write_events
from tests.support.processes import run, run_json

STATES = ["a", "b", "c", "d", "e"]


def naive_bayes(seed, copies=1):
    """With `copies`, each finding is there that many times."""
    chance = np.random.default_rng(seed)
    nodes = [root("disease", dict(zip(STATES, chance.dirichlet([5] * 5).tolist(), strict=True)), STATES)]
    for number in range(6):
        rows = [{"given": {"disease": state}, "p": {"yes": chance.uniform(0.1, 0.9)}} for state in STATES]
        node = {"states": ["no", "yes"], "parents": ["disease"], "rows": rows}
        nodes += [node | {"name": f"s{number}{'+' * copy}"} for copy in range(copies)]
    return build(nodes, targets=["disease"])


@pytest.fixture(scope="module")
def cases():
    return list(simulate(naive_bayes(1), 700, missing=0.1, seed=1))


def hidden(case):
    return {name: state for name, state in case.items() if name != "disease"}


@pytest.mark.parametrize("learn", [False, True])
def test_the_figures_are_scikit_learns(cases, learn):
    network, learner, lines = naive_bayes(2), Learner(naive_bayes(2)), []
    for case in cases:
        lines += [list(learner.predict_one(hidden(case))["disease"].values())] * ("disease" in case)
        if learn:
            learner.learn_one(case)
    labelled = [case for case in cases if "disease" in case]
    truth = np.array([STATES.index(case["disease"]) for case in labelled])
    found = evaluate(network, cases, learn=learn)
    of_prior = Learner(network).predict_many(map(hidden, labelled), ["disease"])["disease"]
    for figures, p in ((found, np.array(lines)), (found["prior"], of_prior)):
        confidence, right = p.max(axis=1), p.argmax(axis=1) == truth
        bins = np.digitize(confidence, np.arange(1, 10) / 10)
        expected = {
            "accuracy": metrics.accuracy_score(truth, p.argmax(axis=1)),
            "top3": metrics.top_k_accuracy_score(truth, p, k=3),
            "log_loss": metrics.log_loss(truth, p),
            "brier": metrics.brier_score_loss(truth, p, scale_by_half=False),
            "auc": metrics.roc_auc_score(truth, p, multi_class="ovr"),
            "calibration_error": sum(abs((confidence - right)[bins == it].sum()) for it in range(10)) / len(p),
        }
        assert {name: figures[name] for name in expected} == pytest.approx(expected, abs=1e-9)
    said = np.argmax(lines, axis=1)
    assert [list(line.values()) for line in found["confusion"].values()] == metrics.confusion_matrix(
        truth, said
    ).tolist()
    for at, figures in enumerate(found["states"].values()):
        assert figures["sensitivity"] == pytest.approx(metrics.recall_score(truth == at, said == at))
        assert figures["specificity"] == pytest.approx(metrics.recall_score(truth != at, said != at))
    assert (found["cases"], found["unlabelled"]) == (len(labelled), len(cases) - len(labelled))


def test_the_intervals_hold_the_long_runs_figures():
    network = naive_bayes(1)
    truth, runs = (evaluate(network, simulate(network, 30_000, seed=0)), range(1, 61))
    found = [evaluate(network, simulate(network, 200, seed=seed))["intervals"] for seed in runs]
    for name in ("accuracy", "top3", "log_loss", "brier", "auc"):
        assert np.mean([low <= truth[name] <= high for low, high in (it[name] for it in found)]) >= 0.87, name


def test_a_stream_scores_as_evaluate_does_with_labels_that_come_later_and_across_restarts(cases):
    network, chance = naive_bayes(2), random.Random(1)
    whole, cut, events, outcomes = Feed(network, ("disease",)), Feed(network, ("disease",)), [], []
    for number, case in enumerate(cases):
        pieces = [{"id": number, "open": True, "evidence": hidden(case)}, {"id": number, "evidence": case}]
        events += pieces[chance.random() < 0.9 :]
    expected = whole.send(*events)
    while (start := cut.processor.position) < len(events):
        outcomes += cut.send(*events[start : start + chance.randint(1, 60)])
        cut.restart()
    assert cut.snapshot() == whole.snapshot() and list(map(serialize, outcomes)) == list(map(serialize, expected))
    live, offline = cut.processor.status().scores["disease"].figures(), evaluate(network, cases, learn=True)
    for name in (
        "cases",
        "accuracy",
        "top3",
        "log_loss",
        "brier",
        "calibration_error",
        "confusion",
        "calibrated_log_loss",
    ):
        assert live[name] == offline[name], name
    assert live["auc"] == pytest.approx(offline["auc"], abs=0.003)
    assert expected[0].calibrated is None and json.loads(serialize(expected[-1]))["calibrated"]["disease"]


def test_past_the_first_labels_a_sample_is_scored_in_bounded_space_and_learning_is_unchanged(cases, monkeypatch):
    monkeypatch.setattr(scorer, "_ALL_SCORED", 100)
    feed, events = Feed(naive_bayes(2), ("disease",)), [{"evidence": case} for case in cases]
    feed.send(*events)
    past = feed.snapshot()
    feed.send(*events * 9)
    scores = feed.processor.status().scores["disease"]
    assert scores.card.scored[0] == pytest.approx(100 + (scores.labelled - 100) / 32, rel=0.02)
    assert len(feed.snapshot()) < 1.2 * len(past) and feed.has_learned(*cases * 10)
    feed.send(Command(past))
    assert feed.processor.status().scores["disease"].labelled == scores.labelled / 10


def test_weights_count_as_repeats_in_the_figures(cases):
    feed = Feed(naive_bayes(2), ("disease",))
    feed.restart(frozen=True)
    feed.send(*({"evidence": case, "weight": 1 + number % 3} for number, case in enumerate(cases)))
    expected = evaluate(naive_bayes(2), (case for number, case in enumerate(cases) for _ in range(1 + number % 3)))
    found = feed.processor.scorer.figures("disease")
    assert [found[it] for it in ("cases", "log_loss")] == pytest.approx([expected[it] for it in ("cases", "log_loss")])


def test_calibration_mends_a_network_that_counts_each_finding_four_times_and_leaves_a_right_one_alone():
    true = list(simulate(naive_bayes(1), 4000, seed=2))
    echoed = [case | {name + "+" * n: it for name, it in hidden(case).items() for n in (1, 2, 3)} for case in true]
    right, wrong = evaluate(naive_bayes(1), true), evaluate(naive_bayes(1, copies=4), echoed)
    assert wrong["confidence"] - wrong["accuracy"] > 0.2 and wrong["log_loss"] > right["log_loss"] + 0.5
    assert wrong["calibrated"]["calibration_error"] < 0.05 and wrong["calibrated_log_loss"] < right["log_loss"] + 0.05
    assert right["calibrated_log_loss"] < right["log_loss"] + 0.01


@pytest.mark.parametrize(("name", "most_loss"), [("child", 1.80), ("neonate", 1.10)])
def test_calibrated_confidence_meets_accuracy_on_the_second_half_of_the_autopsies(corpus, name, most_loss):
    frame = pd.read_csv(corpus / "autopsies" / f"{name}.csv.gz").drop(columns="site")
    network = load(corpus / "autopsies" / f"{name}.json.gz")
    first, whole = (evaluate(network, part, "cause", learn=True) for part in (frame[: len(frame) // 2], frame))
    accuracy, confidence, loss = (
        (whole["calibrated"][it] * whole["cases"] - first["calibrated"][it] * first["cases"])
        / (whole["cases"] - first["cases"])
        for it in ("accuracy", "confidence", "log_loss")
    )
    print(f"{name}: accuracy {accuracy:.3f}, calibrated confidence {confidence:.3f}, log loss {loss:.3f}")
    assert abs(confidence - accuracy) <= 0.05 and loss <= most_loss


def test_the_verdict_rests_on_the_diagnosis():
    network = build([root("ill", 0.3), *(child(f"s{n}", "ill", 0.1, 0.7) for n in range(5))], targets=["ill"])
    kept = list(simulate(network, 3000, seed=1))
    forgetful = Learner(with_prior(network, lambda node: node.mean, ess=1), window=2)
    wrong = build([root("ill", 0.3), *(child(f"s{n}", "ill", 0.4, 0.5) for n in range(5))], targets=["ill"])
    assert evaluate(forgetful, kept, learn=True)["verdict"] == "worse_than_prior"
    assert evaluate(wrong, simulate(network, 1000, seed=1), learn=True)["verdict"] == "better_than_prior"
    assert evaluate(network, [{"ill": case["ill"]} for case in kept])["verdict"] == "no_better_than_base_rate"
    assert evaluate(network, kept[:20])["verdict"] == "too_early"


def test_evaluating_leaves_the_learner_alone_and_names_what_is_lacking(cases):
    learner = Learner(naive_bayes(2))
    evaluate(learner, cases, learn=True)
    assert learner.learned == 0
    with pytest.raises(BeliefstreamError, match="has a value for 'disease'"):
        evaluate(learner, map(hidden, cases))
    with pytest.raises(BeliefstreamError, match="Did you mean 'disease'"):
        predict(learner, cases, ["disase"])


def test_the_commands_give_what_the_library_gives(cases, tmp_path):
    net = saved_as(naive_bayes(2), tmp_path / "net.yaml")
    log = write_events(tmp_path / "log.jsonl", ({"id": f"={n}", "evidence": case} for n, case in enumerate(cases)))
    found = run_json("evaluate", net, log, "--learn", "--report", tmp_path / "report.html")
    expected = json.loads(json.dumps(evaluate(net, cases, learn=True)))
    assert {name: found[name] for name in expected} == expected and "disease" in (tmp_path / "report.html").read_text()
    assert f"{expected['accuracy']:.3f}" in run("evaluate", net, log, "--target", "disease", "--learn").stdout

    learned = tmp_path / "learned.yaml"
    assert "scored diagnoses were right" in run("replay", net, log, "--out", learned, "--calibrate").stdout
    own, calibrated = (it["disease"] for it in predict(learned, cases))
    np.testing.assert_allclose(own, Learner(learned).predict_many(map(hidden, cases))["disease"])
    assert not np.allclose(own, calibrated)
    readers = {"csv": pd.read_csv, "parquet": pd.read_parquet, "jsonl": lambda it: pd.read_json(it, lines=True)}
    for kind, read in readers.items():
        run("predict", learned, log, "--out", out := tmp_path / f"out.{kind}")
        table = read(out)
        np.testing.assert_allclose(table[[f"disease={it}" for it in STATES]], own, atol=1e-12)
        np.testing.assert_allclose(table[[f"disease={it} (calibrated)" for it in STATES]], calibrated, atol=1e-12)
        assert list(table["disease"]) == [STATES[at] for at in own.argmax(axis=1)]
    assert next(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))["id"] == "'=0"
    assert run_json("query", learned, "-e", "s1=yes")["calibrated"].keys() == {"disease"}


@pytest.mark.parametrize("shares", [(), (0.25,) * 4, (0.1,) * 10])
def test_stored_scores_with_another_number_of_shares_never_reach_the_kernel(shares):
    stored = Scores(("no", "yes"), 1, Calibration(shares, (0.0, 1.0)), Scorecard.empty(2)).stored()
    with pytest.raises(ValueError, match="do not fit"):
        Scores.restored(stored)
