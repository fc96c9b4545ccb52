"""What the values of a case mean, whether they come from a log, a frame or a live event."""

import json
import math

import numpy as np
import pandas
import pyagrum
import pytest

from beliefstream import CaseError, Learner, NetworkError, load
from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.encoding import Encoder
from beliefstream.stream.events import Event
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot
from tests.support.formats import WARD, cases_in, edited, one_node, saved, understood
from tests.support.networks import bits, build, root
from tests.support.outcomes import each


@pytest.mark.parametrize("word", ["None", "NA", "null", "N/A", "nan", "?"])
@pytest.mark.parametrize("knowing_nodes", [True, False])
def test_a_word_means_missing_only_where_it_is_no_state(tmp_path, word, knowing_nodes):
    network = build([root("a", 0.5, [word, "True"]), root("b", 0.5)])
    log = saved(tmp_path / "log.csv", f"a,b\n{word},{word}\nTrue,yes\n")
    assert cases_in(log, network, knowing_nodes=knowing_nodes) == [{"a": word}, {"a": "True", "b": "yes"}]
    assert understood(network, {"a": None, "b": math.nan}) == {}


@pytest.mark.parametrize(
    ("states", "value", "state"),
    [
        (["0", "1"], 1.0, "1"),
        (["0", "1"], 1, "1"),
        (["0", "1"], "1.0", "1"),
        (["0", "1"], np.int8(1), "1"),
        (["0.1", "0.2"], np.float32(0.1), "0.1"),
        (["0.5", "1.5"], "1,5", "1.5"),
        (["1", "1.0"], 1.0, "1.0"),
        (["1", "1.0"], 1, "1"),
        (["9007199254740992", "9007199254740993.0"], 9007199254740993, "9007199254740993.0"),
        (["False", "True"], True, "True"),
        (["FALSE", "TRUE"], np.False_, "FALSE"),
        (["True", "true"], True, "true"),
        (["high", "HIGH"], " HIGH ", "HIGH"),
        (["very_high", "low"], "Very\u00a0High", "very_high"),
        (["é", "b"], "e\u0301", "é"),
        (["2026-03-14", "2026-03-15"], "14.03.2026", "2026-03-14"),
        (["2026-03-14", "2026-03-15"], 1773532800000, "2026-03-15"),
        (["2026-03-14", "2026-03-15"], np.datetime64("2026-03-15T00:00:00.000"), "2026-03-15"),
        (["0", "1"], True, "1"),
        (["1", "0"], "FALSE", "0"),
        (["True", "False"], 1, "True"),
        (["FALSE", "TRUE"], "0.0", "FALSE"),
        (["(0,1.5]", "(1.5,3]"], pandas.Interval(1.5, 3.0), "(1.5,3]"),
        (["(-inf-37]", "(37-inf)"], r"'\'(37-inf)\''", "(37-inf)"),
        (["(-inf-37]", "(37-inf)"], "(37.0, inf]", "(37-inf)"),
        (["it's", "50%"], r"'50\%'", "50%"),
    ],
)
def test_a_value_matches_the_state_that_it_spells(states, value, state):
    assert understood(one_node(states), {"x": value}) == {"x": state}


@pytest.mark.parametrize(
    ("states", "readings"),
    [
        (["(-inf-37.5]", "(37.5-inf)"], {-1e9: 0, 37.5: 0, 39: 1}),
        (["'(-inf--3.5]'", "'(-3.5--2]'", "'(-2-inf)'"], {-3.5: 0, -3: 1, -2: 1, 0: 2}),
        (["[1;2.5[", "[2.5;4]"], {1: 0, 2.5: 1, 4: 1}),
        (["(1;2.5[", "[2.5;4)"], {-3: 0, 2.5: 1, 7: 1}),
        (["(-inf, 1.5]", "(1.5, inf]", "nan"], {1.5: 0, 1.6: 1}),
        (["[1,1.5]", "(1.5,1.5e+03]", "(1.5e+03,Inf]"], {1: 0, 1.5: 0, 1500: 1, 1501: 2}),
        (["[-Inf,1.5)", "[1.5, Inf)"], {1.4: 0, 1.5: 1}),
    ],
    ids=["Weka", "Weka's ARFF", "pyAgrum", "pyAgrum, empirical", "pandas", "R", "R, closed left"],
)
def test_states_that_are_named_for_intervals_take_readings(states, readings):
    network = one_node(states)
    for reading, state in readings.items():
        assert understood(network, {"x": reading}) == understood(network, {"x": str(reading)}) == {"x": states[state]}


@pytest.mark.parametrize("right", [True, False])
def test_a_reading_falls_where_pandas_and_pyagrum_put_it(right):
    edges, readings = [-2.5, -1, 0, 1e-3, 40], [-2, -1, -0.5, 0, 1e-3, 1, 39.9]
    cut, variable = pandas.cut(readings, edges, right=right), pyagrum.DiscretizedVariable("x", "", edges)
    by_pandas, by_pyagrum = one_node(list(map(str, cut.categories))), one_node(list(variable.labels()))
    for reading, interval in zip(readings, cut, strict=True):
        assert understood(by_pandas, {"x": reading}) == {"x": str(interval)}
        assert understood(by_pyagrum, {"x": reading}) == {"x": variable.label(variable.index(str(reading)))}


def test_declared_intervals_overrule_the_names_of_states():
    network = one_node(["(0, 1]", "(1, 2]"], intervals={"(0, 1]": [0, 10], "(1, 2]": [10, 20]})
    assert understood(network, {"x": 1.5}) == {"x": "(0, 1]"}


