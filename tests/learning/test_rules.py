"""Each rule against something that shares none of its arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beliefstream import Learner, parameters
from beliefstream.io.networks.formats import read_network
from tests.support.enumeration import Enumeration
from tests.support.networks import bits, build, child, noisy_or, random_evidence, random_nodes, root

RULES = ["auto", "gaussian", "dirichlet"]


def table_of(learner):
    return {(it.node, tuple(sorted(it.given.items())), it.state): it for it in parameters(learner.network)}


def learn_random_case(seed, rule, sigma):
    """Yields, for each row of a random network: its entry, its states' P(e), and what was learned of it."""
    random = np.random.default_rng(seed)
    nodes = random_nodes(random, sigma=sigma)
    oracle, learner = Enumeration(nodes), Learner(build(nodes, ess=3), rule)
    while oracle.probability(evidence := random_evidence(random, nodes)) < 1e-12:
        pass
    learner.learn_one(evidence)
    learned = table_of(learner)
    for node in nodes:
        for row in node["rows"]:
            after = [learned[node["name"], tuple(sorted(row["given"].items())), state] for state in node["states"]]
            yield oracle.means(node, row), oracle.probability_by_state(evidence, node["name"], row), after


def test_the_worked_binary_gate():
    gate = noisy_or("x", {"u": "0.7±0.04", "v": "0.4±0.04"})
    learner = Learner(build([root("u", 0.6), root("v", 0.3), gate]), "gaussian")
    learner.learn_one({"x": {"no": 0.2, "yes": 0.9}})
    learned = table_of(learner)["x", (("u", "yes"),), "yes"]
    assert learned.mean - 0.7 == pytest.approx(0.001089622641509, abs=1e-15)
    assert learned.sigma**2 == pytest.approx(0.04**2 - 0.001089622641509**2, abs=1e-15)


def test_the_worked_graded_gate():
    rows = [("u", "1", 0.3, 0.2), ("u", "2", 0.3, 0.5), ("v", "yes", 0.5, 0.1)]
    rows = [{"given": {cause: state}, "p": {"1": f"{a}±0.04", "2": f"{b}±0.04"}} for cause, state, a, b in rows]
    gate = {"name": "x", "states": ["0", "1", "2"], "parents": ["u", "v"], "gate": "max", "rows": rows}
    prior = build([root("u", {"1": 0.3, "2": 0.2}, "012"), root("v", 0.4), gate])
    learner = Learner(prior, "gaussian")
    learner.learn_one({"x": {"0": 0.1, "1": 0.5, "2": 0.9}})
    deltas = (learner.network["x"].mean - prior["x"].mean)[1:3, 1:].ravel()
    assert deltas == pytest.approx([0.000396867, 0.000898172, 0.000264578, 0.000598782], abs=5e-10)


@pytest.mark.parametrize("seed", range(60))
def test_gaussian_equals_enumeration(seed):
    for means, by_state, after in learn_random_case(seed, "gaussian", sigma=0.02):
        reference = next(k for k, it in enumerate(after) if it.reference)
        deltas = 0.02**2 * (by_state - by_state[reference]) / (means @ by_state)
        for k, learned in enumerate(after):
            assert learned.mean == pytest.approx(means[k] + (-deltas.sum() if k == reference else deltas[k]), abs=1e-13)
            assert k == reference or learned.sigma == pytest.approx(math.sqrt(0.02**2 - deltas[k] ** 2), abs=1e-13)


@pytest.mark.parametrize("seed", range(20))
def test_dirichlet_keeps_the_means_and_summed_variances_of_the_mixture(seed):
    for means, by_state, after in learn_random_case(seed, "dirichlet", sigma=None):
        weights = means * by_state / (means @ by_state)
        components = (3 * means + np.eye(len(means))) / 4
        mean = weights @ components
        variance = weights @ (components * (1 - components) / 5 + components**2) - mean**2
        assert [it.mean for it in after] == pytest.approx(mean, abs=1e-12)
        expected = mean * (1 - mean) * variance.sum() / (mean * (1 - mean)).sum()
        assert [it.sigma**2 for it in after] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_auto_gives_each_stick_fraction_its_exact_posterior_moments(seed):
    for means, by_state, after in learn_random_case(seed, "auto", sigma=None):
        order = sorted(range(len(means)), key=lambda k: after[k].reference)
        weights = (means * by_state / (means @ by_state))[order]
        counts = 3 * means[order] + np.eye(len(means))  # the posterior is a mixture of these Dirichlets
        stick, stick_squared = 1.0, 1.0
        for position, k in enumerate(order):
            a, total = counts[:, position], counts[:, position:].sum(axis=1)
            first, second = weights @ (a / total), weights @ (a * (a + 1) / (total * (total + 1)))
            assert after[k].mean == pytest.approx(first * stick, abs=1e-12)
            assert after[k].sigma ** 2 == pytest.approx(second * stick_squared - (first * stick) ** 2, abs=1e-12)
            stick, stick_squared = stick * (1 - first), stick_squared * (1 - 2 * first + second)


