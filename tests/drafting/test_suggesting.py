"""`suggest`, on simulated cases."""

import json
import math
from collections import Counter

import numpy as np
import pandas
import pandas as pd
import pytest

from beliefstream import BeliefstreamError, CaseError, Learner, load, simulate
from beliefstream.drafting.arcs import with_arc
from beliefstream.drafting.starter import draft
from beliefstream.drafting.suggesting import suggest
from beliefstream.inference.compiler import compile_network
from beliefstream.io.networks.formats import write_network
from beliefstream.io.networks.native import to_document
from tests.drafting.test_starting import invoke, printed
from tests.support.formats import saved
from tests.support.networks import bits, build, child, noisy_or, random_nodes, root

TRUTH = build([root("a", 0.4), child("b", "a", 0.1, 0.7), root("c", 0.5)])
APART = [root("a", 0.4), root("b", 0.3), root("c", 0.5)]
CASES = list(simulate(TRUTH, 1000, seed=0))


def joined(found):
    return [{arc.parent, arc.child} for arc in found.arcs]


def log_evidence(counts, rate):
    """Of yeses and noes, under the Beta prior of that mean that is worth 10 cases."""

    def log_beta(a, b):
        return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)

    return log_beta(10 * rate + counts["yes"], 10 - 10 * rate + counts["no"]) - log_beta(10 * rate, 10 - 10 * rate)


def test_the_gain_on_complete_cases_is_the_log_of_the_bayes_factor_and_the_example_is_counted():
    (arc,) = suggest(build([APART[0] | {"frozen": True}, *APART[1:]]), CASES, rule="dirichlet").arcs
    by_a = {state: Counter(case["b"] for case in CASES if case["a"] == state) for state in ("no", "yes")}
    expected = sum(log_evidence(it, 0.3) for it in by_a.values()) - log_evidence(by_a["no"] + by_a["yes"], 0.3)
    assert (arc.parent, arc.child, arc.gain) == ("a", "b", pytest.approx(expected))
    no, yes = ((it["yes"] + 3) / (it.total() + 10) for it in by_a.values())
    assert arc.example == f"b is yes in {yes:.0%} of cases with a=yes, and in {no:.0%} of cases with a=no"


@pytest.mark.parametrize("seed", range(4))
def test_a_whole_network_gets_nothing(seed):
    network = build(random_nodes(np.random.default_rng(seed), sigma=None))
    found = suggest(network, simulate(network, 1500, missing=0.3, seed=seed))
    assert found.arcs == [] and found.network is network


@pytest.mark.parametrize("seed", range(4))
def test_a_tables_new_parent_changes_no_probability_and_no_sigma(seed):
    nodes = [*random_nodes(np.random.default_rng(seed)), child("last", "new", 0.2, 0.6)]
    network = build([*nodes, root("new", 0.3), root("extra", {"q": 0.2, "r": 0.3}, "pqr")])
    for name in (node["name"] for node in nodes if not node.get("gate")):
        wider = with_arc(network, "extra", name)
        rows = dict(zip((str(it) for it in network.conditions(network[name])), network[name].sigma, strict=True))
        for given, sigma in zip(wider.conditions(wider[name]), wider[name].sigma, strict=True):
            del given["extra"]
            assert (sigma == rows[str(given)]).all()
        cases = list(simulate(network, 20, missing=0.3, seed=seed))
        before, after = ([it[0] for it in Learner(net).run(cases, learn=False)] for net in (network, wider))
        assert after == pytest.approx(before)


@pytest.mark.parametrize("state", ["no", "yes"])
def test_a_gate_gets_a_cause_in_whichever_state_acts(state):
    gate = noisy_or("x", {"a": 0.7}, leak=0.05)
    whole = gate | {"parents": ["a", "c"], "rows": [*gate["rows"], {"given": {"c": state}, "p": {"yes": 0.5}}]}
    found = suggest(prior := build([*APART, gate]), simulate(build([*APART, whole]), 2000, missing=0.2, seed=1))
    ((parent, name, _, example, is_cause),) = found.arcs
    assert (parent, name, is_cause) == ("c", "x", True)
    assert example.startswith(f"c={state} alone takes x out of no in ") and 42 <= int(example.split("%")[0][-2:]) <= 58
    assert (found.network["x"].mean[[0, 1, -1]] == prior["x"].mean).all()


