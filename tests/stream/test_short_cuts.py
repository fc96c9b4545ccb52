"""The short cuts on an event's way through the stages give what the long way does."""

import numpy as np
import orjson
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from beliefstream import CaseError, Learner
from beliefstream.evaluation import calibration
from beliefstream.evaluation.scorer import Scorer
from beliefstream.io.logs.templates import SLOT, Template, cut
from beliefstream.model.learner import engine_of
from beliefstream.network.marks import marked
from beliefstream.stream.events import decode
from beliefstream.stream.texts import posteriors_template
from tests.support.networks import build, random_evidence, random_nodes

seeds = st.integers(0, 10_000)
names = st.text(st.sampled_from('a,]%"\\\n\0é'), max_size=3)


@given(st.dictionaries(names, st.lists(names, min_size=1, max_size=3, unique=True), min_size=1, max_size=3), seeds)
def test_posteriors_are_written_as_their_dicts_would_be(targets, seed):
    random = np.random.default_rng(seed)
    posteriors = random.random((random.integers(1, 5), sum(map(len, targets.values())))) ** random.choice([0, 1, 900])
    labels = [[*targets, None, -7, 'a\\",]'][it % (len(targets) + 3)] for it in range(seed, seed + len(posteriors))]
    found = cut(*Template(b"[%b,%b]" % (SLOT, posteriors_template(targets))).filled(len(labels), [labels, posteriors]))
    lines = map(iter, posteriors.tolist())
    expected = [{name: dict(zip(states, line, strict=False)) for name, states in targets.items()} for line in lines]
    assert found == list(map(orjson.dumps, zip(labels, expected, strict=True)))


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


@given(seeds)
def test_the_kernel_scores_and_calibrates_as_the_arrays_do(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(2, 6, 2)
    nodes = [{"name": f"t{at}", "states": list("abcde"[:size])} for at, size in enumerate(sizes)]
    network = build(
        [it | {"rows": [{"p": dict(zip(it["states"][1:], [0.1, 0.2, 0.05, 0.3], strict=False))}]} for it in nodes]
    )
    cases = [{it["name"]: random.choice(it["states"]) for it in nodes if random.random() < 0.7} for _ in range(90)]
    weights, engine = random.choice([0.5, 1.0], 90), engine_of(Learner(network))
    scorer, names = Scorer(network, ["t0", "t1"], exhaustive=True), ["t1", "t0"]
    batch = engine.encode(marked(case, False, weight) for case, weight in zip(cases, weights.tolist(), strict=True))
    answers, found = scorer.run(engine, batch, names, learn=True)
    for name, (states, columns) in zip(names, engine.columns(names), strict=True):
        rows = np.flatnonzero([name in case for case in cases])
        labels, replies = np.array([states.index(cases[at][name]) for at in rows]), answers.replies[name]
        shares, counts = calibration.learned(calibration.uncalibrated(len(states)), replies, labels, weights[rows])
        shares, bases = calibration.in_force(shares, counts), calibration.base_rates(counts)
        at, posteriors = np.searchsorted(rows, np.arange(90)), answers.posteriors[:, columns]
        expected = calibration.mixture(posteriors, shares[at], bases[at])
        np.testing.assert_allclose(found.posteriors[:, columns], expected, rtol=1e-12)
        losses = -np.log(calibration.mixture(replies, shares[:-1], bases[:-1])[np.arange(len(rows)), labels])
        assert scorer.figures(name)["calibrated_log_loss"] == approx(np.average(losses, weights=weights[rows]))
        assert (found.labels >= counts.sum(axis=1)[at]).all()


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
