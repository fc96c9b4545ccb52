"""π and λ messages against the compiled engine, enumeration and the paper's equations as printed."""

import ast
import math

import numpy as np
import pytest

from beliefstream import BeliefstreamError, CaseError, ImpossibleCaseError, Learner, load, simulate
from beliefstream.diagnosis.findings import likelihoods
from beliefstream.diagnosis.tracing import trace
from beliefstream.inference.pearl.cutset import CutsetTooLargeError
from beliefstream.inference.pearl.propagation import Propagation
from beliefstream.inference.pearl.working import workings
from tests.support import PUMP, ROOT
from tests.support.enumeration import Enumeration
from tests.support.networks import build, child, noisy_or, random_evidence, random_nodes, root


def work(network, evidence):
    propagation = Propagation(network, likelihoods(network, evidence))
    return propagation, {it.node.name: it for it in workings(propagation)}


def message(working, symbol, source=None, leak=False):
    (found,) = [it for it in working.messages if (it.symbol, it.source, it.leak) == (symbol, source, leak)]
    return found


def gap_to_engine(network, evidence):
    """Check ln P(e), the posteriors, b and Δ, and return the largest gap in a posterior or a Δ."""
    learner = Learner(network, "gaussian")
    expected, flat = learner.query(evidence), learner.slopes([evidence])[0]
    propagation, families = work(network, evidence)
    assert propagation.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-9)
    gaps = []
    for node in network.nodes:
        own, flat = flat[: node.mean.size].reshape(node.mean.shape), flat[node.mean.size :]
        b = np.where(node.sigma > 0, own - own[np.arange(len(own)), node.reference, None], 0)
        np.testing.assert_allclose(families[node.name].gradient, b, rtol=1e-9, atol=1e-9)
        gaps += [*(families[node.name].posterior - list(expected.posteriors[node.name].values()))]
        gaps += [*(families[node.name].delta - node.sigma**2 * b).ravel()]
    assert np.abs(gaps).max() < 1e-9
    return np.abs(gaps).max()


def without_loops(nodes):
    """Drop each link that closes a loop, keeping the rows of the dropped parent's first state in a table."""
    group = {node["name"]: {node["name"]} for node in nodes}
    for node in nodes:
        for parent in list(node["parents"]):
            if parent not in group[node["name"]]:
                joined = group[parent] | group[node["name"]]
                group |= dict.fromkeys(joined, joined)
                continue
            node["parents"].remove(parent)
            kept = (None,) if node["gate"] else ("s0",)
            node["rows"] = [row for row in node["rows"] if row["given"].pop(parent, None) in kept]
    return nodes


def random_case(seed, count, polytree=False):
    random = np.random.default_rng(seed)
    nodes = random_nodes(random, count)
    nodes = without_loops(nodes) if polytree else nodes
    network = build(nodes)
    while True:
        evidence = random_evidence(random, nodes)
        if not isinstance(Learner(network).run([evidence], learn=False)[0], CaseError):
            return nodes, network, evidence


@pytest.mark.parametrize("polytree", [True, False], ids=["polytrees", "loops"])
def test_messages_equal_the_engine_on_random_networks(polytree):
    gaps, conditioned = [], set()
    for seed in range(60):
        _, network, evidence = random_case(seed, 10, polytree)
        gaps.append(gap_to_engine(network, evidence))
        forest = work(network, evidence)[0].forest
        conditioned |= {node.gate for node, on in zip(network.nodes, forest.at_node, strict=True) if on}
    print(f"largest gap {max(gaps):.1e}")
    assert conditioned == (set() if polytree else {None, "max", "min"})


@pytest.mark.parametrize("name", ["alarm", "hepar2"])
def test_messages_equal_the_engine_on_published_networks(corpus, name):
    network = load(corpus / f"networks/bif/{name}.bif.gz")
    shares = (0.3, 0.6, 0.9, 1.0) if name == "alarm" else (0.5,)
    cases = [case for share in shares for case in simulate(network, 3, missing=share, seed=1)]
    print(f"largest gap {max(gap_to_engine(network, case) for case in cases):.1e}")


