"""Explanations against enumeration, and error bars against sampling the parameters."""

import itertools
import json
import math

import numpy as np
import pytest

from beliefstream import BeliefstreamError, CaseError, ImpossibleCaseError, Learner, load, simulate
from beliefstream.diagnosis.conflict import conflict, contradiction
from beliefstream.diagnosis.explanation import explain
from beliefstream.diagnosis.information import next_tests
from tests.support import PUMP
from tests.support.enumeration import Enumeration
from tests.support.networks import bits, build, child, noisy_or, random_evidence, random_nodes, root, with_prior


class CountingLearner(Learner):
    propagations = 0

    def run(self, cases, **options):
        self.propagations += len(cases)
        return super().run(cases, **options)

    def query(self, *arguments, **options):
        self.propagations += 1
        return super().query(*arguments, **options)


def explained(learner, evidence, target, **options):
    """The explanation, after a check that strict JSON holds it as it is."""
    result = explain(learner, evidence, target, **options)
    assert json.loads(json.dumps(result, allow_nan=False)) == result
    return result


@pytest.fixture(scope="module")
def random_cases():
    cases = []
    for seed in range(40):
        random = np.random.default_rng(seed)
        nodes = random_nodes(random)
        truth, evidence = Enumeration(nodes), random_evidence(random, nodes)
        if truth.probability(evidence) > 0:
            cases.append((truth, evidence, explained(Learner(build(nodes)), evidence, f"n{seed % 6}")))
    assert len(cases) > 30
    return cases


def test_weights_equal_enumeration(random_cases):
    kinds = set()
    for truth, evidence, result in random_cases:
        posterior = truth.posterior(result["target"], evidence)
        assert result["posterior"] == pytest.approx(posterior)
        assert posterior[result["leading_state"]] == pytest.approx(max(posterior.values()))

        def by_hypothesis(case, truth=truth, result=result):
            p = truth.posterior(result["target"], case)
            return np.array([p.pop(result["leading_state"]), sum(p.values())]) * truth.probability(case)

        assert {it["node"] for it in result["weights"]} == {name for name, it in evidence.items() if it is not None}
        for it in result["weights"]:
            name = it["node"]
            for suffix, rest in (("", evidence | {name: None}), ("_alone", {})):
                with np.errstate(all="ignore"):
                    if_so, if_not = by_hypothesis(rest | {name: evidence[name]}) / by_hypothesis(rest)
                    weight = np.log(if_so / if_not)
                kind = "undefined" if np.isnan(weight) else "infinite" if np.isinf(weight) else "finite"
                assert it["kind" + suffix] == kind
                assert it["nats" + suffix] == (pytest.approx(weight, abs=1e-9) if kind == "finite" else None)
                kinds.add(kind)
    assert {"finite", "infinite"} <= kinds


def test_conflict_equals_enumeration(random_cases):
    for truth, evidence, result in random_cases:
        apart = math.prod(truth.probability({name: finding}) for name, finding in evidence.items())
        assert result["conflict"] == pytest.approx(math.log(apart / truth.probability(evidence)), abs=1e-9)


def test_information_equals_enumeration(random_cases):
    for truth, evidence, result in random_cases:
        joint, target = truth.joint(evidence) / truth.probability(evidence), result["target"]
        expected = {}
        for name in truth.nodes.keys() - {target}:
            if evidence.get(name) is None:
                pair = np.einsum(joint, range(joint.ndim), [truth.axis[target], truth.axis[name]])
                apart = np.outer(pair.sum(axis=1), pair.sum(axis=0))
                expected[name] = (pair[pair > 0] * np.log2(pair[pair > 0] / apart[pair > 0])).sum()
        found = {it["node"]: it["bits"] for it in result["next_tests"]}
        assert found == pytest.approx(expected, abs=1e-9)
        assert list(found.values()) == pytest.approx(sorted(found.values(), reverse=True), abs=1e-11)


