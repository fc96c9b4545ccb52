import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import gammaln

from beliefstream import BeliefstreamError, Learner, NetworkError, evaluate, load, parameters, simulate
from beliefstream.common.options import Trust
from beliefstream.io.networks.native import to_document
from beliefstream.learning.prior.trust import MULTIPLES, log_rising
from beliefstream.model.learner import engine_of
from beliefstream.network.blanks import unfolded, with_blanks
from tests.support import BUNDLED_PUMP, CLINIC, CORPUS, PUMP, TRUE_PUMP
from tests.support.networks import bits, build, child, root, with_prior

RULES = ["auto", "dirichlet"]
TRUTH = load(TRUE_PUMP)
CASES = list(simulate(TRUTH, 3000, missing=0.3, seed=1))


def pump(ess=None, **changes):
    return replace(load(PUMP, ess=ess, trust="learned"), **changes)


def learned(network, cases, rule="auto", **settings):
    learner = Learner(network, rule, **settings)
    learner.learn_many(cases)
    return learner


def loss(learner, cases):
    return -np.mean([it.log_likelihood for it in learner.run(cases, learn=False)])


def test_the_rising_factorial_is_that_of_the_gamma_function():
    start, steps = np.meshgrid([1e-9, 0.01, 0.5, 3, 700], [0, 0.2, 1, 40, 1e6])
    assert log_rising(start, steps) == pytest.approx(gammaln(start + steps) - gammaln(start), abs=2e-4)
    assert log_rising(np.array(1e15), np.array(2.0)) == pytest.approx(2 * math.log(1e15))


@pytest.mark.parametrize("rule", RULES)
def test_a_review_gives_the_mixture_of_dirichlets(rule):
    stated, counts = np.array([0.1, 0.3, 0.6]), np.array([5, 2, 1])
    network = build([root("a", {"x": 0.1, "y": 0.3}, "xyz")], ess=100, trust="learned")
    learner = learned(
        network, [{"a": state} for state, count in zip("xyz", counts, strict=False) for _ in range(count)], rule
    )

    priors = np.maximum(100 * MULTIPLES, 0.5)[:, None] * stated
    evidence = np.exp(
        (gammaln(priors + counts) - gammaln(priors)).sum(1) - gammaln(priors.sum(1) + 8) + gammaln(priors.sum(1))
    )
    mixture = np.where(MULTIPLES == 1, 0.9, 0.1 / (len(MULTIPLES) - 1))
    for _level in ("network", "node"):
        above = mixture
        for _ in range(30):
            mixture = (mixture * evidence / (mixture @ evidence) + 2 * above) / 3
    weights = mixture * evidence / (mixture @ evidence)
    totals = priors.sum(1, keepdims=True) + 8
    means = (priors + counts) / totals
    variance = weights @ (means * (1 - means) / (totals + 1) + means**2) - (weights @ means) ** 2
    assert learner.network["a"].mean[0] == pytest.approx(weights @ means, rel=1e-3)
    assert learner.network["a"].sigma[0, 0] == pytest.approx(variance[0] ** 0.5, rel=1e-3 if rule == "auto" else 0.1)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("window", [None, 1000])
def test_a_sure_and_wrong_prior_is_overruled_in_tables_and_gates(rule, window):
    random = np.random.default_rng(0)

    def noisy(node):
        noise = random.dirichlet(np.ones(len(node.states)), len(node.mean))
        return np.where([[node.has_effect(row)] for row in range(len(noise))], 0.6 * node.mean + 0.4 * noise, node.mean)

    prior, least = with_prior(TRUTH, noisy, 300), loss(Learner(TRUTH), CASES[1000:])
    stated, trusting = (learned(prior, CASES[:1000], rule, trust=it, window=window) for it in Trust)
    assert loss(trusting, CASES[1000:]) - least < (loss(stated, CASES[1000:]) - least) / 5
    gates = [node for node in TRUTH.nodes if node.gate]
    before, after = (
        sum(np.abs(it.network[gate.name].mean - gate.mean).sum() for gate in gates) for it in (stated, trusting)
    )
    assert after < before / 2


def test_a_right_and_modest_prior_is_trusted_more():
    prior, least = with_prior(TRUTH, lambda node: node.mean, 5), loss(Learner(TRUTH), CASES[500:])
    stated, trusting = (learned(prior, CASES[:500], trust=it) for it in Trust)
    assert loss(trusting, CASES[500:]) - least < (loss(stated, CASES[500:]) - least) / 3
    assert np.median([it.worth / it.stated for it in trusting.worth]) > 10


