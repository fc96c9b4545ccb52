"""Writing networks for other tools."""

import numpy as np
import pyagrum
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beliefstream import BeliefstreamError, BeliefstreamWarning, Learner, load, simulate
from beliefstream.io.networks.formats import network_writer, read_network, write_network
from beliefstream.io.networks.markup import parse_xml
from tests.support import CLINIC
from tests.support.enumeration import Enumeration
from tests.support.formats import WARD, by_name, posteriors, quietly, saved
from tests.support.networks import build, noisy_or, random_nodes, root, with_prior

pytestmark = pytest.mark.filterwarnings("ignore::beliefstream.BeliefstreamWarning")

AWKWARD = ["a, b", "a b", "a_b", "(x]", "{y}", " z ", "<5", ">=7.5", "1", "1.0", "1e5", "None", "table", "node", "é"]
AWKWARD += ['"q"', "a\\", "50%", "//", "a\nb", "<&>", "t [0]", "\x01"]
names = st.sampled_from(AWKWARD) | st.text(st.characters(codec="utf-8"), min_size=1, max_size=4)


@st.composite
def documents(draw):
    """Tables and gates in any order under any names, and a node with no arcs."""
    nodes = random_nodes(np.random.default_rng(draw(st.integers(0, 10**6))), count=4, sigma=None)
    nodes.append(root("alone", {"s1": draw(st.sampled_from([0, 1, 1e-9, 0.5]))}, ["s0", "s1"]))
    keys = ["alone", "n0", "n1", "n2", "n3", "s0", "s1", "s2", "s3"]
    new = dict(zip(keys, draw(st.lists(names, min_size=9, max_size=9, unique=True)), strict=True))

    def renamed(value):
        if isinstance(value, dict):
            return {new.get(key, key): renamed(item) for key, item in value.items()}
        return [renamed(item) for item in value] if isinstance(value, list) else new.get(value, value)

    return renamed(nodes)


def experience(node):
    spread = (node.mean * (1 - node.mean) * (node.sigma > 0)).sum(axis=1)
    return spread / np.maximum((node.sigma**2).sum(axis=1), 1e-300)


@pytest.mark.parametrize("suffix", ["xdsl", "pgmx", "net", "bif", "dsc", "yaml", "json"])
@given(documents(), names, st.floats(0.5, 1e6))
def test_each_written_format_round_trips(tmp_path_factory, suffix, nodes, name, ess):
    network = build(nodes, name=name, ess=ess)
    write_network(network, path := tmp_path_factory.getbasetemp() / f"trip.{suffix}")
    again = read_network(path)
    assert (again.name, again.states) == (name, network.states)
    for node in network.nodes:
        assert again[node.name].parents == node.parents
        if node.gate and suffix in ("net", "bif", "dsc"):
            table = Enumeration(nodes).tables[node.name]
            assert again[node.name].mean.ravel() == pytest.approx(table.ravel(), abs=1e-12)
            continue
        assert again[node.name].gate == node.gate
        assert again[node.name].mean == pytest.approx(node.mean, abs=1e-12)
        if suffix not in ("xdsl", "bif", "dsc"):
            assert experience(again[node.name]) == pytest.approx(experience(node))


@given(documents())
def test_uai_keeps_the_tables_by_position(tmp_path_factory, nodes):
    write_network(network := build(nodes), path := tmp_path_factory.getbasetemp() / "trip.uai")
    for node, again in zip(network.nodes, read_network(path).nodes, strict=True):
        assert again.parents == tuple(f"var_{network.index[parent]}" for parent in node.parents)
        assert again.mean.ravel() == pytest.approx(Enumeration(nodes).tables[node.name].ravel(), abs=1e-12)


