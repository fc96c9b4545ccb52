"""The short cuts on an event's way through the stages give what the long way does."""

import numpy as np
import orjson
from hypothesis import given
from hypothesis import strategies as st

from beliefstream import CaseError, Learner
from beliefstream.evaluation.mixing import mix_in_place
from beliefstream.evaluation.scorer import CalibrationPath
from beliefstream.stream.events import decode
from beliefstream.stream.posterior_text import PosteriorWriter
from tests.support.networks import build, random_evidence, random_nodes

seeds = st.integers(0, 10_000)
names = st.text(st.sampled_from('a,]%"\\\n\0é'), max_size=3)


@given(st.dictionaries(names, st.lists(names, min_size=1, max_size=3, unique=True), min_size=1, max_size=3), seeds)
def test_posteriors_are_written_as_their_dicts_would_be(targets, seed):
    random = np.random.default_rng(seed)
    posteriors = random.random((random.integers(1, 5), sum(map(len, targets.values())))) ** random.choice([0, 1, 900])
    found = [orjson.dumps(text) for text, _ in zip(PosteriorWriter(targets)(posteriors), posteriors, strict=False)]
    lines = map(iter, posteriors.tolist())
    expected = [{name: dict(zip(states, line, strict=False)) for name, states in targets.items()} for line in lines]
    assert found == list(map(orjson.dumps, expected))


@given(
    st.one_of(
        st.integers(-(2**63), 2**64 - 1),
        st.text(max_size=2),
        st.booleans(),
        st.floats(),
        st.none(),
        st.sampled_from(["x" * 256, "x" * 257]),
    )
)
def test_an_event_with_only_an_id_is_decoded_as_any_other(label):
    def decoded(**more):
        try:
            return decode(orjson.dumps({"id": label, "evidence": {"flu": "yes"}, **more}))
        except CaseError as error:
            return error.code, str(error)

    assert decoded() == decoded(learn=True)


@given(seeds, st.integers(1, 12))
def test_the_kernel_calibrates_as_the_arrays_do(seed, size):
    random = np.random.default_rng(seed)
    posteriors = random.dirichlet(np.full(size, 0.3), 30) * (random.random((30, size)) < 0.8)
    posteriors[:, 0] += 1e-30
    posteriors /= posteriors.sum(axis=1, keepdims=True)
    posteriors[random.integers(30)] = 0.0  # as for a case that was rejected
    rows = np.flatnonzero(random.random(30) < 0.3)
    counts = np.cumsum(random.random((len(rows) + 1, size)) * 20 / size, axis=0)
    path = CalibrationPath(rows, random.dirichlet(np.ones(5), len(counts)), counts)
    found, labels = np.column_stack([np.zeros(30), posteriors]), np.zeros(30)
    mix_in_place(found, 1, *path, labels)
    expected, behind = path.apply(posteriors)
    np.testing.assert_allclose(found, np.column_stack([np.zeros(30), expected]), rtol=1e-13)
    np.testing.assert_allclose(labels, behind, rtol=1e-13)


@given(seeds)
def test_a_barren_root_gets_the_posterior_that_a_pass_of_its_own_gives(seed):
    random = np.random.default_rng(seed)
    nodes = random_nodes(random)
    network = build([*nodes, {"name": "leaf", "states": ["a", "b"], "parents": ["n0"], "gate": "max", "rows": []}])
    case = dict(list(random_evidence(random, nodes).items())[: random.integers(3)])
    found, expected = (Learner(network).run([case], targets=it)[0] for it in (["n0"], ["n0", "leaf"]))
    if isinstance(expected, CaseError):
        assert str(found) == str(expected)
    else:
        np.testing.assert_allclose(*(list(it.posteriors["n0"].values()) for it in (found, expected)), rtol=1e-13)
