import numpy as np
import pytest

from beliefstream import Learner, simulate
from tests.support.enumeration import Enumeration
from tests.support.networks import build, random_nodes


@pytest.mark.parametrize("seed", range(10))
def test_gradients_equal_enumeration(seed):
    nodes = random_nodes(np.random.default_rng(seed))
    network, oracle = build(nodes), Enumeration(nodes)
    (evidence,) = simulate(network, 1, missing=0.5, seed=seed)
    (flat,) = Learner(network).slopes([evidence])
    found = network.with_parameters(flat, flat)
    for node in nodes:
        givens = list(network.conditions(network[node["name"]]))
        for row in node["rows"]:
            expected = oracle.probability_by_state(evidence, node["name"], row) / oracle.probability(evidence)
            got = found[node["name"]].mean[givens.index(row["given"])]
            assert got - got[0] == pytest.approx(expected - expected[0], abs=1e-10)