def test_a_hidden_node_can_be_the_parent():
    signs = [root("h", 0.4), *(child(name, "h", 0.1, 0.85) for name in "uvw")]
    cases = simulate(build([*signs, child("x", "h", 0.2, 0.7)]), 2000, hide=["h"], seed=0)
    assert joined(suggest(build([*signs, root("x", 0.4)]), cases)) == [{"h", "x"}]


def test_no_cycle_is_made_where_the_only_node_that_can_learn_is_above():
    nodes = [root("a", 0.4), child("c", "a", 0.5, 0.5) | {"frozen": True}, child("b", "c", 0.3, 0.3) | {"frozen": True}]
    assert suggest(build(nodes), CASES).arcs == []


def test_an_arc_past_the_memory_limit_is_named_and_not_added():
    network = build(APART)
    found = suggest(network, CASES, memory_limit=compile_network(network, 2**30).memory)
    assert found.arcs == [] and {("a", "b"), ("b", "a")} <= set(found.too_large)


def test_weights_equal_repeats_and_a_light_log_shows_nothing():
    network, few = build(APART), CASES[:150]
    weighted = suggest(network, pandas.DataFrame(few).assign(NumCases=3))
    assert weighted.arcs == suggest(network, [case for case in few for _ in range(3)]).arcs != []
    assert suggest(network, pandas.DataFrame(CASES).assign(NumCases=0.01)).arcs == []


def test_blanks_are_read_unless_the_cases_are_partial():
    ticked = [{name: state for name, state in case.items() if state == "yes"} for case in CASES]
    network = build([node | {"blank": {"state": "no"}} for node in APART])
    assert suggest(network, ticked).arcs == suggest(build(APART), CASES).arcs != []
    assert suggest(network, ticked, partial=True, least_gain=50).arcs == []


def test_a_leaf_that_becomes_a_parent_keeps_its_informative_blank():
    wider = with_arc(build(APART, blank="informative"), "a", "b")
    assert len(build(**to_document(wider)).recorders) == 3


def test_a_sample_bounds_the_cases_tried_and_a_frame_will_do():
    found = suggest(build(APART), pd.DataFrame(CASES), sample=300)
    assert (found.cases, joined(found)) == (300, [{"a", "b"}])


def test_bad_input_is_refused():
    with pytest.raises(CaseError, match="index 1: node 'a' has no state"):
        suggest(build(APART), [{"a": "yes"}, {"a": "maybe"}])
    with pytest.raises(BeliefstreamError, match="no case"):
        suggest(build(APART), [])
    with pytest.raises(BeliefstreamError, match="above 0"):
        suggest(build(APART), CASES, least_gain=math.nan)


def test_the_command_reads_a_log_as_replay_does_and_writes_only_when_asked(tmp_path):
    write_network(build(APART), net := tmp_path / "net.yaml")
    events = [{"id": number, "evidence": case} for number, case in enumerate(CASES)]
    events += [events[0], {"evidence": {"a": "maybe"}}, {"evidence": CASES[0], "learn": False}]
    log, before = saved(tmp_path / "log.jsonl", "\n".join(map(json.dumps, events))), net.read_bytes()
    expected, text = suggest(net, CASES), invoke("suggest", net, log).stdout
    assert expected.arcs[0].example in text and "not evidence of cause" in text
    assert net.read_bytes() == before and sorted(tmp_path.iterdir()) == [log, net]
    report = printed("suggest", net, log, "--out", out := tmp_path / "wider.yaml")
    assert (report["cases"], report["arcs"]) == (1000, [expected.arcs[0]._asdict()])
    assert bits(load(out)) == bits(expected.network)
    for refused in (["--out", log], ["--out", "-"], ["--least-gain", "0"]):
        assert invoke("suggest", net, log, *refused).exit_code == 2


def test_init_adds_arcs_among_the_findings_when_asked(tmp_path):
    log = saved(tmp_path / "log.csv", pd.DataFrame(CASES).to_csv(index=False))
    (arc,) = printed("init", log, "--target", "c", "--arcs", 3, "--out", net := tmp_path / "net.yaml")["arcs"]
    assert {arc["parent"], arc["child"]} == {"a", "b"} and load(net)[arc["child"]].parents == ("c", arc["parent"])
    assert bits(load(net)) == bits(draft(CASES, "c", arcs=3))
    assert draft(CASES, "c")[arc["child"]].parents == ("c",)
