"""The scikit-learn classifier, by scikit-learn's own checks and tools."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.ensemble import StackingClassifier, VotingClassifier
from sklearn.metrics import get_scorer, log_loss, roc_auc_score
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_predict, cross_val_score
from sklearn.naive_bayes import CategoricalNB
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from beliefstream import BeliefstreamWarning, CaseError, Learner, draft, load, predict, simulate
from beliefstream.integrations.sklearn import NetworkClassifier
from tests.support import CLINIC
from tests.support.networks import bits, build, root

pytestmark = pytest.mark.filterwarnings("ignore::beliefstream.BeliefstreamWarning")


@pytest.fixture(scope="module")
def cases():
    frame = pd.DataFrame(simulate(load(CLINIC), 400, missing=0.2, seed=1))[["flu", "test", "fever"]]
    return frame.dropna(subset="flu")


def split(cases):
    return cases.drop(columns="flu"), cases["flu"]


def test_it_passes_every_check_of_scikit_learn():
    results = check_estimator(NetworkClassifier(), on_fail=None, on_skip=None)
    assert [(it["check_name"], it["exception"]) for it in results if it["status"] == "failed"] == []
    assert {it["check_name"] for it in results if it["status"] == "skipped"} <= {"check_array_api_input"}
    assert len(results) > 50
    check_dataframe_column_names_consistency("NetworkClassifier", NetworkClassifier())


def test_on_a_given_network_it_is_a_learner_with_weights_and_in_parts(cases):
    (X, y), weights = split(cases), np.random.default_rng(0).integers(0, 4, len(cases)) / 2
    learner = Learner(CLINIC)
    learner.learn_many(cases, weights=weights.tolist())
    whole = NetworkClassifier(CLINIC, "flu").fit(X[:9], y[:9]).fit(X, y, sample_weight=weights)
    parts = NetworkClassifier(load(CLINIC), "flu")
    for part in (slice(1), slice(1, None)):
        parts.partial_fit(X[part], y[part], sample_weight=weights[part])
    assert bits(whole.learner_.network) == bits(parts.learner_.network) == bits(learner.network)
    assert parts.classes_.tolist() == ["absent", "present"]
    restored = pickle.loads(pickle.dumps(whole))
    assert restored.predict_proba(X) == pytest.approx(predict(learner, cases, ["flu"]).posteriors["flu"])


@pytest.mark.parametrize("form", [pl.from_pandas, pd.DataFrame.to_numpy, lambda it: it.to_numpy().tolist()])
def test_other_tables_give_the_same(cases, form):
    X, y = split(cases)
    expected = NetworkClassifier(CLINIC, "flu").fit(X, y).predict_proba(X)
    assert NetworkClassifier(CLINIC, "flu").fit(form(X), y.tolist()).predict_proba(form(X)) == pytest.approx(expected)


@pytest.mark.parametrize("network", [CLINIC, None])
def test_a_label_among_the_columns_is_never_read(cases, network):
    X, y = split(cases)
    expected = NetworkClassifier(network, "flu").fit(X, y).predict_proba(X)
    assert NetworkClassifier(network, "flu").fit(cases, y).predict_proba(cases) == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, {"blank": "informative", "arcs": 1}])
def test_with_no_network_it_learns_the_one_that_init_drafts(cases, options):
    learner = Learner(draft(cases, "flu", **options))
    learner.learn_many(cases)
    assert bits(NetworkClassifier(**options).fit(*split(cases)).learner_.network) == bits(learner.network)


def test_on_complete_cases_it_is_naive_bayes_by_counting():
    random = np.random.default_rng(0)
    y = random.integers(2, size=300)
    X = (random.random((300, 4)) < np.array([0.3, 0.6])[y, None]).astype(int)
    counted = CategoricalNB(alpha=0.5, class_prior=(np.bincount(y) + 0.5) / 301).fit(X, y)
    assert NetworkClassifier(rule="dirichlet").fit(X, y).predict_proba(X) == pytest.approx(counted.predict_proba(X))


def test_a_new_value_is_missing_to_a_drafted_network_and_an_error_to_a_given_one(cases):
    odd = pd.DataFrame({"test": ["positive", "positive"], "fever": ["tepid", None]})
    with pytest.warns(BeliefstreamWarning, match="taking values of 'fever' as missing"):
        first, second = NetworkClassifier().fit(*split(cases)).predict_proba(odd)
    assert first == pytest.approx(second)
    with pytest.raises(CaseError, match="has no state 'tepid'"):
        NetworkClassifier(CLINIC, "flu").fit(*split(cases)).predict(odd)


def test_what_fits_no_node_is_refused(cases):
    X, y = split(cases)
    for features, labels, message in [
        (X.to_numpy()[:, :1], y, "1 unnamed columns"),
        (X.add_prefix("the "), y, "no column of X matches"),
        (X, y.replace("absent", "well"), "has no state 'well'"),
    ]:
        with pytest.raises(CaseError, match=message):
            NetworkClassifier(CLINIC, "flu").fit(features, labels)
    with pytest.raises(CaseError, match="new label 'cold'"):
        NetworkClassifier().fit(X, y).partial_fit(X[:1], ["cold"])


@pytest.fixture(scope="module")
def fevers():
    """`fever` has three states, which are not declared in the order of the alphabet."""
    frame = pd.DataFrame(simulate(load(CLINIC), 300, seed=2))
    return frame[["flu", "test"]], frame["fever"]


def voting(**options):
    return VotingClassifier([("network", NetworkClassifier(CLINIC, "fever", **options))], voting="soft")


def test_a_given_network_votes_as_it_predicts_alone(fevers):
    X, y = fevers
    alone = NetworkClassifier(CLINIC, "fever").fit(X, y)
    with pytest.warns(BeliefstreamWarning, match="taking the labels 0 to 2 for 'absent', 'high', 'mild'"):
        voter = voting().fit(X, y)
    assert bits(voter.estimators_[0].learner_.network) == bits(alone.learner_.network)
    assert voter.predict_proba(X) == pytest.approx(alone.predict_proba(X))
    assert voter.predict(X).tolist() == alone.predict(X).tolist()


def test_the_other_tools_that_number_the_labels_take_a_given_network(fevers):
    X, y = fevers
    model, train, test = NetworkClassifier(CLINIC, "fever"), np.arange(150), np.arange(150, 300)
    found = cross_val_predict(model, X, y, cv=[(train, test), (test, train)], method="predict_proba")
    assert found[test] == pytest.approx(model.fit(X.iloc[train], y.iloc[train]).predict_proba(X.iloc[test]))
    stack = StackingClassifier([("network", model)], cv=2).fit(X, y)
    assert stack.transform(X) == pytest.approx(model.fit(X, y).predict_proba(X))


@pytest.mark.filterwarnings("error::beliefstream.BeliefstreamWarning")
def test_numbered_labels_that_lack_a_state_need_their_states_listed(fevers):
    X, y = (it[fevers[1] != "mild"] for it in fevers)
    with pytest.raises(CaseError, match="list what they stand for in `states`"):
        voting().fit(X, y)
    with pytest.raises(CaseError, match="y has the label 1, and `states` lists 1"):
        voting(states=["high"]).fit(X, y)
    alone = NetworkClassifier(CLINIC, "fever").fit(X, y)
    assert voting(states=["absent", "high"]).fit(X, y).predict_proba(X) == pytest.approx(alone.predict_proba(X))


def test_numbers_that_name_states_are_no_positions_and_an_order_in_doubt_is_not_guessed():
    X = [["no"], ["yes"]]
    model = NetworkClassifier(build([root("sign", 0.5), root("dose", 0.5, ["1", "0"])]), "dose").fit(X, [0, 0])
    assert model.learner_.predict_one({})["dose"]["0"] > 0.5
    with pytest.raises(CaseError, match="in `states`"):
        NetworkClassifier(build([root("sign", 0.5), root("dose", 0.5, ["2", "10"])]), "dose").fit(X, [0, 1])


def test_scorers_take_a_given_network_when_y_lacks_a_state(fevers):
    X, y = (it[fevers[1] != "mild"] for it in fevers)
    model = NetworkClassifier(CLINIC, "fever").fit(X, y)
    posteriors = pd.DataFrame(predict(model.learner_, X, ["fever"]).posteriors["fever"])
    posteriors.columns = load(CLINIC)["fever"].states
    share = posteriors["high"] / (posteriors["absent"] + posteriors["high"])
    assert get_scorer("neg_log_loss")(model, X, y) == pytest.approx(-log_loss(y, share))
    assert get_scorer("roc_auc")(model, X, y) == pytest.approx(roc_auc_score(y, share))


def test_a_state_that_y_lacks_can_still_be_a_class(fevers):
    X, y = (it[fevers[1] != "mild"] for it in fevers)
    every = ["absent", "high", "mild"]
    for model in (
        NetworkClassifier(CLINIC, "fever", states=every).fit(X, y),
        NetworkClassifier(CLINIC, "fever").partial_fit(X, y),
        NetworkClassifier(CLINIC, "fever").fit(X[:1], y[:1]),
        NetworkClassifier(CLINIC, "fever").fit(X, y).partial_fit(X[:1], ["mild"]),
    ):
        assert model.classes_.tolist() == every
        posteriors = model.learner_.predict_one(X.iloc[0])["fever"]
        assert model.predict_proba(X[:1])[0] == pytest.approx([posteriors[state] for state in every])


def test_model_selection_runs_on_real_logs(corpus):
    folds = StratifiedKFold(3, shuffle=True, random_state=0)
    soybean = pd.read_csv(corpus / "soybean/cases.csv")
    X, y = soybean.drop(columns="class"), soybean["class"]
    for network in (None, load(corpus / "soybean/network.bif", floor=0.001)):
        assert cross_val_score(NetworkClassifier(network, "class"), X, y, cv=folds, error_score="raise").mean() > 0.85
    search = GridSearchCV(NetworkClassifier(), {"blank": ["unknown", "informative"]}, cv=folds, scoring="neg_log_loss")
    assert len(set(search.fit(X, y).cv_results_["mean_test_score"])) == 2 and search.score(X, y) > -1