def produced_by(truth, evidence, name, grade):
    """Enumerate the causes' states, and the grade that each cause and the leak produce on their own."""
    node = truth.nodes[name]
    states, parents = node["states"], node["parents"]
    neutral = np.eye(len(states))[0 if node["gate"] == "max" else -1]
    others = truth.joint(evidence | {name: grade}, truth.tables | {name: np.ones_like(truth.tables[name])})
    others = np.einsum(others, range(others.ndim), [truth.axis[parent] for parent in parents])
    shares, total = np.zeros(len(parents) + 1), 0
    for index in np.ndindex(others.shape):
        givens = [{it: truth.nodes[it]["states"][k]} for it, k in zip(parents, index, strict=True)] + [{}]
        rows = [next((truth.means(node, it) for it in node["rows"] if it["given"] == g), neutral) for g in givens]
        for grades in itertools.product(range(len(states)), repeat=len(rows)):
            if states[{"max": max, "min": min}[node["gate"]](grades)] == grade:
                p = others[index] * math.prod(row[k] for row, k in zip(rows, grades, strict=True))
                total += p
                shares += p * (np.array(grades) == states.index(grade))
    return dict(zip([*parents, None], shares / total, strict=True))


def test_cause_probabilities_equal_enumeration(random_cases):
    seen = set()
    for truth, evidence, result in random_cases:
        absent = {
            name: truth.posterior(name, evidence)[node["states"][0 if node["gate"] == "max" else -1]]
            for name, node in truth.nodes.items()
            if node["gate"]
        }
        assert [it["node"] for it in result["gates"]] == [name for name, p in absent.items() if p < 0.5]
        for gate in result["gates"]:
            name, grade = gate["node"], gate["grade"]
            assert gate["probability"] == pytest.approx(truth.posterior(name, evidence)[grade])
            found = {it["cause"]: it["probability"] for it in gate["causes"]}
            assert found == pytest.approx(produced_by(truth, evidence, name, grade), abs=1e-9)
            seen.add((truth.nodes[name]["gate"], evidence.get(name) == grade))
    assert len(seen) == 4


def test_a_certain_gate_has_causes_even_if_its_finding_says_nothing():
    learner = Learner(build([root("a", 0.5), noisy_or("x", {"a": 0.4}, leak=1)]))
    (gate,) = explained(learner, {"x": ["no", "yes"]}, "a")["gates"]
    assert {it["cause"]: it["probability"] for it in gate["causes"]} == pytest.approx({None: 1, "a": 0.2})


def sampled_sigmas(network, evidence, target, draw_row, count=3000):
    """The σ of the posterior over many draws of the parameters, each enumerated."""
    operands, draws = [], len(network.nodes)
    for axis, node in enumerate(network.nodes):
        rows = np.stack([draw_row(*row, count) for row in zip(node.mean, node.sigma, node.reference, strict=True)], 1)
        sizes = [len(network[parent].states) for parent in node.parents]
        if node.gate:
            order, starts = 1 if node.gate == "max" else -1, np.cumsum([0, *sizes])
            q = rows[..., ::order].cumsum(axis=-1)
            q = np.stack([q[:, starts + (*states, 0)].prod(axis=1) for states in np.ndindex(*sizes)], 1)  # noqa: RUF005
            rows = np.diff(q, prepend=0)[..., ::order]
        rows = rows * [evidence.get(node.name, state) == state for state in node.states]
        operands += [rows.reshape(count, *sizes, -1), [draws, *(network.index[it] for it in node.parents), axis]]
    joint = np.einsum(*operands, [draws, network.index[target]], optimize=True)
    return (joint / joint.sum(axis=1, keepdims=True)).std(axis=0)


