"""Does learning reach the truth? Run with -s to see the figures."""

import csv
import math
from collections import Counter
from itertools import chain, repeat

import numpy as np
import pytest

from beliefstream import Learner, load, parameters, simulate
from beliefstream.cli.demonstration import compare
from tests.support import PUMP, TRUE_PUMP
from tests.support.networks import build, child, noisy_or, root, with_prior
from tests.support.processes import run_json


def log_loss(network, cases):
    return -np.mean([it.log_likelihood for it in Learner(network).run(cases, learn=False)])


def test_soybean_is_learned_as_plain_counting_does(corpus, tmp_path):
    net, cases = corpus / "soybean" / "network.bif", corpus / "soybean" / "cases.csv"
    sizes = {name: len(states) for name, states in load(net).states.items()}
    seen, total = Counter(), 0.0
    with cases.open() as file:
        for case in csv.DictReader(file):
            for name, state in ((name, state) for name, state in case.items() if state != "?"):
                row = (name, None if name == "class" else case["class"])
                total -= math.log((4 / sizes[name] + seen[row, state]) / (4 + seen[row]))
                seen.update([row, (row, state)])
    summary = run_json("replay", net, cases, "--out", tmp_path / "out.yaml", "--rule", "dirichlet", "--ess", 4)
    assert (summary["learned"], summary["rejected"]) == (683, 0)
    assert summary["mean_log_loss"] == pytest.approx(total / 683, abs=1e-10)
    assert summary["mean_log_loss"] == pytest.approx(17.791616, abs=5e-7)


def test_alarm500_scores_as_published(corpus):
    summary = run_json("score", corpus / "networks/bif/alarm.bif.gz", corpus / "cases/with-network/alarm500.csv")
    assert (summary["cases"], summary["mean_log_loss"]) == (500, pytest.approx(10.25736, abs=5e-6))


@pytest.mark.parametrize("seed", range(5))
def test_the_default_rule_recovers_alarm_from_a_wrong_prior(corpus, seed):
    truth, random = load(corpus / "networks/bif/alarm.bif.gz"), np.random.default_rng(seed)
    prior = with_prior(
        truth, lambda it: 0.6 * it.mean + 0.4 * random.dirichlet(np.ones(len(it.states)), len(it.mean)), 10
    )
    learner = Learner(prior)
    learner.learn_many(simulate(truth, 20_000, missing=0.3, seed=seed))
    held_out = list(simulate(truth, 10_000, missing=0.3, seed=100 + seed))
    before, after = (log_loss(it, held_out) - log_loss(truth, held_out) for it in (prior, learner.network))
    print(f"excess log loss: {before:.3f} before, {after:.4f} after")
    assert after < 0.03 < 3 < before


@pytest.mark.parametrize("rule", ["auto", "dirichlet"])
def test_gate_parameters_are_recovered_from_partial_cases(rule):
    prior, truth = load(PUMP), load(TRUE_PUMP)
    learner = Learner(prior, rule)
    learner.learn_many(simulate(truth, 100_000, missing=0.3, seed=3))
    gates = [it for it in compare(prior, learner.network, truth) if prior[it.node].gate]
    errors = [abs(it.learned - it.true) for it in gates]
    print(f"{len(gates)} gate parameters: mean error {np.mean(errors):.4f}, largest {max(errors):.4f}")
    assert all(abs(it.learned - it.true) < 4 * it.sigma for it in gates)
    assert np.mean(errors) < 0.006 < 0.05 < np.mean([abs(it.prior - it.true) for it in gates])


@pytest.mark.long
@pytest.mark.parametrize("rule", ["auto", "gaussian", "dirichlet"])
def test_ten_million_cases_with_rare_states_stay_finite_and_valid(rule):
    def network(rare, never):
        fault = root("fault", {"rare": rare, "never": never}, ["none", "rare", "never"])
        return build(
            [
                fault,
                root("cause", 10 * rare),
                noisy_or("effect", {"cause": 0.9}, rare),
                child("sign", "effect", rare, 0.99),
            ]
        )

    cases = list(simulate(network(1e-4, 0), 200_000, missing=0.3, seed=0))
    learner = Learner(network(1e-2, 1e-3), rule)
    assert learner.learn_many(chain.from_iterable(repeat(cases, 50))).learned == 10_000_000
    learned = {(it.node, it.state): it for it in parameters(learner.network)}
    for it in parameters(learner.network):
        assert 0 < it.mean < 1 and 0 < it.sigma < 0.5
        assert rule == "gaussian" or it.sigma**2 < it.mean * (1 - it.mean)
    if rule != "gaussian":
        seen = Counter(case["fault"] for case in cases if "fault" in case)
        total = 10 + 50 * seen.total()
        for state, prior_count in (("rare", 0.1), ("never", 0.01)):
            mean = (prior_count + 50 * seen[state]) / total
            assert learned["fault", state].mean == pytest.approx(mean, rel=1e-6)
            assert learned["fault", state].sigma == pytest.approx(math.sqrt(mean * (1 - mean) / (total + 1)), rel=1e-6)