@pytest.mark.parametrize("suffix", ["bif", "net"])
@given(documents(), names)
def test_pyagrum_reads_an_export_and_gives_the_same_posteriors(tmp_path_factory, suffix, nodes, name):
    network = build(nodes, name=name)
    write_network(network, path := tmp_path_factory.getbasetemp() / f"peer.{suffix}")
    case = next(simulate(network, 1, missing=0.6, seed=1))
    engine = pyagrum.LazyPropagation(peer := pyagrum.loadBN(str(path)))
    # By position, as some names had to change.
    engine.setEvidence({network.index[node]: network[node].states.index(state) for node, state in case.items()})
    assert peer.size() == len(nodes)
    for node, posterior in Learner(network).predict_one(case).items():
        assert engine.posterior(network.index[node]).tolist() == pytest.approx(list(posterior.values()), abs=1e-6)


def test_a_learned_model_goes_on_from_hugins_experience(tmp_path):
    learner = Learner(with_prior(build([root("x", {"b": 0.3, "c": 0.2}, "abc")]), lambda node: node.mean, 10))
    learner.learn_many([{"x": "b"}] * 32)
    learner.save(tmp_path / "out.net")
    assert float((tmp_path / "out.net").read_text().split("experience = ")[1].split(";")[0]) == pytest.approx(42)


@given(documents())
def test_an_xdsl_means_the_same_without_our_notes_and_suits_genie(tmp_path_factory, nodes):
    network = build(nodes)
    text = network_writer("a.xdsl")(network)
    seen = set()
    for element in parse_xml(text).one("nodes").children:
        assert seen >= set(element.words("parents"))
        seen.add(element.attribute("id"))
    plain = read_network(saved(tmp_path_factory.getbasetemp() / "plain.xdsl", text.replace('id="beliefstream"', "")))
    for gate in (node for node in plain.nodes if node.gate):
        idle = {
            cause for row, given in enumerate(plain.conditions(gate)) if not gate.has_effect(row) for cause in given
        }
        assert idle == set(gate.parents)
    theirs = np.array(list(posteriors(plain, {}).values()))
    assert all(np.isclose(theirs, p, rtol=0, atol=1e-12).any() for p in posteriors(network, {}).values())


def test_a_name_changed_in_the_other_tool_stays_changed(tmp_path):
    text = network_writer("a.bif")(build([root("x", 0.1, ["<5", "12+"])]))
    assert read_network(saved(tmp_path / "a.bif", text.replace("{ lt_5,", "{ small,")))["x"].states == ("small", "12+")


@pytest.mark.parametrize(
    ("source", "suffix", "messages"),
    [
        (WARD, "xdsl", ["cannot hold σ", "leaves out 'intervals'"]),
        (WARD, "pgmx", ["leaves out 'intervals'"]),
        (WARD, "net", ["leaves out 'intervals'", "node 'fever': .net has no gates"]),
        (WARD, "bif", ["cannot hold σ", "leaves out 'intervals'", "node 'fever': BIF has no gates"]),
        (WARD, "uai", ["cannot hold σ", "leaves out 'intervals'", "UAI has no gates", "UAI holds no names"]),
        (CLINIC, "pgmx", ["node 'fever': .pgmx holds one count for each row"]),
    ],
)
def test_what_a_format_cannot_hold_is_warned_of(tmp_path, source, suffix, messages):
    with pytest.warns(BeliefstreamWarning) as caught:
        write_network(load(source), tmp_path / f"out.{suffix}")
    assert all(message in str(it.message) for message, it in zip(messages, caught, strict=True))


def test_a_large_gate_stays_a_gate_or_is_refused_before_any_work(tmp_path):
    network = build([*(root(f"u{i}", 0.1) for i in range(60)), noisy_or("x", {f"u{i}": 0.5 for i in range(60)}, 0.1)])
    for suffix in ("xdsl", "pgmx"):
        quietly(write_network, network, tmp_path / f"big.{suffix}")
        assert by_name(load(tmp_path / f"big.{suffix}")) == pytest.approx(by_name(network))
    with pytest.raises(BeliefstreamError, match=r"node 'x': \.net has no gates"):
        network_writer("big.net", like=network)
    with pytest.raises(BeliefstreamError, match=r"\.dne files cannot be written"):
        network_writer("big.dne")
