"""The shortcuts of a pass that learns nothing give the answers of the whole pass, one case at a time."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from beliefstream import Learner
from beliefstream.cases.batch import CaseBatch
from beliefstream.inference.plan import FEW_TARGETS
from beliefstream.model.learner import engine_of
from tests.support.networks import build, child, random_evidence, random_nodes, root


def engine_and_cases(seed):
    random = np.random.default_rng(seed)
    nodes = random_nodes(random, count=int(random.integers(1, 7)), most_parents=2)
    rare = [root("rare", 1e-150), root("rarer", 1e-160), child("never", "rare", 0.0, 0.5)]
    engine = engine_of(Learner(build([*nodes, *rare])))
    cases = [random_evidence(random, nodes) for _ in range(random.integers(1, 20))]
    # One that needs wide numbers, an impossible one, and a bad one.
    cases += {"rare": "yes", "rarer": "yes"} | cases[0], {"rare": "no", "never": "yes"}, {"rare": "perhaps"}
    assert engine._runner.has_circuit
    return engine, [cases[at] for at in random.permutation(len(cases))], random


def messages(answers):
    return {index: str(error) for index, error in answers.errors.items()}


@settings(max_examples=40)
@given(st.integers(0, 10_000))
def test_posteriors_and_errors(seed):
    engine, cases, random = engine_and_cases(seed)
    targets = random.choice(list(engine.structure.index), random.integers(5)).tolist()
    found, expected = (
        engine.diagnose(engine.encode(CaseBatch.of(cases)), targets, vectorized=it) for it in (True, False)
    )
    assert messages(found) == messages(expected) and len(found.errors) >= 2
    np.testing.assert_allclose(found.log_likelihoods, expected.log_likelihoods, rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(found.posteriors, expected.posteriors, rtol=1e-12)
    alone = [
        engine.diagnose(engine.encode(CaseBatch.of([case])), targets, vectorized=True).posteriors for case in cases
    ]
    assert np.array_equal(np.concatenate(alone), found.posteriors)


@given(st.integers(0, 10_000), st.booleans())
def test_the_backward_steps_that_few_targets_skip_change_no_bit(seed, learns):
    def answers(repeats):
        engine, cases, random = engine_and_cases(seed)
        targets = random.choice(list(engine.structure.index), random.integers(1, FEW_TARGETS + 1)).tolist()
        found = (engine.learn if learns else engine.diagnose)(engine.encode(CaseBatch.of(cases)), targets * repeats)
        return found.posteriors[:, : found.posteriors.shape[1] // repeats].tobytes(), engine.rows.mean.tobytes()

    assert answers(1) == answers(FEW_TARGETS + 1)


@settings(max_examples=40)
@given(st.integers(0, 10_000))
def test_summed_gradients(seed):
    engine, cases, random = engine_and_cases(seed)
    batch = engine.encode(CaseBatch.of(cases))
    batch.cases.weights[:] *= random.choice([0.0, 0.3, 1.0, 7.0], len(cases))
    found = engine.summed_gradients(batch)
    good = [index for index in range(len(cases)) if index not in found.errors]
    expected = batch.cases.weights[good] @ engine.gradients([cases[index] for index in good])
    # A gate that is seen at its neutral grade leaves gradients of its own to parameters that are zero.
    np.testing.assert_allclose(found.posteriors[0] * engine.rows.mean, expected * engine.rows.mean, rtol=1e-11)
