"""Layouts that are cached between cases give the bits of those that are made for each."""

from unittest.mock import patch

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from beliefstream import Learner
from beliefstream.inference import layouts
from tests.support.networks import bits, build, random_evidence, random_nodes


@settings(max_examples=25)
@given(st.integers(0, 10_000))
def test_the_cache_changes_no_result(seed):
    random = np.random.default_rng(seed)
    nodes = random_nodes(random, sigma=None)
    network, cases = build(nodes), [random_evidence(random, nodes) for _ in range(30)]

    def learned(room, longest_key):
        with patch.multiple(layouts, _MOST_CELLS_CACHED=room, _LONGEST_KEY=longest_key):
            learner = Learner(network)
        return list(map(repr, learner.run(cases, targets=list(network.index)))), bits(learner.network)

    assert learned(0, 8) == learned(2**18, 8) == learned(500, 8) == learned(2**18, 2)
