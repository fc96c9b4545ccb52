"""Models of one structure share the kernel's working memory, and nothing else."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

from beliefstream import Learner, load, simulate
from beliefstream.common.options import DEFAULT_MEMORY_LIMIT
from beliefstream.inference.compiler import compile_network
from beliefstream.learning.working_memory import MemoryLender, lender_for
from tests.support import CLINIC, PUMP
from tests.support.networks import bits, build, root


def test_models_that_learn_side_by_side_end_as_each_does_alone():
    network = load(PUMP)
    logs = [list(simulate(network, 3000, missing=0.4, seed=seed)) for seed in range(4)]

    def learned(cases):
        learner = Learner(network)
        for start in range(0, len(cases), 100):
            learner.learn_many(cases[start : start + 100])
        return bits(learner.network)

    alone = list(map(learned, logs))
    with ThreadPoolExecutor(len(logs)) as threads:
        assert list(threads.map(learned, logs)) == alone


def test_memory_is_lent_again_unless_it_is_in_use_or_a_call_failed():
    lender = MemoryLender(compile_network(load(CLINIC), DEFAULT_MEMORY_LIMIT))
    with lender.lending() as first, lender.lending() as second:
        assert first is not second
    with pytest.raises(KeyboardInterrupt), lender.lending() as broken:
        raise KeyboardInterrupt
    with lender.lending() as next_one:
        assert (broken, next_one) == (first, second)


def test_it_is_freed_with_the_last_model_and_a_pickle_does_not_hold_it():
    network = build([root("only here", 0.5, ("a", "b"))])
    learner = Learner(network)
    learner.learn_one({"only here": "a"})
    assert b"WorkingMemory" not in pickle.dumps(learner)
    lender = weakref.ref(lender_for(compile_network(network, DEFAULT_MEMORY_LIMIT)))
    assert lender() is not None
    del learner
    gc.collect()
    assert lender() is None