@pytest.mark.parametrize("seed", range(10))
def test_messages_equal_enumeration_and_the_step_that_the_papers_rule_takes(seed):
    nodes, network, evidence = random_case(seed, 6)
    truth, learner = Enumeration(nodes), Learner(network, "gaussian")
    learner.learn_one(evidence)
    propagation, families = work(network, evidence)
    assert propagation.log_likelihood == pytest.approx(math.log(truth.probability(evidence)))
    for before, after in zip(network.nodes, learner.network.nodes, strict=True):
        family = families[before.name]
        assert family.posterior == pytest.approx(list(truth.posterior(before.name, evidence).values()), abs=1e-12)
        assert family.delta == pytest.approx((after.mean - before.mean) * (before.sigma > 0), abs=1e-14)


def estimates(**means):
    return {state: {"mean": mean, "sigma": 0.04} for state, mean in means.items()}


def test_the_messages_shown_for_a_gate_satisfy_the_equations_as_printed():
    rows = [
        {"given": {"U": "1"}, "p": estimates(low=0.3, high=0.2)},
        {"given": {"U": "2"}, "p": estimates(low=0.3, high=0.5)},
        {"given": {"V": "yes"}, "p": estimates(low=0.5, high=0.1)},
    ]
    gate = {"name": "X", "states": ["none", "low", "high"], "parents": ["U", "V"], "gate": "max", "rows": rows}
    network = build([root("U", {"1": 0.3, "2": 0.2}, "012"), root("V", 0.4), gate])
    family = work(network, {"X": {"none": 0.1, "low": 0.5, "high": 0.9}})[1]["X"]
    assert family.delta[1:3, 1:].ravel() == pytest.approx([396867e-9, 898172e-9, 264578e-9, 598782e-9], abs=1e-9)

    def values(*key):
        return message(family, *key).values[0]

    tails = np.array([[0.5, 0.2, 0], [0.8, 0.5, 0]])
    assert values("Q", "U") == pytest.approx(1 - values("pi", "U")[1:] @ tails)  # eq. 35
    assert values("Q") == pytest.approx(values("Q", "U") * values("Q", "V"))  # eq. 39
    assert values("pi") == pytest.approx(np.diff(values("Q"), prepend=0))  # eq. 38
    r = values("R", "U")
    assert r == pytest.approx(-np.diff(values("lambda"), append=0) * values("Q", "V"))  # eq. 43
    above = np.outer(values("pi", "U")[1:], np.cumsum(r)[:-1])
    below = r.sum() - (network["X"].mean[1:3, 1:] * above).sum()
    assert family.delta[1:3, 1:] == pytest.approx(-(0.04**2) * above / below)  # eq. 45


def test_a_binary_gate_gives_the_worked_value_of_eq_46():
    gate = noisy_or("X", estimates(U=0.7, V=0.4))
    result = trace(build([root("U", 0.6), root("V", 0.3), gate]), {"X": {"no": 0.2, "yes": 0.9}}, nodes=["X"])
    step = result["families"][0]["parameters"][0]
    assert (step["given"], step["equation"]) == ({"U": "yes"}, 46)
    assert step["delta"] == pytest.approx(0.001089622641509, abs=1e-15)


def diamond(name, top):
    sides = [child(f"{name}-left", top, 0.2, 0.7), child(f"{name}-right", top, 0.4, 0.9)]
    return [*sides, noisy_or(name, {it["name"]: 0.6 for it in sides}, leak=0.1)]


def test_a_variable_is_conditioned_on_only_along_its_own_loop():
    """Conditioning the whole of this ladder on its cutset would take 2^60 propagations."""
    network = build([root("d0", 0.3), *(it for k in range(60) for it in diamond(f"d{k + 1}", f"d{k}"))])
    gap_to_engine(network, {"d60": "yes"})
    propagation, families = work(network, {"d60": "yes"})
    assert len({parent for parent, _ in propagation.forest.cut}) == 60
    assert max(len(it.conditioned_on) for family in families.values() for it in family.messages) == 1


