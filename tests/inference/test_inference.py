import gzip
import math

import numpy as np
import pyagrum
import pytest

from beliefstream import ImpossibleCaseError, Learner, MemoryLimitError, load, simulate
from beliefstream.inference.compiler import compile_network
from tests.support.enumeration import Enumeration
from tests.support.networks import build, child, noisy_or, random_evidence, random_nodes, root


def products(nodes):
    return compile_network(build(nodes), 2**32).products


@pytest.mark.parametrize("seed", range(40))
def test_posteriors_equal_enumeration_on_loopy_networks_with_gates(seed):
    random = np.random.default_rng(seed)
    nodes = random_nodes(random, count=9, most_parents=4)
    learner, oracle = Learner(build(nodes)), Enumeration(nodes)
    for _ in range(3):
        evidence = random_evidence(random, nodes)
        if oracle.probability(evidence) < 1e-14:
            with pytest.raises(ImpossibleCaseError):
                learner.query(evidence)
            continue
        prediction = learner.query(evidence)
        assert prediction.log_likelihood == pytest.approx(math.log(oracle.probability(evidence)), abs=1e-10)
        for name in list(oracle.nodes)[:4]:
            assert prediction.posteriors[name] == pytest.approx(oracle.posterior(name, evidence), abs=1e-12)


@pytest.mark.parametrize("name", ["alarm", "hepar2", "win95pts", "insurance", "hailfinder", "pigs"])
def test_posteriors_equal_pyagrum(corpus, tmp_path, name):
    path = corpus / "networks" / "bif" / f"{name}.bif.gz"
    (tmp_path / "net.bif").write_bytes(gzip.decompress(path.read_bytes()))
    peer = pyagrum.LazyPropagation(pyagrum.loadBN(str(tmp_path / "net.bif")))
    network = load(path)
    learner, random = Learner(network), np.random.default_rng(0)
    for missing in (0.3, 0.6, 0.9):
        for evidence in simulate(network, 5, missing=missing, seed=1):
            soft = next(node for node in network.nodes if node.name not in evidence)
            weights = (0.1 + random.random(len(soft.states))).tolist()
            peer.setEvidence(evidence | {soft.name: weights})
            posteriors = learner.predict_one(evidence | {soft.name: dict(zip(soft.states, weights, strict=True))})
            for node, posterior in posteriors.items():
                assert list(posterior.values()) == pytest.approx(peer.posterior(node).tolist(), abs=1e-6)


def test_a_thousand_rare_findings_get_the_right_log_likelihood():
    learner = Learner(build([root("d", 0.3), *(child(f"f{i}", "d", 1e-6, 1.002e-6) for i in range(1000))]))
    healthy, ill = math.log(0.7) + 1000 * math.log(1e-6), math.log(0.3) + 1000 * math.log(1.002e-6)
    prediction = learner.query({f"f{i}": "yes" for i in range(1000)})
    assert prediction.log_likelihood == pytest.approx(np.logaddexp(healthy, ill), abs=1e-9)
    assert prediction.posteriors["d"]["yes"] == pytest.approx(1 / (1 + math.exp(healthy - ill)), abs=1e-10)


def test_strong_findings_that_pull_in_opposite_directions_cancel():
    pro = [child(f"p{i}", "d", 1e-5, 0.5) for i in range(300)]
    con = [child(f"c{i}", "d", 0.5, 1e-5) for i in range(300)]
    prediction = Learner(build([root("d", 0.3), *pro, *con])).query({it["name"]: "yes" for it in pro + con})
    assert prediction.posteriors["d"]["yes"] == pytest.approx(0.3, abs=1e-12)
    assert prediction.log_likelihood == pytest.approx(300 * math.log(0.5e-5), abs=1e-9)