@pytest.mark.parametrize(
    ("model", "rule"),
    [("normal", "gaussian"), ("sticks", "auto"), ("dirichlet", "auto"), ("dirichlet", "dirichlet")],
)
def test_error_bars_agree_with_sampling_the_parameters(model, rule):
    random = np.random.default_rng(0)
    ess = 90 if model == "sticks" else 5000

    def draw_row(mean, sigma, reference, count):
        rows, free = np.tile(mean, (count, 1)), np.flatnonzero(sigma)
        if model == "normal":
            rows += sigma * random.standard_normal(rows.shape)
        elif model == "dirichlet" and len(free):
            rows = random.dirichlet(ess * mean, count)
        else:
            left, left_mean = np.ones(count), 1.0
            for rank, state in enumerate(free):
                m, worth = mean[state] / left_mean, (90, 400, 150)[rank]
                rows[:, state] = left * random.beta(worth * m, worth * (1 - m), count)
                left, left_mean = left - rows[:, state], left_mean - mean[state]
        rows[:, reference] += 1 - rows.sum(axis=1)
        return rows

    errors = []
    for seed in range(8):
        network = build(random_nodes(np.random.default_rng(seed), 5))
        if model != "normal":
            network = with_prior(network, lambda node: node.mean, ess)
        if model == "sticks":
            for node in network.nodes:
                for mean, sigma, reference in zip(node.mean, node.sigma, node.reference, strict=True):
                    sigma[:] = draw_row(mean, sigma, reference, 20000).std(axis=0) * (sigma > 0)
        evidence = {name: state for name, state in next(simulate(network, 1, seed=seed)).items() if name > "n2"}
        found = np.array(list(explained(Learner(network, rule), evidence, "n1")["sigma"].values()))
        sampled = sampled_sigmas(network, evidence, "n1", draw_row)
        assert found == pytest.approx(sampled, rel=0.1, abs=1e-12)
        errors += [*(found[found > 0] / sampled[found > 0] - 1)]
    print(f"largest error {np.abs(errors).max():.1%} in {len(errors)} bars")
    assert len(errors) > 15


@pytest.mark.parametrize("ess", [5, 5000])
@pytest.mark.parametrize("rule", ["auto", "gaussian"])
def test_the_states_of_a_row_are_independent_only_under_the_papers_rule(rule, ess):
    learner = Learner(build([root("x", {"b": 0.25, "c": 0.25}, "abc")], ess=ess), rule)
    sigma = explained(learner, {}, "x")["sigma"]["a"]
    assert sigma**2 * (ess + 1) == pytest.approx(2 * 0.25 * 0.75 if rule == "gaussian" else 0.5 * 0.5)


def test_contributions_are_the_derivatives_of_the_posterior_and_share_out_its_variance():
    network, evidence = load(PUMP), {"vibration": "high", "oil_debris": "found"}
    result = explained(Learner(network, "gaussian"), evidence, "bearing_wear", contributions=1000)
    shares = [it["share"] for it in result["contributions"]]
    assert shares == sorted(shares, reverse=True) and sum(shares) == pytest.approx(1)
    assert "overload_trip" not in {it["node"] for it in result["contributions"]}
    for it in result["contributions"][:8]:
        nudged = network.with_parameters(*network.flat_parameters())
        node = nudged[it["node"]]
        row = list(network.conditions(node)).index(it["given"])
        node.mean[row, [node.states.index(it["state"]), node.reference[row]]] += [1e-7, -1e-7]
        state = result["leading_state"]
        rise = Learner(nudged).predict_one(evidence)["bearing_wear"][state] - result["posterior"][state]
        assert it["derivative"] == pytest.approx(rise / 1e-7, rel=1e-4)
        assert it["share"] == pytest.approx((it["derivative"] * it["sigma"] / result["sigma"][state]) ** 2)


def test_ranking_hepar_takes_a_propagation_for_each_state_of_the_target(corpus):
    network = load(corpus / "networks/bif/hepar2.bif.gz")
    (case,) = simulate(network, 1, hide=["Cirrhosis", "PBC"], seed=3)
    for target, count in itertools.product(["Cirrhosis", "PBC"], [0, 60]):
        learner = CountingLearner(network)
        assert len(next_tests(learner, dict(itertools.islice(case.items(), count)), target)) == 69 - count
        assert learner.propagations == 1 + len(network[target].states)


def test_tests_are_ranked_by_cost_where_it_is_stated_and_never_when_unobservable():
    signs = [
        child("sharp", "fault", 0.01, 0.99) | {"cost": 100},
        child("cheap", "fault", 0.3, 0.7) | {"cost": 2},
        child("unpriced", "fault", 0.1, 0.9),
        child("hidden", "fault", 0, 1) | {"observable": False},
    ]
    result = explained(Learner(build([root("fault", 0.5), *signs])), {"cheap": None}, "fault")
    assert [it["node"] for it in result["next_tests"]] == ["sharp", "unpriced", "cheap"]
    assert [it["node"] for it in result["next_tests_by_cost"]] == ["cheap", "sharp"]
    assert result["next_tests_by_cost"][0]["bits_per_cost"] == result["next_tests"][2]["bits"] / 2


