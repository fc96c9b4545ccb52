"""Joints, explanations and interventions, against enumeration."""

import functools
import itertools
import math
import operator

import numpy as np
import pyagrum
import pytest

from beliefstream import BeliefstreamError, CaseError, ImpossibleCaseError, Learner, MemoryLimitError, load, simulate
from beliefstream.inference.questions import planning, search
from beliefstream.integrations.pyagrum import to_pyagrum
from tests.support import CLINIC
from tests.support.enumeration import Enumeration
from tests.support.networks import bits, build, child, noisy_or, random_evidence, random_nodes, root


@pytest.fixture(params=["exact bounds", "loose bounds", "loosest bounds"])
def bounds(request, monkeypatch):
    """Networks small enough to enumerate would all get exact bounds, and leave the search untried."""
    if request.param != "exact bounds":

        def relaxed(product, base, asked, width):
            order = list(planning._postponed(product, base.order, asked, 6 * (request.param == "loose bounds")))
            return planning._plan_walk(
                product.sizes, planning.eliminate_in_order(product.sizes, product.scopes, order), asked
            )

        monkeypatch.setattr(search, "plan", relaxed)


def enumerated(nodes, case, names):
    truth = Enumeration(nodes)
    table = np.einsum(truth.joint(case), list(truth.axis.values()), [truth.axis[name] for name in names])
    combinations = itertools.product(*(truth.nodes[name]["states"] for name in names))
    return dict(zip(combinations, table.ravel() / (table.sum() or math.nan), strict=True)), table.sum()


def assert_best(found, truth, k):
    assert [p for _, p in found] == pytest.approx(sorted(filter(None, truth.values()), reverse=True)[:k], rel=1e-9)
    assert [p for _, p in found] == pytest.approx([truth[tuple(states.values())] for states, _ in found], rel=1e-9)
    assert len({tuple(states.values()) for states, _ in found}) == len(found)


@pytest.mark.parametrize("seed", range(40))
def test_all_three_equal_enumeration_on_loopy_networks_with_gates_and_soft_findings(seed, bounds):
    random = np.random.default_rng(seed)
    nodes = random_nodes(random, 7)
    learner, case, names = Learner(build(nodes)), random_evidence(random, nodes), [it["name"] for it in nodes]
    chosen = [names[at] for at in random.permutation(7)[: random.integers(1, 6)]]
    do = {it["name"]: it["states"][-1] for it in nodes[: seed % 3]}
    case = {name: finding for name, finding in case.items() if name not in do}
    cut = [
        root(it["name"], dict.fromkeys(it["states"][:-1], 0), it["states"]) if it["name"] in do else it for it in nodes
    ]
    truth, probability = enumerated(cut, case, chosen)
    if not probability:
        for ask in (learner.joint, learner.most_probable, learner.query):
            with pytest.raises(ImpossibleCaseError):
                ask(case, chosen, do=do)
        return
    joint = learner.joint(case, chosen, do=do)
    assert list(joint) == list(truth) and joint == pytest.approx(truth, rel=1e-9)
    for k in (1, 5):
        assert_best(learner.most_probable(case, chosen, k, do=do), truth, k)
    assert_best(learner.most_probable(case, k=4, do=do), enumerated(cut, case, names)[0], 4)
    log_likelihood, posteriors = learner.query(case, do=do)
    assert log_likelihood == pytest.approx(math.log(probability))
    for name in names:
        assert posteriors[name] == pytest.approx(Enumeration(cut).posterior(name, case))


def test_helper_variables_are_summed_out(bounds):
    """No one way for the alarm to sound is as likely as silence, but all of them together are."""
    nodes = [root("a", 1), root("b", 1), root("c", 1), noisy_or("alarm", dict.fromkeys("abc", 0.3))]
    ((states, p),) = Learner(build(nodes)).most_probable({})
    assert states["alarm"] == "yes" and p == pytest.approx(1 - 0.7**3)


@pytest.mark.parametrize(("low", "high"), [(0.01, 0.1), (0.05, 0.05), (0.2, 0.45)])
def test_the_best_five_among_forty_causes_need_no_table(low, high):
    random = np.random.default_rng(0)
    priors, strengths = random.uniform(low, high, 40), random.uniform(0.05, 0.9, 40)
    names = [f"c{index}" for index in range(40)]
    nodes = [
        *map(root, names, priors.tolist()),
        noisy_or("alarm", dict(zip(names, strengths.tolist(), strict=True)), 0.01),
    ]
    found = Learner(build(nodes), memory_limit=2**24).most_probable({"alarm": "yes"}, names, 5)

    odds, scale = priors / (1 - priors), np.prod(1 - priors) / (1 - 0.99 * np.prod(1 - priors * strengths))
    few = (list(it) for count in range(4) for it in itertools.combinations(range(40), count))
    truth = {tuple(it): scale * odds[it].prod() * (1 - 0.99 * np.prod(1 - strengths[it])) for it in few}
    best = sorted(truth, key=truth.get, reverse=True)[:5]
    assert scale * np.sort(odds)[-4:].prod() < truth[best[-1]], "four faults or more could be among the best"
    assert [tuple(at for at, name in enumerate(names) if states[name] == "yes") for states, _ in found] == best
    assert [p for _, p in found] == pytest.approx([truth[it] for it in best])


