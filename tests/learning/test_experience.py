"""Sufficient statistics: pooled, and carried over to a corrected prior."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from beliefstream import BeliefstreamError, BeliefstreamWarning, Learner, load, parameters, simulate
from beliefstream.common.options import Trust
from beliefstream.learning.prior.sufficient_stats import SufficientStats
from beliefstream.model.pooling import pool, revise
from beliefstream.network.blanks import with_blanks
from tests.learning.test_trust import RULES, learned, loss
from tests.support import PUMP, TRUE_PUMP
from tests.support.networks import bits, build, child, noisy_or, root
from tests.support.processes import run, run_json

NODES = [
    root("a", {"x": "20±8%", "y": "30±5%"}, "xyz"),
    root("b", 0.3),
    {
        "name": "c",
        "states": ["no", "yes"],
        "parents": ["a", "b"],
        "rows": [
            {"given": {"a": a, "b": b}, "p": {"yes": 0.1 + 0.2 * i + 0.3 * j}}
            for i, a in enumerate("xyz")
            for j, b in enumerate(("no", "yes"))
        ],
    },
    child("d", "b", 0.1, 0.8),
]
CASES = list(simulate(build(NODES), 100, seed=1))


def edited(change, nodes=NODES, **top):
    nodes = deepcopy(nodes)
    change({node["name"]: node for node in nodes}, nodes)
    return build(nodes, **top)


def assert_same(one, other, rel=1e-9):
    def figures(network):
        return {(it.node, frozenset(it.given.items()), it.state): (it.mean, it.sigma) for it in parameters(network)}

    first, second = figures(one), figures(other)
    assert first.keys() == second.keys()
    assert np.array(list(first.values())) == pytest.approx(np.array([second[key] for key in first]), rel=rel)


@pytest.mark.parametrize("rule", RULES)
def test_on_complete_cases_the_sufficient_statistics_are_their_counts(rule):
    prior = build(NODES)
    experience = SufficientStats.of(learned(prior, CASES, rule).network, prior, rule)
    x, y, z = (sum(case["a"] == state for case in CASES) for state in "xyz")
    assert experience.counts[:3] == pytest.approx(np.array([[x, y + z], [y, z], [0, 0]]))
    assert experience.capped(30).counts[0] == pytest.approx(0.3 * np.array([x, y + z]))
    assert experience.capped(30).cases == pytest.approx(np.minimum(experience.cases, 30))
    assert bits((experience - experience).onto(prior, rule)) == bits(prior)


@pytest.mark.parametrize("rule", RULES)
def test_two_halves_pool_to_one_pass(rule):
    prior = build(NODES)
    halves = [learned(prior, part, rule) for part in (CASES[:40], CASES[40:])]
    assert_same(pool(prior, halves), learned(prior, CASES, rule).network)


@pytest.mark.parametrize(
    ("rule", "trust", "rel"), [("dirichlet", "stated", 1e-9), ("auto", "stated", 1e-9), ("auto", "learned", 1e-7)]
)
def test_long_halves_pool_to_one_pass(rule, trust, rel):
    prior, cases = build(NODES, trust=trust), list(simulate(build(NODES), 4096, seed=2))
    halves = [learned(prior, part, rule) for part in (cases[:1500], cases[1500:])]
    assert_same(pool(prior, halves), learned(prior, cases, rule).network, rel)


def test_sites_that_go_on_from_a_pool_count_its_cases_once():
    prior, cases = build(NODES, trust="learned"), list(simulate(build(NODES), 256, seed=3))
    first = pool(prior, [learned(prior, cases[:50]), learned(prior, cases[50:100])])
    second = pool(first, [learned(first, cases[100:200]), learned(first, cases[200:])])
    assert_same(second, learned(prior, cases).network, 1e-7)


def test_pooling_gains_on_gates_blanks_and_a_hidden_node():
    prior = with_blanks(load(PUMP, trust="stated"), "informative")
    cases = list(simulate(load(TRUE_PUMP), 4000, missing=0.3, hide=["cavitation"], seed=4))
    shards = [learned(prior, cases[start:2000:4]) for start in range(4)]
    one_pass, alone, pooled = (
        loss(it, cases[2000:]) for it in (learned(prior, cases[:2000]), shards[0], Learner(pool(prior, shards)))
    )
    assert abs(pooled - one_pass) < (alone - one_pass) / 5


@pytest.mark.parametrize(
    ("change", "top", "message"),
    [
        (lambda _, nodes: nodes.pop(), {}, "model 1 was not learned from this prior: 'd' is missing"),
        (lambda it, _: it["b"].update(root("b", 0.3, ("yes", "no"))), {}, "'b' differs in its states"),
        (lambda it, _: it["b"].update(root("b", {"yes": "30±0%"})), {}, "'b' has other free parameters"),
        (lambda it, _: it["b"].update(root("b", 0.4)), {"trust": "learned"}, "'b' began with other numbers"),
        (lambda *_: None, {"ess": 1}, "far less sure of 'b', 'c'"),
    ],
)
def test_another_prior_is_refused_by_name(change, top, message):
    ess = 1000 if "ess" in top else 10
    other = edited(change, **top)
    model = learned(other, simulate(other, 100, seed=1))
    with pytest.raises(BeliefstreamError, match=message):
        pool(build(NODES, ess=ess), [model])


def test_a_model_given_twice_or_under_another_name_is_noticed():
    prior = build(NODES)
    model = learned(prior, CASES).network
    with pytest.raises(BeliefstreamError, match="model 1 and model 2 are the same model"):
        pool(prior, [model, model])
    with pytest.raises(BeliefstreamError, match="needs a list"):
        pool(prior, [])
    with pytest.warns(BeliefstreamWarning, match="is named 'other'"):
        pool(prior, [replace(model, name="other")])


def other_numbers(nodes, _):
    nodes["a"].update(root("a", {"x": "5±3%", "y": "50±10%"}, "xyz"))
    nodes["d"].update(child("d", "b", 0.1, "3/5"))


def other_reference(nodes, _):
    nodes["a"].update(root("a", {"y": 0.1, "z": 0.1}, "xyz"))


def other_order(nodes, all_nodes):
    nodes["c"]["parents"].reverse()
    nodes["b"]["states"].reverse()
    all_nodes.reverse()


def added_state(nodes, _):
    nodes["a"].update(root("a", {"w": 0.05, "x": 0.2, "y": 0.3}, "wxyz"))
    nodes["c"]["rows"] += [{"given": {"a": "w", "b": b}, "p": {"yes": 0.5}} for b in ("no", "yes")]


def lost_parent(nodes, _):
    nodes["c"].update(child("c", "b", 0.3, 0.6))


def fixed_state(nodes, _):
    nodes["a"].update(root("a", {"x": "20±0%", "y": 0.3}, "xyz"))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("change", [other_numbers, other_reference, other_order, added_state, lost_parent, fixed_state])
def test_correcting_a_prior_halfway_equals_having_started_from_it(rule, change):
    old, new = build(NODES), edited(change)
    network, notes = revise(old, learned(old, CASES[:50], rule), new)
    assert notes == {}
    assert_same(learned(network, CASES[50:], rule).network, learned(new, CASES, rule).network)


@pytest.mark.parametrize("change", [other_numbers, added_state])
def test_so_it_does_under_learned_trust_however_sure_the_prior(change):
    old, new = build(NODES, ess=5000, trust="learned"), edited(change, trust="learned")
    cases = list(simulate(edited(other_reference), 2048, seed=5))
    network, _ = revise(old, learned(old, cases[:1000]), new)
    assert_same(learned(network, cases[1000:]).network, learned(new, cases).network, 1e-7)


def test_cases_are_recovered_from_the_papers_steps():
    old, new = (build([root("a", {"x": 0.2, "y": 0.3}, "xyz")], ess=ess) for ess in (2000, 1))
    learner = learned(old, [{"a": state} for state in "xxxxxyyzzz"] * 200, "gaussian")
    assert learner.updates.skewed == 0
    node = revise(old, learner, new).network["a"]
    assert node.mean[0] == pytest.approx([0.5, 0.2, 0.3], abs=0.002)
    assert node.sigma[0, 0] == pytest.approx((0.25 / 2000) ** 0.5, rel=0.01)


def test_a_model_of_the_rule_gaussian_is_moved_to_learned_trust_with_its_cases():
    prior = build([root("a", 0.02)], ess=20_000)
    learner = learned(prior, [{"a": state} for state in ["no"] * 9 + ["yes"]] * 2000, "gaussian")
    network = revise(prior, learner, replace(prior, trust=Trust.LEARNED)).network
    assert Learner(network).network["a"].mean[0, 1] == pytest.approx(0.1, abs=0.005)


def test_a_narrow_row_whose_sigmas_do_not_fit_is_still_pooled_exactly():
    prior = build([root("a", {"y": "0.3±0.02", "z": "0.3±0.005"}, "xyz")])
    cases = [{"a": state} for state in "x" * 600 + "y" * 200 + "z" * 200]
    pooled = pool(prior, [learned(prior, cases[:700]), learned(prior, cases[700:])])
    assert_same(pooled, learned(prior, cases).network, 1e-7)


def test_a_gate_keeps_its_cases_when_it_gains_a_cause():
    old = build([root("u", 0.3), noisy_or("g", {"u": 0.5}, 0.1)])
    new = build([root("u", 0.3), root("v", 0.2), noisy_or("g", {"v": 0.7, "u": 0.5}, 0.1)])
    learner = learned(old, simulate(old, 80, seed=6))
    network, notes = revise(old, learner, new)
    assert network["g"].mean[3:] == pytest.approx(learner.network["g"].mean[1:])
    assert network["g"].sigma[3:] == pytest.approx(learner.network["g"].sigma[1:])
    assert network["g"].mean[1].tolist() == new["g"].mean[1].tolist()
    assert bits(network)[0] == bits(learner.network)[0]
    assert notes == {"g": "keeps its leak's cases, which include whatever 'v' caused"}


def test_what_cannot_be_kept_is_said():
    def change(nodes, all_nodes):
        nodes["a"].update(root("a", {"x": 0.3}, "xy"))
        del nodes["c"]["rows"][4:]
        nodes["b"].update(root("b", 0.5), frozen=True)
        nodes["d"].update(child("d", "c", 0.1, 0.8))

    old, new = build([*NODES, root("e", 0.5)]), edited(change)
    network, notes = revise(old, learned(old, CASES), new)
    assert notes == {
        "a": "loses the cases of 'z'",
        "b": "is frozen, so its changed rows stay at the prior",
        "c": "loses the rows given 'a=z'",
        "d": "starts from its prior, as its cases were not counted by 'c'",
        "e": "was removed",
    }
    assert bits(network)[1::2] == bits(new)[1::2]
    fixed = edited(fixed_state)
    assert "fixed state" in revise(fixed, learned(fixed, CASES), build(NODES)).notes["a"]


def test_a_prior_that_has_faded_is_not_taken_out_twice():
    old, new = (build([root("a", p)], ess=100, window=300) for p in (0.1, 0.5))
    learner = learned(old, [{"a": "yes"}, {"a": "no"}] * 1500)
    assert revise(old, learner, new).network["a"].mean[0, 1] == pytest.approx(0.5, abs=0.02)


def test_the_commands_pool_and_revise_files(tmp_path):
    old, new = build(NODES), edited(added_state)
    for name, model in {
        "old": Learner(old),
        "new": Learner(new),
        "a": learned(old, CASES[:50]),
        "b": learned(old, CASES[50:]),
    }.items():
        model.save(tmp_path / f"{name}.json")
    old_file, new_file, a, b, both, out = (tmp_path / f"{it}.json" for it in ("old", "new", "a", "b", "both", "out"))
    assert run_json("pool", old_file, a, b, "--out", both)["pooled"] == 2
    assert "with all of its cases" in run("revise", old_file, both, new_file, "--out", out).stdout
    assert_same(load(out), learned(new, CASES).network)
    assert (
        f"{out} was not learned from this prior: 'a' differs"
        in run("pool", old_file, a, out, "--out", both, status=1).stderr
    )
