"""What the values of a case mean, whether they come from a log, a frame or a live event."""

import json
import math

import numpy as np
import pandas
import polars
import pytest

from beliefstream import BeliefstreamError, BeliefstreamWarning, CaseError, Learner, NetworkError, load
from beliefstream.case_logs.frames import as_cases
from beliefstream.inference.evidence import Encoder
from beliefstream.stream.events import Event
from beliefstream.stream.processor import ModelSpec, Processor
from beliefstream.stream.snapshot import Snapshot
from tests.support.formats import WARD, cases_in, edited, saved, understood
from tests.support.networks import bits, build, root


def one_node(states, **traits):
    return build([root("x", dict.fromkeys(states[1:], 0.1), states) | traits])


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
    ],
)
def test_a_value_matches_the_state_that_it_spells(states, value, state):
    assert understood(one_node(states), {"x": value}) == {"x": state}


def test_one_and_true_stay_apart_however_often_they_come():
    cases, _ = Encoder(one_node(["1", "1.0", "True"])).encode([{"x": it} for it in (1, 1.0, True, "TRUE") * 2])
    assert cases.findings.ravel().tolist() == [0, 1, 2, 2] * 2


@pytest.mark.parametrize(
    ("states", "value", "message"),
    [
        (["1", "01"], 1.0, "ambiguous, as it matches '1', '01'"),
        (["True", "TRUE"], True, "ambiguous"),
        (["high", "HIGH"], "High", "ambiguous"),
        (["1.234", "1234"], "1,234", "decimals or thousands"),
        (["0", "1"], True, "no state 'true'"),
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
    ],
)
def test_readings_and_neticas_uncertain_findings(value, meaning):
    network = one_node(list("abc"), intervals={"a": [0, 10], "b": [10, 20], "c": [20, 40]})
    assert understood(network, {"x": value})["x"] == pytest.approx(meaning)


def test_a_live_event_carries_a_raw_reading_also_after_a_snapshot():
    by_reading, by_state = Processor(ModelSpec(load(WARD))), Learner(load(WARD))
    events = [Event(n, json.dumps({"evidence": {"age": age}}).encode()) for n, age in enumerate([3, 1e9, -1])]
    *_, letter = by_reading.process(events)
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


COLUMNS = {"Code": [1, None, 0], "flag": [True, False, None], "word": ["NA", None, "b"], "note": ["x", "y", "z"]}


@pytest.mark.parametrize(
    "frame",
    [
        pandas.DataFrame(COLUMNS),
        pandas.DataFrame(COLUMNS).convert_dtypes(),
        pandas.DataFrame(COLUMNS).astype("category"),
        polars.DataFrame(COLUMNS),
        polars.LazyFrame(COLUMNS),
    ],
    ids=["pandas", "nullable", "categorical", "polars", "lazy"],
)
def test_a_frame_is_learned_as_its_rows_are(frame):
    network = build([root("code", 0.5, "01"), root("flag", 0.5, ["False", "True"]), root("word", 0.5, ["NA", "b"])])
    from_frame, from_rows = Learner(network), Learner(network)
    with pytest.warns(BeliefstreamWarning, match="ignoring the columns 'note'"):
        from_frame.learn_many(frame)
    from_rows.learn_many([{"code": "1", "flag": "True", "word": "NA"}, {"flag": "False"}, {"code": "0", "word": "b"}])
    assert bits(from_frame.network) == bits(from_rows.network)
    with pytest.raises(BeliefstreamError, match="no column of the frame matches"):
        as_cases(frame, load(WARD).states)
