"""The log-odds and the discretized model, against counting, enumeration and sampling."""

import numpy as np
import pytest
from scipy.special import softmax

from benchmarks.accuracy.priors import worth
from benchmarks.accuracy.row_models import Discretized, LogOdds, learn
from tests.support.enumeration import Enumeration
from tests.support.networks import build, child, noisy_or, root

GATED = [root("a", 0.3), root("b", 0.4), noisy_or("c", {"a": 0.8, "b": 0.6}, 0.2), child("d", "c", 0.2, 0.9)]


THREE = worth(build([root("a", {"x": 0.2, "y": 0.3}, "xyz")]), 10)
CASES = [{"a": state} for state in "xxyxz" * 12]


def test_the_discretized_model_counts_complete_cases():
    counted = (np.array([2, 3, 5]) + np.array([36, 12, 12])) / 70
    mean, sigma = learn(THREE, CASES, Discretized).flat_parameters()
    assert mean == pytest.approx(counted, abs=1e-4)
    assert sigma[:2] == pytest.approx(np.sqrt(counted * (1 - counted) / 71)[:2], abs=1e-4)


def test_the_log_odds_model_ends_near_the_posterior_of_its_normal_prior():
    start, random = LogOdds(THREE.counts[None]), np.random.default_rng(0)
    odds = random.multivariate_normal(start.centre[0], start.covariance[0], 400_000)
    rows = softmax(np.column_stack([odds, np.zeros(len(odds))]), axis=1)
    weights = softmax(np.log(rows) @ [36, 12, 12])
    mean, sigma = learn(THREE, CASES, LogOdds).flat_parameters()
    assert mean == pytest.approx(weights @ rows, abs=0.005)
    assert sigma[:2] == pytest.approx(np.sqrt(weights @ np.square(rows - weights @ rows))[:2], abs=0.005)


def test_one_incomplete_case_gives_the_discretized_model_the_exact_posterior_mean_of_each_row():
    case, exact = {"d": "yes", "b": "no"}, Enumeration(GATED)
    learned = learn(worth(build(GATED), 10), [case], Discretized)
    for node, row, at in ((GATED[0], 0, 0), (GATED[2], 0, 1), (GATED[2], 2, -1), (GATED[3], 0, 0)):
        mean = exact.means(node, node["rows"][row])
        mixture = mean * exact.probability_by_state(case, node["name"], node["rows"][row])
        expected = (10 * mean + mixture / mixture.sum()) / 11
        assert learned[node["name"]].mean[at] == pytest.approx(expected, abs=1e-4)
        assert abs(expected[0] - mean[0]) > 0.003


def test_the_log_odds_start_with_a_dirichlets_moments_and_keep_those_of_weighted_draws():
    random, counts, likelihood = np.random.default_rng(0), np.array([2.0, 1.5, 4.0]), np.array([3.0, 0.1, 1.0])
    model = LogOdds(counts[None])
    draws = np.log(random.dirichlet(counts, 400_000))
    odds = draws[:, :2] - draws[:, 2:]
    assert model.centre[0] == pytest.approx(odds.mean(axis=0), abs=0.01)
    assert model.covariance[0] == pytest.approx(np.cov(odds.T), abs=0.01)

    odds = random.multivariate_normal(model.centre[0], model.covariance[0], 400_000)
    weights = softmax(np.column_stack([odds, np.zeros(len(odds))]), axis=1) @ likelihood
    model.update(np.array([0]), likelihood[None])
    assert model.centre[0] == pytest.approx(np.average(odds, axis=0, weights=weights), abs=0.01)
    assert model.covariance[0] == pytest.approx(np.cov(odds.T, aweights=weights), abs=0.01)
