"""The River classifier, by River's own checks and tools."""

import csv
import gzip
import pickle

import pytest
from river import checks, evaluate, metrics

from beliefstream import BeliefstreamError, CaseError, Learner, draft, load, simulate
from beliefstream.integrations.river import NetworkClassifier
from tests.support import CLINIC
from tests.support.networks import bits

pytestmark = pytest.mark.filterwarnings("ignore::beliefstream.BeliefstreamWarning")


def pairs(cases, target):
    return [({name: it for name, it in case.items() if name != target}, case.get(target)) for case in cases]


@pytest.mark.slow
def test_it_passes_every_check_of_river():
    assert not NetworkClassifier()._unit_test_skips()
    # So few that the checks' streams go on past the last draft.
    checks.check_estimator(NetworkClassifier(draft_from=32))


def test_on_a_given_network_it_is_a_learner():
    cases = list(simulate(load(CLINIC), 200, missing=0.3, seed=1))
    model, learner = NetworkClassifier(load(CLINIC), "flu").clone(), Learner(CLINIC)
    for case, (x, y) in zip(cases, pairs(cases, "flu"), strict=True):
        assert model.predict_proba_one(x | {"flu": "absent", "ward": 3}) == pytest.approx(learner.predict_one(x)["flu"])
        model.learn_one(x | {"ward": 3}, y, w=0.5)
        learner.learn_one(case, weight=0.5)
    assert bits(pickle.loads(pickle.dumps(model)).learner.network) == bits(learner.network)
    for x, y in [({"fever": "tepid"}, "absent"), ({}, "well")]:
        with pytest.raises(CaseError, match="has no state"):
            model.learn_one(x, y)
    assert bits(model.learner.network) == bits(learner.network)


def test_with_no_network_it_learns_the_one_that_init_drafts_from_the_first_cases():
    cases = list(simulate(load(CLINIC), 300, seed=1))
    model, learner = NetworkClassifier(target="flu", draft_from=100), Learner(draft(cases[:100], "flu"))
    assert model.predict_one({}) is None
    for x, y in pairs(cases, "flu"):
        model.learn_one(x, y)
    learner.learn_many(cases)
    case = {"fever": "mild", "test": "positive"}
    assert model.predict_proba_one(case) == pytest.approx(learner.predict_one(case)["flu"], rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"blank": "given-target", "window": 50}, {"trust": "learned"}])
def test_a_label_that_comes_after_the_last_draft_is_learned(options):
    model = NetworkClassifier(draft_from=20, **options)
    stream = [({"a": "p", "b": "p"}, 1), ({"a": "q", "b": "q"}, 2), ({"a": "q"}, 2)] * 20
    for x, y in stream + [({"a": "p", "b": "q"}, "late")] * 10:
        model.learn_one(x, y)
    assert [model.predict_one({"a": a, "b": b}) for a, b in ("pp", "qq", "pq")] == [1, 2, "late"]
    assert model.learner.learned == 70
    with pytest.raises(BeliefstreamError, match="the same as another"):
        model.learn_one({}, "1")


@pytest.mark.parametrize(
    ("log", "target", "least"), [("soybean/cases.csv", "class", 0.75), ("symptoms/dxy.train.csv.gz", "disease", 0.6)]
)
def test_progressive_validation_runs_on_real_logs(corpus, log, target, least):
    with (gzip.open if log.endswith(".gz") else open)(corpus / log, "rt", encoding="utf-8") as file:
        stream = pairs(csv.DictReader(file), target)
    assert evaluate.progressive_val_score(stream, NetworkClassifier(), metrics.Accuracy()).get() > least
