"""Plans made for one case. Those of two-layer networks are checked against the inclusion-exclusion formula."""

import itertools
import math

import numpy as np
import pytest

from beliefstream import CaseError, Learner, load, simulate
from beliefstream.inference import compiler, per_case
from beliefstream.learning import runner
from tests.support.networks import bits, build, noisy_or, random_evidence, random_nodes, root

DISEASES, FINDINGS = 60, 150


@pytest.fixture(scope="module")
def layers():
    random = np.random.default_rng(0)
    priors, leaks = random.uniform(0.01, 0.2, DISEASES), random.uniform(0.1, 0.2, FINDINGS)
    strengths = np.zeros((FINDINGS, DISEASES))
    for row in strengths:
        row[random.choice(DISEASES, 8, replace=False)] = random.uniform(0.2, 0.9, 8)
    nodes = [root(f"d{d}", p) for d, p in enumerate(priors.tolist())]
    for f, row in enumerate(strengths.tolist()):
        nodes.append(noisy_or(f"f{f}", {f"d{d}": p for d, p in enumerate(row) if p}, leaks[f].item()))
    return build(nodes, ess=1e4), priors, strengths, leaks


def probability(priors, strengths, leaks, present, absent):
    """Its terms cancel, so it needs leaks that keep the present findings from being very rare."""
    total = 0.0
    for size in range(len(present) + 1):
        for subset in itertools.combinations(present, size):
            off = [*subset, *absent]
            silent = (1 - strengths[off]).prod(axis=0)
            total += (-1) ** size * (1 - leaks[off]).prod() * (1 - priors + priors * silent).prod()
    return total


def case(present, absent):
    return {f"f{f}": "yes" for f in present} | {f"f{f}": "no" for f in absent}


def test_posteriors_and_steps_are_exact(layers):
    network, priors, strengths, leaks = layers
    present, absent = list(range(6)), list(range(6, 100))
    learner, expected = Learner(network, "gaussian"), probability(priors, strengths, leaks, present, absent)
    prediction = learner.query(case(present, absent))
    assert prediction.log_likelihood == pytest.approx(math.log(expected), abs=1e-6)
    for f in (100, 125, 149):
        silent = probability(priors, strengths, leaks, present, [*absent, f]) / expected
        assert prediction.posteriors[f"f{f}"]["no"] == pytest.approx(silent, abs=1e-6)

    learner.learn_one(case(present, absent))
    for d in range(DISEASES):
        ill, well = (
            probability(np.where(np.arange(DISEASES) == d, p, priors), strengths, leaks, present, absent)
            for p in (1, 0)
        )
        assert prediction.posteriors[f"d{d}"]["yes"] == pytest.approx(priors[d] * ill / expected, abs=1e-6)
        step = learner.network[f"d{d}"].mean[0, 1] - priors[d]
        assert step == pytest.approx(network[f"d{d}"].sigma[0, 1] ** 2 * (ill - well) / expected, rel=1e-5)


def test_a_case_too_costly_for_the_limit_is_rejected_and_changes_nothing(layers):
    network = layers[0]
    learner = Learner(network)
    with pytest.raises(CaseError, match=r"the case needs .* past the limit of 4 GiB.*'d\d+'") as caught:
        learner.learn_one(case(range(FINDINGS), []))
    assert caught.value.code == "too_costly" and bits(learner.network) == bits(network)
    assert learner.learn_many([case([], range(FINDINGS)), {}]).learned == 2


@pytest.mark.parametrize("seed", range(12))
def test_it_agrees_with_one_plan_for_all_and_targets_change_nothing(seed, monkeypatch):
    random = np.random.default_rng(seed)
    nodes = random_nodes(random, count=8, sigma=None)
    network, cases = build(nodes), [*(random_evidence(random, nodes) for _ in range(6)), {}, {"n0": "typo"}]
    static = Learner(network)
    monkeypatch.setattr(compiler, "_PLAN_EACH_CASE", -1)
    monkeypatch.setattr(compiler, "_is_cheap_without_leaf_gates", lambda _: True)
    monkeypatch.setattr(compiler, "_compile", compiler._compile.__wrapped__)
    assert compiler.compile_network(network, 2**32).each_case
    plain, reporting, targets = Learner(network), Learner(network), list(network.index)

    for expected, found in zip(static.run(cases, targets=targets), reporting.run(cases, targets=targets), strict=True):
        assert type(found) is type(expected)
        if not isinstance(expected, CaseError):
            assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-10)
            assert found.posteriors == {name: pytest.approx(it, abs=1e-10) for name, it in expected.posteriors.items()}
    plain.run(cases)
    assert bits(plain.network) == bits(reporting.network)
    np.testing.assert_allclose(plain.flat_parameters(), static.flat_parameters(), atol=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_a_plan_for_one_case_fits_the_tables_of_the_networks_own_plan(seed, monkeypatch):
    random = np.random.default_rng(seed)
    nodes = random_nodes(random, count=8, sigma=None)
    network, cases = build(nodes), [*(random_evidence(random, nodes) for _ in range(6)), {}]
    static, replanning, targets = Learner(network), Learner(network), list(network.index)
    expected = static.run_flat(cases, learn=True, targets=targets)
    monkeypatch.setattr(runner.Runner, "_first_costly", lambda self, workspace, job, start, stop: start)
    monkeypatch.setattr(compiler.Compiled, "cost", 0)
    found = replanning.run_flat(cases, learn=True, targets=targets)
    assert found[0] == pytest.approx(expected[0], abs=1e-10) and found[2].keys() == expected[2].keys()
    np.testing.assert_allclose(found[1], expected[1], atol=1e-10)
    np.testing.assert_allclose(replanning.flat_parameters(), static.flat_parameters(), atol=1e-10)


def test_costly_cases_of_munin1_get_plans_of_their_own_whatever_the_batches_and_targets(corpus, monkeypatch):
    network = load(corpus / "networks/bif/munin1.bif.gz")
    cases, saved = list(simulate(network, 40, missing=0.5, seed=0)), []

    def plan_case(compiled, *arguments, **options):
        planned = per_case.plan_case(compiled, *arguments, **options)
        saved.append(planned is not compiled)
        return planned

    monkeypatch.setattr(runner, "plan_case", plan_case)
    batched, singly, static = Learner(network), Learner(network), Learner(network)
    batched.run(cases)
    assert any(saved) and len(saved) < len(cases) / 2
    for case in cases:
        singly.run([case], targets=[network.nodes[0].name, network.nodes[-1].name])
    assert bits(singly.network) == bits(batched.network)
    monkeypatch.setattr(runner, "LEAST_COSTLY", math.inf)
    static.run(cases)
    np.testing.assert_allclose(batched.flat_parameters(), static.flat_parameters(), atol=1e-10)


def test_models_of_one_structure_share_a_plan():
    first, second = (build([root("a", p), noisy_or("x", {"a": p}, p)], name=str(p)) for p in (0.1, 0.2))
    assert compiler.compile_network(first, 2**32).plan is compiler.compile_network(second, 2**32).plan