def test_a_cause_off_the_loop_is_not_conditioned_and_a_finding_opens_the_loop():
    *sides, _ = diamond("x", "top")
    gate = noisy_or("x", {"x-left": 0.5, "x-right": 0.5, "other": 0.5})
    network = build([root("top", 0.3), root("other", 0.2), *sides, gate])
    family = work(network, {"x": "yes"})[1]["x"]
    conditioned = {cause: bool(message(family, "Q", cause).conditioned_on) for cause in gate["parents"]}
    assert conditioned == {"x-left": True, "x-right": True, "other": False}
    assert not work(network, {"x": "yes", "top": "no"})[0].forest.cut


def test_a_gate_of_many_causes_on_a_loop_is_never_expanded():
    causes = [root(f"c{k}", 0.01) for k in range(200)]
    gate = noisy_or("x", {"x-left": 0.5, "x-right": 0.5} | {it["name"]: 0.3 for it in causes}, leak=0.01)
    gap_to_engine(build([root("top", 0.3), *diamond("x", "top")[:2], *causes, gate]), {"x": "yes"})


def test_a_rare_grade_keeps_its_digits_and_a_long_case_does_not_underflow():
    network = build([root("a", 1e-20), root("b", 3e-20), noisy_or("x", {"a": 0.5, "b": 0.5})])
    assert work(network, {"x": "yes"})[1]["a"].posterior[1] == pytest.approx(0.25, rel=1e-12)
    signs = [child(f"s{k}", "a", *((1e-6, 0.5) if k < 100 else (0.5, 1e-6))) for k in range(200)]
    gap_to_engine(build([root("a", 0.3), *signs]), {it["name"]: "yes" for it in signs})


def test_an_impossible_case_is_refused_with_the_findings_to_blame():
    network = build([root("a", 0.3), root("b", 0.3), noisy_or("x", {"a": 0.5})])
    evidence = {"a": "no", "b": "no", "x": "yes"}
    with pytest.raises(ImpossibleCaseError):
        work(network, evidence)
    with pytest.raises(ImpossibleCaseError, match="findings on 'a', 'x'"):
        trace(network, evidence)


def test_a_cutset_that_is_too_large_is_refused_until_findings_shrink_it():
    causes = {f"c{k}": 0.5 for k in range(40)}
    network = build([*(root(name, 0.1) for name in causes), noisy_or("x", causes), noisy_or("y", causes)])
    with pytest.raises(CutsetTooLargeError, match=r"cutset is too large.* 10,000,000.*conditioned on 'c.*Observe more"):
        trace(network, {"x": "yes"})
    assert trace(network, {"x": "yes"} | dict.fromkeys(list(causes)[5:], "no"))["engine_difference"] < 1e-9


@pytest.mark.parametrize("rule", ["auto", "gaussian", "dirichlet"])
def test_a_trace_says_what_the_rule_does_with_the_case(rule):
    network, evidence = load(PUMP), {"vibration": "high", "flow": ["low", "reduced"]}
    learner = Learner(network, rule)
    learner.learn_one(evidence)
    for family in trace(network, evidence, rule)["families"]:
        node = network[family["node"]]
        moves = (learner.network[node.name].mean - node.mean)[node.sigma > 0]
        assert [it["moved"] for it in family["parameters"]] == moves.tolist()
        if node.name == "overload_trip":
            assert {it["delta"] for it in family["parameters"]} == {0}
    with pytest.raises(BeliefstreamError, match="Did you mean 'flow'"):
        trace(network, evidence, rule, nodes=["flo"])


def test_the_messages_share_no_code_with_the_engine():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "pipeline/beliefstream/inference/pearl").glob("*.py")]
    imported = {it.module for tree in trees for it in ast.walk(tree) if isinstance(it, ast.ImportFrom)}
    parts = {".".join(name.split(".")[1:3]) for name in imported if name.startswith("beliefstream.")}
    assert parts == {"common.errors", "inference.pearl", "network.model"}
