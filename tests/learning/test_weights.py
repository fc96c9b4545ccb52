"""Weights against repeats and against weighted counting, and the ways in which a Learner may be misused."""

import copy
import random

import numpy as np
import pandas as pd
import pytest

from beliefstream import BeliefstreamError, CaseError, Learner, load, simulate
from tests.support import CLINIC, PUMP
from tests.support.feed import Feed
from tests.support.networks import bits, build, root, wear


@pytest.mark.parametrize(("rule", "window"), [("auto", None), ("auto", 50), ("dirichlet", None), ("gaussian", None)])
def test_a_whole_weight_equals_that_many_repeats(rule, window):
    network, chance = load(PUMP), random.Random(1)
    cases = list(simulate(network, 60, missing=0.4, seed=1))
    weights = [chance.choice([0, 1, 1, 2, 7]) for _ in cases]
    weighted, repeated = Learner(network, rule, window=window), Learner(network, rule, window=window)
    weighted.learn_many(cases, weights=weights)
    repeated.learn_many(case for case, weight in zip(cases, weights, strict=True) for _ in range(weight))
    assert bits(weighted.network) == bits(repeated.network) and weighted.learned == len(cases)


@pytest.mark.parametrize("rule", ["auto", "dirichlet"])
def test_fractions_equal_weighted_counting(rule):
    chance, counts = random.Random(2), np.array([2.0, 3.0, 5.0])
    learner = Learner(build([root("x", {"b": 0.3, "c": 0.5}, "abc")]), rule)
    for _ in range(25):
        state, weight = chance.randrange(3), chance.uniform(0, 2.5)
        learner.learn_one({"x": "abc"[state]}, weight=weight)
        counts[state] += weight
    node, mean = learner.network["x"], counts / counts.sum()
    np.testing.assert_allclose(node.mean[0], mean, rtol=1e-10)
    np.testing.assert_allclose(node.sigma[0, 1:], np.sqrt(mean * (1 - mean) / (counts.sum() + 1))[1:], rtol=1e-9)


def test_an_event_or_any_of_its_pieces_may_give_the_weight():
    feed, worn = Feed(wear(), ()), {"bearing wear": "present"}
    feed.send({"evidence": worn, "weight": 2.5}, {"id": 1, "open": True, "weight": 3, "evidence": worn})
    feed.restart()
    feed.send({"id": 1, "evidence": {}})
    assert feed.processor.learner.network["bearing wear"].mean[0, 1] == pytest.approx(8.5 / 15.5)
    assert feed.counts["learned"] == 2


@pytest.mark.parametrize("weight", [-1, "2", True, 1e9, float("nan")])
def test_a_bad_weight_changes_nothing(weight):
    learner, feed = Learner(wear()), Feed(wear(), ())
    with pytest.raises(CaseError, match="`weight` is"):
        learner.learn_one({"noise": "loud"}, weight=weight)
    assert feed.outcomes({"evidence": {"noise": "loud"}, "weight": weight}) == ["malformed"]
    assert bits(learner.network) == bits(wear())


def test_each_case_needs_one_weight():
    with pytest.raises(BeliefstreamError, match="more cases than weights"):
        Learner(wear()).learn_many([{"noise": "loud"}] * 2, weights=[1])


def test_labels_are_not_taken_for_on_reject():
    learner = Learner(wear())
    with pytest.raises(BeliefstreamError, match="put them in the cases"):
        learner.learn_many(pd.DataFrame({"noise": ["loud"]}), pd.Series(["present"]))
    assert learner.learned == 0


def test_a_copy_learns_on_its_own():
    learner = Learner(wear())
    twin = copy.copy(learner)
    twin.learn_one({"bearing wear": "present"})
    assert bits(learner.network) == bits(wear()) != bits(twin.network)


def test_a_learner_takes_a_path_and_names_what_is_no_network():
    assert bits(Learner(str(CLINIC)).network) == bits(Learner(load(CLINIC)).network)
    with pytest.raises(BeliefstreamError, match="is not a network"):
        Learner({"nodes": []})


def test_the_shells_machinery_is_out_of_sight():
    assert {name for name in dir(Learner(wear())) if not name.startswith("_")}.isdisjoint({"run_flat", "warm_up"})