@pytest.mark.parametrize("trust", Trust)
@pytest.mark.parametrize("window", [None, 200])
def test_only_the_wrong_family_is_named(trust, window):
    truth = build([root("a", 0.4), child("b", "a", 0.2, 0.9), child("c", "a", 0.3, 0.7)])
    prior = build([root("a", 0.4), child("b", "a", 0.6, 0.4), child("c", "a", 0.3, 0.7)], ess=1000)
    worth = learned(prior, simulate(truth, 3000, missing=0.2, seed=2), trust=trust, window=window).worth
    assert [(it.node, it.is_wrong) for it in worth] == [("a", False), ("b", True), ("c", False)]
    assert worth[1].stated == pytest.approx(1000)
    assert worth[1].worth < 20 < 200 < worth[2].worth


def test_the_sure_example_is_found_out():
    prior = load(CLINIC.with_name("sure-clinic.yaml"))
    learner = learned(prior, simulate(load(CLINIC), 2000, seed=1))
    assert [it.node for it in learner.worth if it.is_wrong] == ["test"]
    assert load(BUNDLED_PUMP).trust == Trust.LEARNED


def test_an_honest_prior_is_seldom_named():
    prior, named = with_prior(TRUTH, lambda node: node.mean, 30), 0
    for seed in range(10):
        random = np.random.default_rng(seed)
        truth = with_prior(TRUTH, lambda node, at=random: np.array([drawn(row, at) for row in node.mean]), 30)
        learner = learned(prior, simulate(truth, 1500, missing=0.3, hide=["cavitation"], seed=seed))
        named += any(it.is_wrong for it in learner.worth)
    assert named <= 1


def drawn(row, random):
    result = row.copy()
    result[row > 0] = 0.999 * random.dirichlet(30 * row[row > 0]) + 0.001 * row[row > 0]
    return result


@pytest.mark.parametrize("rule", RULES)
def test_frozen_nodes_and_fixed_parameters_stay_put(rule):
    mixed = root("c", {"x": {"mean": 0.2, "sigma": 0}, "y": 0.1}, "xyz")
    nodes = [root("a", 0.1) | {"frozen": True}, root("b", {"yes": {"mean": 0.1, "sigma": 0}}), mixed]
    prior = build(nodes, ess=500, trust="learned")
    learner = learned(prior, [{"a": "yes", "b": "yes", "c": "y"}] * 50, rule)
    assert bits(learner.network)[:2] == bits(prior)[:2]
    assert learner.network["c"].mean[0, 0] == 0.2
    assert learner.network["c"].mean[0, 1] > 0.75
    assert [it.node for it in learner.worth] == ["c"]


def test_a_faded_row_follows_a_change_across_reviews():
    before, after = (build([root("a", p), child("b", "a", 0.2, 0.9)], ess=100) for p in (0.2, 0.6))
    learner = learned(before, simulate(before, 3000, missing=0.3, seed=3), trust="learned", window=300)
    learner.learn_many(simulate(after, 2500, missing=0.3, seed=4))
    for seed in range(5, 40):  # the reviews come at 5,792 and 8,192
        learner.learn_many(simulate(after, 100, missing=0.3, seed=seed))
        assert learner.network["a"].mean[0, 1] == pytest.approx(0.6, abs=0.08)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("window", [None, 100])
def test_batches_and_files_change_no_bit(rule, window, tmp_path):
    prior = with_blanks(pump(200, window=window), "informative")
    whole, learner = learned(prior, CASES[:400], rule), Learner(prior, rule)
    for start, stop, name in [
        (0, 0, "a.json"),
        (0, 5, "b.json"),
        (5, 8, "c.json"),
        (8, 150, "d.yaml"),
        (150, 400, "e.json"),
    ]:
        for case in CASES[start:stop]:
            learner.learn_one(case)
        learner.save(tmp_path / name)
        learner = Learner(tmp_path / name, rule)
    assert to_document(learner.network) == to_document(whole.network)
    assert learner.worth == whole.worth
    assert bits(whole.network) != bits(learned(prior, CASES[:400], rule, trust="stated").network)


def test_a_whole_weight_is_that_many_repeats_and_bad_cases_count_for_nothing():
    weights = [1 + index % 7 for index in range(60)]
    repeats = learned(pump(200), [case for case, weight in zip(CASES, weights, strict=False) for _ in range(weight)])
    weighted = Learner(pump(200))
    weighted.learn_many([{"no": "such"}] * 9 + CASES[:60], lambda *_: None, weights=[3] * 9 + weights)
    assert to_document(weighted.network) == to_document(repeats.network)
    assert weighted.network.weight_learned == sum(weights)


def test_fractions_of_a_case_give_the_same_bits_in_any_batches():
    together, alone = Learner(pump(200)), Learner(pump(200))
    together.learn_many(CASES[:200], weights=[0.1, 1.3] * 100)
    for case, weight in zip(CASES, [0.1, 1.3] * 100, strict=False):
        alone.learn_one(case, weight=weight)
    assert to_document(together.network) == to_document(alone.network)