def test_weights_without_a_number_say_why_and_huge_odds_stay_finite():
    learner = Learner(build([root("fault", 0.1), child("a", "fault", 0, 0.5), child("b", "fault", 0, 0.5)]))
    (alone,) = explained(learner, {"a": "yes"}, "fault")["weights"]
    assert (alone["nats"], alone["kind"]) == (None, "infinite")
    both = explained(learner, {"a": "yes", "b": "yes"}, "fault")
    assert [(it["kind"], it["kind_alone"]) for it in both["weights"]] == [("undefined", "infinite")] * 2
    assert both["sigma"] == {"no": 0, "yes": 0} and not both["contributions"]

    signs = [child(f"s{k}", "fault", 5e-7, 0.5) for k in range(70)]
    result = explained(Learner(build([root("fault", 0.1), *signs])), {it["name"]: "yes" for it in signs}, "fault")
    assert [it["nats"] for it in result["weights"]] == pytest.approx([math.log(1e6)] * 70)


def test_findings_may_take_every_form_that_the_learner_takes():
    nodes = [root("fault", 0.1), root("flag", 0.5, ["false", "true"]), root("count", {"1": 0.2, "2": 0.3}, "012")]
    result = explained(Learner(build(nodes)), {"flag": True, "count": {np.int64(1), 2}}, "fault")
    assert [it["finding"] for it in result["weights"]] == ["true", {"1": 1, "2": 1}]


def test_a_contradicting_set_is_minimal_and_does_not_depend_on_the_order_of_findings():
    sizes = set()
    for seed in range(150):
        random = np.random.default_rng(seed)
        nodes = [root(f"n{k}", 0.5) for k in range(3)]
        nodes += [
            noisy_or(f"n{k}", {f"n{j}": random.choice([0.5, 1]) for j in random.choice(k, 2)}) for k in range(3, 9)
        ]
        evidence = {f"n{k}": ["no", "yes"][random.integers(2)] for k in random.permutation(9)[:6]}
        truth, learner = Enumeration(nodes), Learner(build(nodes))
        found = contradiction(learner, evidence)
        assert (found is None) == (truth.probability(evidence) > 0)
        if found:
            kept = {name: evidence[name] for name in found["nodes"]}
            assert found["minimal"] and truth.probability(kept) == 0
            assert all(truth.probability(kept | {name: None}) > 0 for name in kept)
            assert contradiction(learner, dict(reversed(evidence.items()))) == found
            assert explained(learner, evidence, "n0")["contradiction"] == found
            sizes.add(len(kept))
    assert {2, 3} <= sizes


@pytest.mark.parametrize("bound", [1, 5, 200])
def test_the_search_for_a_contradiction_keeps_to_its_bound(bound):
    nodes = [*(root(f"n{k:03}", 0.5) for k in range(255)), noisy_or("x", {"n007": 0.5, "n100": 0.5})]
    learner, evidence = CountingLearner(build(nodes)), {it["name"]: "no" for it in nodes} | {"x": "yes"}
    found = contradiction(learner, evidence, bound)
    assert found["propagations"] == learner.propagations <= min(bound, 1 + 2 * 3 * 8)
    assert {"n007", "n100", "x"} <= set(found["nodes"])
    assert found["minimal"] == (len(found["nodes"]) == 3) == (bound == 200)


def test_bad_input_is_named_and_nothing_is_learned():
    learner = Learner(load(PUMP))
    before = bits(learner.network)
    with pytest.raises(BeliefstreamError, match="Did you mean 'impeller'"):
        explain(learner, {}, "impeler")
    for evidence in ({"vibration": "loud"}, {"flow": [], "vibration": "loud"}):
        with pytest.raises(CaseError, match="no state 'loud'"):
            explain(learner, evidence, "impeller")
    with pytest.raises(ImpossibleCaseError):
        conflict(learner, {"flow": []})
    assert contradiction(learner, {"fluid": "dirty", "flow": [], "aardvark": "yes"})["nodes"] == ["flow"]
    explain(learner, {"flow": "low"}, "impeller")
    assert bits(learner.network) == before