@pytest.mark.parametrize(
    ("states", "value"),
    [
        (["absent", "present"], "0"),
        (["no", "yes"], "false"),
        (["False", "True"], "no"),
        (["absent", "mild"], "present"),
        (["normal", "high"], "abnormal"),
        (["grade 1", "severe"], "grade 2"),
        (["mild", "moderate"], "m"),
    ],
)
def test_no_state_is_guessed_unless_it_is_close(states, value):
    with pytest.raises(CaseError, match="has no state") as caught:
        understood(one_node(states), {"x": value})
    assert "Did you mean" not in str(caught.value)
    assert ("write #0 for 'absent'" in str(caught.value)) == (value == "0")


def test_what_pandas_has_for_null_is_unobserved():
    assert [understood(one_node(["a", "b"]), {"x": null}) for null in (pandas.NA, pandas.NaT)] == [{}, {}]


def test_one_and_true_stay_apart_however_often_they_come():
    cases, _ = Encoder(one_node(["1", "1.0", "True"])).encode(
        CaseBatch.of({"x": it} for it in (1, 1.0, True, "TRUE") * 2)
    )
    assert cases.findings.ravel().tolist() == [0, 1, 2, 2] * 2


@pytest.mark.parametrize(
    ("states", "value", "message"),
    [
        (["1", "01"], 1.0, "ambiguous, as it matches '1', '01'"),
        (["True", "TRUE"], True, "ambiguous"),
        (["high", "HIGH"], "High", "ambiguous"),
        (["1.234", "1234"], "1,234", "decimals or thousands"),
        (["0", "1", "2"], True, "no state 'true'"),
        (["False", "True", "Unknown"], 1, "no state '1'"),
        (["(0, 2]", "[2, 4]"], 2, "ambiguous"),
        (["(0, 2]", "(2, 4]"], 0, r"the reading '0' is in none of its intervals, '\(0, 2]'"),
        (["(0, 2]", "(2, 4000]"], "1,250", "decimals or thousands"),
        (["1", "2", "3"], "[1, 3]", "no state"),
        (["a", "b"], "{'a': 'much'}", "the likelihood of 'a' is 'much'"),
        (["absent", "mild"], "none", "no state 'none'"),
        (["absent", "mild"], "m", "Did you mean 'mild'"),
        (["absent", "mild"], "#2", "no state '#2'"),
        (["absent", "mild"], {"mild": 1, "MILD": 2}, "two likelihoods"),
    ],
)
def test_a_value_that_is_ambiguous_or_unknown_is_an_error(states, value, message):
    with pytest.raises(CaseError, match=message):
        understood(one_node(states), {"x": value})


@pytest.mark.parametrize(
    ("value", "meaning"),
    [
        (0, "a"),
        (9.999, "a"),
        (10, "b"),
        ("15,5", "b"),
        (40, "c"),
        ("{a, c}", [1, 0, 1]),
        ("~{a}", [0, 1, 1]),
        ("{a .8, b .2}", [1, 0.25, 0]),
        ("~{a, b 2}", [0, 1, 0.5]),
        ("[5, 25]", [0.5, 1, 0.25]),
        (">15", [0, 0.5, 1]),
        ("20+-0.01", [0, 1, 0.5]),
        ("(10.0, 20.0]", "b"),
        ("['a', 'c']", [1, 0, 1]),
        ("['a' 'c']", [1, 0, 1]),
        (np.array(["a", "c"]), [1, 0, 1]),
        ('["5", "25"]', [1, 0, 1]),
        ("{'a': 0.8, 'b': 0.2, 'c': None}", [1, 0.25, 0]),
    ],
)
def test_readings_and_neticas_uncertain_findings(value, meaning):
    network = one_node(list("abc"), intervals={"a": [0, 10], "b": [10, 20], "c": [20, 40]})
    assert understood(network, {"x": value})["x"] == pytest.approx(meaning)


def test_a_live_event_carries_a_raw_reading_also_after_a_snapshot():
    by_reading, by_state = Processor(ModelSpec(load(WARD))), Learner(load(WARD))
    events = [Event(n, json.dumps({"evidence": {"age": age}}).encode()) for n, age in enumerate([3, 1e9, -1])]
    *_, letter = each(by_reading.process(events))
    by_state.learn_many([{"age": "young"}, {"age": "old"}])
    restored = Snapshot.from_bytes(by_reading.snapshot().to_bytes()).network()
    assert bits(restored) == bits(by_state.network) and understood(restored, {"age": 99}) == {"age": "old"}
    assert "the reading '-1' is in none of its intervals" in letter.reason


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[18.5, 65]", "[17, 65]", "line 8: node 'age': the interval of 'mid' runs backward or overlaps"),
        ("[18.5, 65]", "[65, 18.5]", "the interval of 'mid' runs backward"),
        ("[18.5, 65]", "[18.5, nan]", "line 10: node 'age', `intervals`: 'nan' is not a number"),
        ("[18.5, 65]", "[18.5]", "line 10: node 'age', `intervals`, `mid`"),
        ("mid: [18.5, 65], ", "", "there is none for 'mid'"),
        ("mid: [", "mdi: [", "unknown state 'mdi'"),
    ],
)
def test_a_bad_interval_is_named(tmp_path, old, new, message):
    with pytest.raises(NetworkError, match=message):
        load(edited(tmp_path, "ward.yaml", old, new))
