"""What the stages do a column at a time equals what plain code does case by case."""

from dataclasses import replace

import numpy as np
import orjson
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from beliefstream import CaseError, Learner
from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.decoding import decode
from beliefstream.cases.findings_column import FindingsColumn
from beliefstream.evaluation import calibration
from beliefstream.evaluation.scorer import Scorer
from beliefstream.model.diagnosing import Diagnoses
from beliefstream.model.learner import engine_of
from beliefstream.stream.outcomes import Purpose, ResultFormat, Results
from tests.support.networks import build, random_evidence, random_nodes

seeds = st.integers(0, 10_000)
names = st.text(st.sampled_from('a,]%"\\\n\0é'), max_size=3)


@given(st.dictionaries(names, st.lists(names, min_size=1, max_size=3, unique=True), max_size=3), seeds)
def test_results_are_written_as_their_dicts_would_be(targets, seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(1, 5))
    own, calibrated = random.random((2, count, sum(map(len, targets.values())))) ** random.choice([0, 1, 900])
    texts = [*targets, None, -7, 'a\\",]']
    ids, members = ([texts[it] for it in random.integers(len(texts), size=count)] for _ in range(2))
    first_calibrated, losses = int(random.integers(count + 1)) if targets else count, random.random(count).tolist()

    def by_name(row):
        values = iter(row.tolist())
        return {name: dict(zip(states, values, strict=False)) for name, states in targets.items()}

    expected = [
        {"id": ids[row], "model": "%b", "partition": 2, "position": row, "outcome": "learned"}
        | {"log_likelihood": losses[row], "posteriors": by_name(own[row])}
        | ({} if members[row] is None else {"member": members[row]})
        | ({"calibrated": by_name(calibrated[row])} if row >= first_calibrated else {})
        for row in range(count)
    ]
    cases = replace(CaseBatch.of([{}] * count), id=ids, member=members)
    diagnoses = Diagnoses(losses, own, calibrated, first_calibrated, {})
    results = Results(cases, Purpose.LEARNED, diagnoses, None, ResultFormat.of("%b", 2, targets))
    assert results.to_json() == list(map(orjson.dumps, expected))


findings = st.sampled_from(["a", 'é"', 1, 1.0, True, 0.0, -0.0, None, ["a"], {"b": 0.2, "a": 1}])


@given(st.lists(st.dictionaries(names | st.sampled_from(["\uffff", "😀"]), findings, max_size=4), max_size=6))
def test_findings_come_back_as_they_were_written(cases):
    column = FindingsColumn.of(cases)
    assert repr(list(column)) == repr([column[row] for row in range(len(cases))]) == repr(cases)
    assert column.sorted_json() == [orjson.dumps(case, option=orjson.OPT_SORT_KEYS) for case in cases]


ODD_VALUES = [None, True, -1, 2**63, 0.5, "", "7", "x" * 257, "2026-03-01", ["run", 3], {"a": 1}]
FIELDS = ["id", "time", "open", "learn", "source", "weight", "dated", "sent_as", "member", "note"]


@given(st.lists(st.dictionaries(st.sampled_from(FIELDS), st.sampled_from(ODD_VALUES), max_size=3), min_size=1))
def test_an_event_is_decoded_alike_whatever_its_neighbours(events):
    payloads = [orjson.dumps(fields | {"evidence": {"flu": row}}) for row, fields in enumerate(events)]
    together = decode(payloads, range(len(payloads)))
    for row, payload in enumerate(payloads):
        alone = decode([payload], [row])
        assert (together.event(row), str(together.error[row])) == (alone.event(0), str(alone.error[0]))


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
    batch = engine.encode(CaseBatch.of(cases).weighted(weights.tolist()))
    answers, labelled = scorer.run(engine, batch, names, learn=True)
    found = scorer.calibrated(engine, answers.posteriors, names, labelled)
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