def test_the_frozen_prior_of_an_evaluation_stays_the_experts():
    stated, trusting = (evaluate(Learner(pump(200), trust=it), CASES[:300], "bearing_wear", learn=True) for it in Trust)
    assert trusting["log_loss"] != stated["log_loss"]
    assert trusting["prior"] == stated["prior"]


@pytest.mark.parametrize("rule", RULES)
def test_trust_can_be_turned_on_and_off_for_a_model_that_has_learned(rule):
    prior = build([root("a", 0.2)], ess=2000)
    cases = [{"a": "yes"}, {"a": "no"}] * 500
    stated = learned(prior, cases, rule).network
    assert stated["a"].mean[0, 1] < 0.31
    turned_on = Learner(stated, rule, prior=prior, trust="learned").network
    assert turned_on["a"].mean[0, 1] == pytest.approx(0.5, abs=0.02)
    turned_off = Learner(learned(prior, cases, rule, trust="learned").network, rule, trust="stated").network
    assert turned_off["a"].mean[0, 1] == pytest.approx((400 + 500) / 3000)
    assert to_document(turned_off)["version"] == 1


def test_a_change_of_rule_invents_no_cases():
    first = learned(pump(), CASES[:100])
    before, after = (engine_of(it).sufficient_stats.counts for it in (first, Learner(first.network, "dirichlet")))
    assert after == pytest.approx(before, abs=0.5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("rule", RULES)
def test_extreme_priors_stay_distributions(rule):
    nodes = [
        root("a", {"yes": {"mean": 0.3, "sigma": 1e-100}}),
        root("b", {"x": 1e-13, "y": 1e-200}, "xyz"),
        root("c", {"yes": {"mean": 0.5, "ess": 1e-3}}),
        root("d", {"x": {"mean": 0.6, "ess": 1e11}, "y": {"mean": 0.4 - 1e-12, "ess": 1e11}}, "xyz"),
    ]
    learner = learned(build(nodes, trust="learned"), [{"a": "yes", "b": "x", "c": "no", "d": "z"}] * 100, rule)
    assert all(0 < it.mean <= 1 and 0 < it.sigma < 1 for it in parameters(learner.network))
    assert all(math.isfinite(it.worth) for it in learner.worth)
    assert learned(build([root("a", 1)], trust="learned"), [{"a": "yes"}] * 9).worth == ()


def test_bad_choices_are_named():
    with pytest.raises(BeliefstreamError, match=r"gaussian cannot learn trust.*--trust stated"):
        Learner(pump(), "gaussian")
    with pytest.raises(NetworkError, match="unknown kind of trust 'lerned'"):
        load(PUMP, trust="lerned")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda prior: prior.pop("no"), "node 'a', only row: its `prior` is no distribution"),
        (lambda prior: prior["yes"].update(mean=0.9), "is no distribution"),
        (lambda prior: prior["yes"].update(counts=["nan", 1]), "`counts`"),
        (lambda prior: prior["yes"].update(count=1), "unknown key 'count'. Did you mean 'counts'"),
    ],
)
def test_a_damaged_record_of_the_prior_is_named(change, message, tmp_path):
    document = to_document(learned(build([root("a", 0.2)], trust="learned"), [{"a": "yes"}] * 9).network)
    assert document["version"] == 2
    change(document["nodes"][0]["rows"][0]["prior"])
    (tmp_path / "a.json").write_text(json.dumps(document))
    with pytest.raises(NetworkError, match=message):
        load(tmp_path / "a.json")


def test_a_floor_on_a_learned_file_frees_its_zeros(tmp_path):
    learned(build([root("a", {"x": 0, "y": 0.5}, "xyz")], trust="learned"), [{"a": "y"}] * 9).save(tmp_path / "a.json")
    learner = learned(load(tmp_path / "a.json", floor=0.01), [{"a": "x"}] * 100)
    assert unfolded(learner.network)["a"].mean[0, 0] > 0.8


@pytest.mark.skipif(not CORPUS.is_dir(), reason="needs the corpus")
@pytest.mark.parametrize(("name", "most"), [("child", 3.3), ("neonate", 2.35)])
def test_the_physicians_table_is_weighed_on_real_autopsies(name, most):
    import pandas as pd

    prior = load(CORPUS / "autopsies" / f"{name}.json.gz", ess=1000, trust="learned")
    cases = pd.read_csv(CORPUS / "autopsies" / f"{name}.csv.gz").drop(columns="site")
    assert evaluate(prior, cases, "cause", learn=True)["log_loss"] <= most
