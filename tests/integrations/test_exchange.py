"""To pgmpy and pyAgrum and back. Each library's own inference judges what it was given."""

import warnings

import numpy as np
import pyagrum
import pytest
from pgmpy.factors.discrete import NoisyORCPD, TabularCPD
from pgmpy.inference import VariableElimination
from pgmpy.models import DiscreteBayesianNetwork

from beliefstream import BeliefstreamError, BeliefstreamWarning, Learner, NetworkError, load, simulate
from beliefstream.integrations.pgmpy import from_pgmpy, to_pgmpy
from beliefstream.integrations.pyagrum import from_pyagrum, to_pyagrum
from tests.support import CLINIC, PUMP
from tests.support.networks import bits, build, noisy_or, random_nodes, root

pytestmark = pytest.mark.filterwarnings("ignore::beliefstream.BeliefstreamWarning")


def by_pyagrum(net, case, names):
    inference = pyagrum.LazyPropagation(net)
    inference.setEvidence(case)
    return {name: inference.posterior(name).tolist() for name in names}


def by_pgmpy(net, case, names):
    found = VariableElimination(net).query
    return {name: found([name], case, show_progress=False).values.tolist() for name in names}


def without_note(net):
    if isinstance(net, pyagrum.BayesNet):
        net.setProperty("beliefstream", "")
    else:
        net.graph.clear()
    return net


BOTH = pytest.mark.parametrize(
    ("to", "back", "infer"),
    [(to_pyagrum, from_pyagrum, by_pyagrum), (to_pgmpy, from_pgmpy, by_pgmpy)],
    ids=["pyagrum", "pgmpy"],
)


def assert_same_posteriors(network, net, infer):
    learner = Learner(network)
    for case in simulate(network, 2, missing=0.6, seed=2):
        case = {name: state for name, state in case.items() if state is not None}
        names = [name for name in network.index if name not in case]
        ours = learner.query(case, names).posteriors
        for name, theirs in infer(net, case, names).items():
            assert list(ours[name].values()) == pytest.approx(theirs, abs=1e-9)


@BOTH
@pytest.mark.parametrize("name", ["pump", "alarm", "random"])
def test_a_network_goes_there_and_back_with_the_same_posteriors(request, name, to, back, infer):
    if name == "alarm":
        network = load(request.getfixturevalue("corpus") / "networks/bif/alarm.bif.gz")
    else:
        network = load(PUMP) if name == "pump" else build(random_nodes(np.random.default_rng(3), 8))
    learner = Learner(network)
    learner.learn_many(simulate(network, 50, missing=0.3, seed=1))
    net = to(learner)
    assert_same_posteriors(learner.network, net, infer)
    with warnings.catch_warnings(action="error", category=BeliefstreamWarning):
        assert back(net).to_dict() == learner.network.to_dict()
    assert_same_posteriors(back(without_note(net)), net, infer)


@BOTH
def test_what_the_other_library_cannot_do_is_named(to, back, infer):
    with pytest.warns(BeliefstreamWarning) as caught:
        net = to(network := load(CLINIC, blank="informative"))
    gates, blanks = (str(it.message) for it in caught)
    assert gates.startswith("node 'fever'") and "full tables" in gates and "blanks say nothing" in blanks
    assert back(net).to_dict() == network.to_dict()


def test_a_node_that_was_changed_there_comes_back_changed():
    net = to_pyagrum(CLINIC)
    net.cpt("flu").fillWith([0.5, 0.5])
    net.erase("test")
    with pytest.warns(BeliefstreamWarning, match="node 'flu': changed .* worth 24 cases"):
        flu, fever = (network := from_pyagrum(net, ess=24)).nodes
    assert flu.mean.tolist() == [[0.5, 0.5]] and flu.sigma.max() == pytest.approx(0.1)
    assert fever.gate == "max" and bits(network)[1] == bits(load(CLINIC))[2]
    net.setProperty("beliefstream", "[1]")
    with pytest.warns(BeliefstreamWarning, match="damaged"):
        assert from_pyagrum(net)["fever"].gate is None


def test_a_wide_noisy_or_stays_one_in_pyagrum_and_is_refused_by_pgmpy():
    causes = {f"c{index}": (index + 1) / 50 for index in range(40)}
    network = build([*(root(name, 0.1) for name in causes), noisy_or("alarm", causes, 0.01)])
    with warnings.catch_warnings(action="error", category=BeliefstreamWarning):
        net = to_pyagrum(network)
        assert bits(from_pyagrum(net)) == bits(network)
    assert from_pyagrum(without_note(net))["alarm"].mean == pytest.approx(network["alarm"].mean)
    with pytest.raises(BeliefstreamError, match="'alarm': pgmpy has no such gate"):
        to_pgmpy(network)


@pytest.mark.parametrize(("kind", "gate"), [("NoisyORNet", "max"), ("NoisyORCompound", "max"), ("Logit", None)])
def test_pyagrums_own_formulas_and_intervals_are_read(kind, gate):
    net = pyagrum.fastBN("a->b->heat[0,1.5,3];c")
    getattr(net, f"add{kind}")(pyagrum.LabelizedVariable("y", "", ["no", "yes"]), 0.1)
    for cause, weight in zip("abc", (0.5, 0.3, 0.8), strict=True):
        net.addWeightedArc(cause, "y", weight)
    network = from_pyagrum(net)
    assert network["y"].gate == gate and network["heat"].traits.intervals == ((0, 1.5), (1.5, 3))
    assert_same_posteriors(network, net, by_pyagrum)


def test_pgmpys_noisy_or_is_a_gate_both_ways_and_its_states_are_matched_by_name():
    net = DiscreteBayesianNetwork([("a", "y"), ("b", "y"), ("a", 7)])
    with pytest.raises(NetworkError, match="have no CPD"):
        from_pgmpy(net)
    net.add_cpds(*(TabularCPD(name, 2, [[0.2], [0.8]], state_names={name: ["True", "False"]}) for name in "ab"))
    net.add_cpds(NoisyORCPD("y", [0.6, 0.3], ["a", "b"]))
    net.add_cpds(TabularCPD(7, 2, [[0.9, 0.4], [0.1, 0.6]], ["a"], [2], {7: [0, 1], "a": ["False", "True"]}))
    network = from_pgmpy(net)
    assert Learner(network).predict_one({"a": "True", "b": "True"})["y"]["True"] == pytest.approx(1 - 0.4 * 0.7)
    assert Learner(network).predict_one({"a": "True"})["7"]["0"] == pytest.approx(0.4)
    assert to_pgmpy(network).get_cpds("y").prob_values.tolist() == pytest.approx([0.6, 0.3])
    for back in (from_pgmpy, from_pyagrum):
        with pytest.raises(NetworkError, match="this is a Network"):
            back(network)