@pytest.mark.parametrize("name", ["alarm", "hepar2"])
def test_the_best_explanation_of_all_nodes_equals_max_product_on_pyagrums_tensors(corpus, name):
    network = load(corpus / f"networks/bif/{name}.bif.gz")
    learner, net = Learner(network), to_pyagrum(network)
    case = {node: state for node, state in next(iter(simulate(network, 1, missing=0.7, seed=1))).items() if state}
    tensors = [net.cpt(node) for node in network.index]
    tensors += [pyagrum.Tensor.deterministicTensor(net.variable(node), state) for node, state in case.items()]
    for number in pyagrum.JunctionTreeGenerator().eliminationOrder(net):
        node = net.variable(number).name()
        product = functools.reduce(operator.mul, [it for it in tensors if node in it.names])
        tensors = [it for it in tensors if node not in it.names] + [product.maxOut([node])]
    found, log_likelihood = learner.most_probable(case, k=3), learner.query(case).log_likelihood
    assert math.log(found[0][1]) + log_likelihood == pytest.approx(sum(math.log(it.max()) for it in tensors))
    for states, p in found:
        assert math.log(p) + log_likelihood == pytest.approx(learner.query(states).log_likelihood)


def test_ties_and_a_case_too_unlikely_for_a_double_are_no_trouble():
    coins, signs = (
        [root(f"coin{it}", 0.5) for it in range(60)],
        [child(f"s{it}", "coin0", 1e-9, 1e-9) for it in range(50)],
    )
    found = Learner(build(coins + signs)).most_probable({it["name"]: "yes" for it in signs}, k=3)
    assert [p * 2**60 for _, p in found] == pytest.approx([1] * 3)


def test_setting_a_node_differs_from_seeing_it_and_leaves_the_learner_as_it_was():
    learner = Learner(CLINIC, trust="learned", window=100)
    learner.learn_many(simulate(load(CLINIC), 100, seed=1))
    before, prior = bits(learner.network), learner.predict_one({})["flu"]
    assert learner.query({}, do={"fever": "high"}).posteriors["flu"] == pytest.approx(prior)
    assert learner.predict_one({"fever": "high"})["flu"]["present"] > 3 * prior["present"]
    seen = learner.predict_one({"flu": "present"})["test"]
    assert learner.query({}, do={"flu": "present"}).posteriors["test"] == pytest.approx(seen, rel=1e-14, abs=0)
    assert bits(learner.network) == before


@pytest.mark.parametrize("partial", [False, True])
def test_blanks_mean_what_they_mean_in_a_query(partial):
    nodes = [root("flu", 0.3), child("cough", "flu", 0.1, 0.8), child("rash", "flu", 0.2, 0.6)]
    recorded = [{"given": {"rash": state}, "p": {"recorded": p}} for state, p in (("no", 0.1), ("yes", 0.9))]
    learner = Learner(
        build(
            [nodes[0], nodes[1] | {"blank": {"state": "no"}}, nodes[2] | {"blank": "informative", "recorded": recorded}]
        )
    )
    cough, rash = ({}, {}) if partial else ({"cough": "no"}, {"rash": {"no": 0.9, "yes": 0.1}})
    assert learner.joint({}, ["flu"], partial=partial) == pytest.approx(enumerated(nodes, cough | rash, ["flu"])[0])
    # The blank of a node that is asked about, or set, says nothing.
    assert learner.joint({}, ["cough"], partial=partial) == pytest.approx(enumerated(nodes, rash, ["cough"])[0])
    done = learner.query({}, do={"cough": "yes"}, partial=partial).posteriors
    assert done["flu"] == pytest.approx(Enumeration(nodes).posterior("flu", rash)) and list(done) == [
        "flu",
        "cough",
        "rash",
    ]
    assert_best(learner.most_probable({}, k=8, partial=partial), enumerated(nodes, cough | rash, list(done))[0], 8)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda it: it.joint({}, ["flue"]), "Did you mean 'flu'"),
        (lambda it: it.joint({}, []), "Name at least one"),
        (lambda it: it.joint({}, ["flu", "flu"]), "each only once"),
        (lambda it: it.joint({"fever": "tepid"}, ["flu"]), "no state 'tepid'"),
        (lambda it: it.most_probable({}, k=0), "from 1 to 1,000"),
        (lambda it: it.most_probable({}, k=2.5), "k is 2.5"),
        (lambda it: it.most_probable({}, 3), "Give a list of names"),
        (lambda it: it.query({}, do={"flue": "absent"}), "unknown node 'flue' to set"),
        (lambda it: it.query({}, ["flue"], do={"flu": "absent"}), "unknown target node 'flue'"),
        (lambda it: it.query({}, do={"flu": None}), "Give one state"),
        (lambda it: it.query({}, do={"flu": ["absent", "present"]}), "Give one state"),
        (lambda it: it.query({}, do=["flu"]), "Give a map"),
        (lambda it: it.query({"flu": "present"}, do={"flu": "absent"}), "seen after the intervention"),
    ],
)
def test_a_bad_question_is_refused(ask, message):
    with pytest.raises(BeliefstreamError, match=message):
        ask(Learner(CLINIC))


def test_a_question_past_a_limit_is_refused(monkeypatch):
    names = [f"c{index}" for index in range(40)]
    network = build([*(root(name, 0.5) for name in names), noisy_or("alarm", dict.fromkeys(names, 0.5))])
    with pytest.raises(BeliefstreamError, match="over 100,000 combinations"):
        Learner(network).joint({}, names)
    with pytest.raises(MemoryLimitError, match="past the limit of 1 MiB, around the nodes 'c"):
        Learner(network, memory_limit=2**20).joint({"alarm": "yes"}, names[:16])
    # Millions of combinations are all but tied here.
    monkeypatch.setattr(search, "MOST_WORK", 3_000_000)
    with pytest.raises(CaseError, match="limit of work") as caught:
        Learner(network).most_probable({"alarm": "yes"}, names, 5)
    assert caught.value.code == "too_costly"
