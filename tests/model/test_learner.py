import math

import pytest

from beliefstream import BeliefstreamError, CaseError, ImpossibleCaseError, Learner, load, simulate
from tests.support import CLINIC, PUMP, TRUE_PUMP
from tests.support.networks import bits, build, child, root

RULES = ["auto", "gaussian", "dirichlet"]


@pytest.fixture(scope="module")
def cases():
    return list(simulate(load(TRUE_PUMP), 2500, missing=0.5, seed=0))


@pytest.mark.parametrize("rule", RULES)
def test_learn_many_equals_learn_one_on_each(rule, cases):
    one, many = Learner(load(PUMP), rule), Learner(load(PUMP), rule)
    losses = [-one.learn_one(case) for case in cases]
    summary = many.learn_many(iter(cases))
    assert bits(one.network) == bits(many.network)
    assert (summary.learned, summary.mean_log_loss) == (2500, pytest.approx(sum(losses) / 2500))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", ["half.yaml", "half.json", "half.yaml.gz"])
@pytest.mark.filterwarnings("ignore:.*does not fit")
def test_saving_halfway_and_resuming_is_bit_identical(rule, name, cases, tmp_path):
    whole, first = Learner(load(PUMP), rule), Learner(load(PUMP), rule)
    whole.learn_many(cases)
    first.learn_many(cases[:1200])
    first.save(tmp_path / name)
    second = Learner(load(tmp_path / name), rule)
    second.learn_many(cases[1200:])
    assert bits(second.network) == bits(whole.network)


def test_targets_get_posteriors_from_before_the_update_and_change_nothing_learned(cases):
    plain, reporting = Learner(load(PUMP)), Learner(load(PUMP))
    targets = ["overload_trip", "flow", "fluid"]  # the first two are often barren
    for case, prediction in zip(cases[:200], reporting.run(cases[:200], targets=targets), strict=True):
        expected = plain.predict_one(case)
        assert prediction.posteriors == {name: pytest.approx(expected[name], abs=1e-14) for name in targets}
        assert prediction.log_likelihood == plain.learn_one(case)
    assert bits(plain.network) == bits(reporting.network)


def test_predict_many_equals_predict_one_on_each(cases):
    learner = Learner(load(PUMP))
    arrays = learner.predict_many(cases[:50])
    for index, case in enumerate(cases[:50]):
        assert {name: it[index].tolist() for name, it in arrays.items()} == {
            name: list(it.values()) for name, it in learner.predict_one(case).items()
        }
    with pytest.raises(CaseError, match="case at index 1: node 'flow' has no state"):
        learner.predict_many([{}, {"flow": "sideways"}])


def test_a_generator_may_reuse_one_dict():
    def reused():
        case = {}
        for case["flu"] in ("present", "absent", "absent"):
            yield case

    lazy, eager = Learner(load(CLINIC)), Learner(load(CLINIC))
    lazy.learn_many(reused())
    eager.learn_many([dict(case) for case in reused()])
    assert bits(lazy.network) == bits(eager.network)


def test_learning_leaves_the_loaded_network_and_earlier_copies_alone():
    network = load(CLINIC)
    learner = Learner(network)
    copy = learner.network
    learner.learn_one({"fever": "high"})
    assert bits(network) == bits(copy) == bits(load(CLINIC)) != bits(learner.network)


@pytest.mark.parametrize("rule", RULES)
def test_an_impossible_case_changes_nothing_and_says_why(rule):
    prior = build([root("a", 0.3), child("b", "a", 0, 0.9)])
    learner = Learner(prior, rule)
    with pytest.raises(ImpossibleCaseError, match="probability zero"):
        learner.learn_one({"a": "no", "b": "yes"})
    assert bits(learner.network) == bits(prior)


@pytest.mark.parametrize("bad", [{"a": "no", "b": "yes"}, {"a": "maybe"}])
def test_learn_many_stops_at_a_bad_case_or_reports_it_and_goes_on(bad):
    prior, good = build([root("a", 0.3), child("b", "a", 0, 0.9)]), {"b": "yes"}
    stopping, going, expected = Learner(prior), Learner(prior), Learner(prior)
    with pytest.raises(CaseError, match="case at index 1"):
        stopping.learn_many([good, bad, good])
    expected.learn_one(good)
    assert bits(stopping.network) == bits(expected.network)

    rejected = []
    summary = going.learn_many([good, bad, good], on_reject=lambda index, error: rejected.append(index))
    expected.learn_one(good)
    assert (summary.learned, summary.rejected, rejected) == (2, 1, [1])
    assert bits(going.network) == bits(expected.network)


@pytest.mark.parametrize(
    ("evidence", "code", "message"),
    [
        ({"fevr": "high"}, "unknown_node", "Did you mean 'fever'"),
        ({"fever": "hihg"}, "unknown_state", "node 'fever' has no state 'hihg'. Did you mean 'high'"),
        ({"fever": ["high", "low"]}, "unknown_state", "no state 'low'"),
        ({"fever": {"high": -1}}, "bad_finding", "likelihood of 'high' is -1"),
        ({"fever": {"high": math.nan}}, "bad_finding", "likelihood of 'high' is nan"),
        ({"fever": {"high": math.inf}}, "bad_finding", "finite"),
        ({"fever": {"high": 10**400}}, "bad_finding", "finite"),
        ({"fever": {"high": "0.5"}}, "bad_finding", "finite number"),
        ({"fever": [["high"]]}, "bad_finding", "not the name of a state"),
        ({"fever": {"high": 0}}, "impossible", "rules out every state"),
        ({"fever": []}, "impossible", "rules out every state"),
        ("fever", "malformed", "maps node names to findings"),
    ],
)
def test_a_bad_finding_names_its_place_and_cause(evidence, code, message):
    with pytest.raises(CaseError, match=message) as caught:
        Learner(load(CLINIC)).learn_one(evidence)
    assert caught.value.code == code


def test_likelihoods_count_at_their_own_scale():
    learner = Learner(load(CLINIC))
    hard = learner.query({"test": "positive"}).log_likelihood
    assert learner.query({"test": {"positive": 1e-300}}).log_likelihood == pytest.approx(hard + math.log(1e-300))
    assert learner.query({"test": {"positive": 7, "negative": 7}}).log_likelihood == pytest.approx(math.log(7))


def test_an_unknown_rule_or_target_is_named():
    with pytest.raises(BeliefstreamError, match="Did you mean 'gaussian'"):
        Learner(load(CLINIC), "gausian")
    with pytest.raises(BeliefstreamError, match="Did you mean 'flu'"):
        Learner(load(CLINIC)).query({}, ["flue"])


def test_simulated_cases_follow_the_network():
    truth = load(TRUE_PUMP)
    cases = list(simulate(truth, 40_000, missing=0.25, hide=["cavitation"], seed=0))
    for name, posterior in Learner(truth).predict_one({}).items():
        for state, p in posterior.items():
            expected = 0 if name == "cavitation" else 0.75 * p
            assert sum(case.get(name) == state for case in cases) / len(cases) == pytest.approx(expected, abs=0.01)