def test_the_skew_term_vanishes_with_sigma():
    def gap(sigma):
        """By what share auto's σ is wider than the paper's, after one case."""
        auto, paper = (Learner(build([root("a", f"0.2±{sigma}")]), rule) for rule in ("auto", "gaussian"))
        for learner in (auto, paper):
            learner.learn_one({"a": "yes"})
        assert auto.network["a"].mean == pytest.approx(paper.network["a"].mean, abs=1e-15)
        assert (auto.updates, paper.updates) == ((0, 1, 0), (1, 0, 0))
        return auto.network["a"].sigma[0, 1] / paper.network["a"].sigma[0, 1] - 1

    assert gap(0.002) == pytest.approx(gap(0.02) / 100, rel=0.02) and 0 < gap(0.02) < 0.01


@pytest.mark.parametrize("rule", ["auto", "dirichlet"])
@given(st.lists(st.sampled_from("abcd"), max_size=25))
def test_complete_cases_are_counted(rule, seen):
    prior = {"a": Fraction(1, 100), "b": Fraction(60, 100), "c": Fraction(9, 100), "d": Fraction(30, 100)}
    learner = Learner(build([root("x", {state: float(p) for state, p in prior.items()}, "abcd")], ess=2), rule)
    learner.learn_many({"x": state} for state in seen)
    for learned in parameters(learner.network):
        mean = (2 * prior[learned.state] + seen.count(learned.state)) / (2 + len(seen))
        assert learned.mean == pytest.approx(mean, rel=1e-11)
        assert learned.sigma**2 == pytest.approx(mean * (1 - mean) / (3 + len(seen)), rel=1e-11)


@pytest.mark.parametrize(("window", "count"), [(None, 200_000), (1000, 50_000)])
def test_a_narrow_state_that_is_surer_than_those_before_it_allow_still_learns(window, count):
    learner = Learner(build([root("x", {"b": "0.3±0.02", "c": "0.3±0.005"}, "abc")]), window=window)
    learner.learn_many([{"x": state} for state in "abaca"] * (count // 5))
    assert learner.network["x"].mean[0] == pytest.approx([0.6, 0.2, 0.2], abs=0.005)


def test_gaussian_skips_and_counts_a_step_that_would_leave_the_simplex():
    prior = build([root("rare", 0.02), root("common", "0.5±0.01")])
    learner = Learner(prior, "gaussian")
    learner.learn_one({"rare": "yes", "common": "yes"})
    assert bits(learner.network)[0] == bits(prior)[0]
    assert learner.updates == (1, 0, 1)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("p", "fixed"),
    [
        ({"a": {"mean": 0.5, "sigma": 0}, "b": "0.2±0.01", "c": "0.1±0.01"}, "a"),
        ({"a": {"mean": 0.5, "sigma": 0}, "b": 0.2, "c": 0.1, "d": 0.2}, "a"),
        ({"a": 0, "b": "0.2±0.01", "c": "0.1±0.01"}, "a"),
        ({"a": 0.6, "b": 0.3, "c": 0.1}, "d"),
    ],
)
def test_a_fixed_parameter_never_moves_and_the_rest_of_its_row_learns(rule, p, fixed):
    prior = build([root("x", p, "abcd")], ess=100)
    learner = Learner(prior, rule)
    learner.learn_many([{"x": "c"}, {"x": "b"}, {"x": "c"}] * 10)
    before, after = ({it.state: it for it in parameters(network)} for network in (prior, learner.network))
    assert after[fixed] == before[fixed]
    assert after["c"].mean > before["c"].mean
    assert sum(it.mean for it in after.values()) == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize("rule", RULES)
def test_a_family_with_no_finding_at_or_below_it_does_not_move(rule):
    prior = build(
        [root("a", 0.3), child("b", "a", 0.1, 0.7), noisy_or("c", {"b": 0.7}, 0.1), child("d", "c", 0.3, 0.6)]
    )
    learner = Learner(prior, rule)
    learner.learn_one({"a": "yes", "d": {"no": 2, "yes": 2}})
    assert bits(learner.network)[1:] == bits(prior)[1:]


@pytest.mark.parametrize("rule", RULES)
@given(
    seed=st.integers(0, 10**6),
    ess=st.sampled_from([1e-3, 0.5, 10, 1e4, 1e12]),
    sigma=st.sampled_from([None, 0.6, 1e-9]),
)
def test_any_prior_and_any_findings_leave_valid_parameters_that_load_again(tmp_path_factory, rule, seed, ess, sigma):
    random = np.random.default_rng(seed)
    nodes = random_nodes(random, count=4, sigma=sigma)
    learner = Learner(build(nodes, ess=ess), rule)
    learner.run([random_evidence(random, nodes) for _ in range(40)])
    for node in learner.network.nodes:
        assert (node.mean >= 0).all() and np.isfinite(node.sigma).all()
        np.testing.assert_allclose(node.mean.sum(axis=1), 1, atol=1e-14)
        assert rule == "gaussian" or (node.sigma**2 <= node.mean * (1 - node.mean) + 1e-16).all()
    learner.save(path := tmp_path_factory.getbasetemp() / "valid.json")
    assert bits(Learner(read_network(path), rule).network) == bits(learner.network)
