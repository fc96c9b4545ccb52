"""Rows that are updated side by side move as each does alone."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from beliefstream import Learner
from tests.support.networks import build


def random_root(random, name):
    """Of any length, narrow or wide, with any reference state, and perhaps with fixed states or frozen."""
    states = [f"s{k}" for k in range(random.integers(2, 7))]
    means, ess = random.dirichlet(np.full(len(states), 5)).tolist(), random.choice([5, 200, 5000])
    p = {
        state: {"mean": mean, "sigma": (mean * (1 - mean) / ess) ** 0.5 * (random.random() < 0.8)}
        for state, mean in zip(states, means, strict=True)
    }
    del p[states[random.integers(len(states))]]
    return {"name": name, "states": states, "rows": [{"p": p}], "frozen": bool(random.random() < 0.1)}


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.sampled_from(["auto", "gaussian", "dirichlet"]), st.sampled_from([None, 20]))
def test_a_row_is_not_touched_by_its_neighbours(seed, rule, window):
    random = np.random.default_rng(seed)
    nodes, weights = [random_root(random, f"n{at}") for at in range(11)], random.choice([0.4, 1.0], 10).tolist()
    cases = [{it["name"]: str(random.choice(it["states"])) for it in nodes if random.random() < 0.8} for _ in weights]

    def learned(part):
        learner, names = Learner(build(part), rule, window=window), {it["name"] for it in part}
        learner.learn_many([{name: case[name] for name in names & case.keys()} for case in cases], weights=weights)
        return np.stack([*learner.network.flat_parameters(), *learner.drift.odds.T]), learner.updates

    (together, updates), alone = learned(nodes), [learned([node]) for node in nodes]
    expected = np.hstack([it for it, _ in alone])
    np.testing.assert_allclose(together[:2], expected[:2], rtol=1e-9)
    np.testing.assert_allclose(together[2:], expected[2:], rtol=1e-5)
    assert list(updates) == np.sum([it for _, it in alone], axis=0).tolist()