def test_a_state_that_underflowed_survives_when_the_other_is_ruled_out():
    pro = [child(f"p{i}", "d", 1e-5, 0.5) for i in range(300)]
    evidence = {it["name"]: "yes" for it in pro} | {"veto": "yes"}
    prediction = Learner(build([root("d", 0.3), *pro, child("veto", "d", 0.5, 0)])).query(evidence)
    assert prediction.log_likelihood == pytest.approx(math.log(0.7 * 0.5) + 300 * math.log(1e-5), abs=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_a_case_too_improbable_for_doubles_is_learned_the_same(seed):
    random = np.random.default_rng(seed)
    nodes = random_nodes(random, count=9, most_parents=4)
    rare = [root(f"r{i}", {"yes": {"mean": 1e-90, "sigma": 0}}) for i in range(9)]
    plain, wide = Learner(build(nodes + rare)), Learner(build(nodes + rare))
    for evidence in simulate(build(nodes), 5, missing=0.6, seed=seed):
        difference = wide.learn_one(evidence | {it["name"]: "yes" for it in rare}) - plain.learn_one(evidence)
        assert difference == pytest.approx(9 * math.log(1e-90), abs=1e-9)
    np.testing.assert_allclose(wide.network.flat_parameters(), plain.network.flat_parameters(), rtol=1e-12)


def test_a_rare_effect_of_a_gate_keeps_its_digits():
    causes = [root(f"u{i}", 1e-12) for i in range(5)]
    learner = Learner(build([*causes, noisy_or("x", {it["name"]: 1e-8 for it in causes})]))
    assert learner.query({"x": "yes"}).log_likelihood == pytest.approx(math.log(5e-20), abs=1e-12)


def test_a_gate_with_a_thousand_causes_learns_by_eq_46():
    strength = {"mean": 0.3, "sigma": 0.01}
    causes = [root(f"u{i}", {"yes": {"mean": 0.002, "sigma": 0}}) for i in range(1000)]
    learner = Learner(build([*causes, noisy_or("x", {it["name"]: strength for it in causes})]), "gaussian")
    silent = 1 - 0.002 * 0.3
    assert learner.learn_one({"x": "yes"}) == pytest.approx(math.log(1 - silent**1000), abs=1e-12)
    delta = 0.01**2 * 0.002 * silent**999 / (1 - silent**1000)
    np.testing.assert_allclose(learner.network["x"].mean[1:-1:2, 1] - 0.3, delta, rtol=1e-8)


@pytest.mark.parametrize("gates", [1, 2, 6])
def test_work_is_linear_in_the_causes_even_when_gates_share_them_in_any_order(gates):
    def work(count):
        random = np.random.default_rng(0)
        causes = [child(f"u{i}", "common", 0.01, 0.1) for i in range(count)]
        effects = [noisy_or(f"x{g}", {f"u{i}": 0.5 for i in random.permutation(count)}, 0.01) for g in range(gates)]
        return products([root("common", 0.5), *causes, *effects])

    assert work(300) < 11.5 * work(30)


def test_a_network_past_the_memory_limit_is_refused_with_its_size_and_nodes():
    roots = [root(f"r{i}", 0.5) for i in range(16)]
    pairs = [noisy_or(f"x{i}-{j}", {f"r{i}": 0.5, f"r{j}": 0.5}) for i in range(16) for j in range(i)]
    network = build([root("innocent", 0.5), *roots, *pairs])
    with pytest.raises(MemoryLimitError, match=r"needs [\d.]+ MiB .* limit of 1 MiB.*'r3'.*--memory-limit") as caught:
        Learner(network, memory_limit=2**20)
    assert "innocent" not in str(caught.value)
    assert Learner(network).predict_one({})["x1-0"]["yes"] == pytest.approx(1 - 0.75**2)


def test_a_hopeless_network_is_refused_without_allocating():
    side = 45
    grid = [
        noisy_or(f"{i},{j}", {f"{a},{b}": 0.5 for a, b in ((i - 1, j), (i, j - 1)) if min(a, b) >= 0}, 0.1)
        for i in range(side)
        for j in range(side)
    ]
    with pytest.raises(MemoryLimitError, match="past the limit of 4 GiB"):
        Learner(build(grid))


def test_a_node_with_one_state_and_a_node_with_no_arcs_take_part():
    constant = {"name": "always", "states": ["on"], "rows": [{"p": {}}]}
    lamp = {
        "name": "lamp",
        "states": ["no", "yes"],
        "parents": ["always"],
        "rows": [{"given": {"always": "on"}, "p": {"yes": 0.2}}],
    }
    prediction = Learner(build([constant, lamp, root("alone", 0.4)])).query({"lamp": "yes"})
    assert prediction.log_likelihood == pytest.approx(math.log(0.2))
    assert prediction.posteriors["always"] == {"on": 1.0}
    assert prediction.posteriors["alone"]["yes"] == pytest.approx(0.4)
