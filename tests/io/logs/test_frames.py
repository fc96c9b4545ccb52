"""Frames give the cases that the same tables give as files."""

import io
import math
import subprocess
import sys

import numpy as np
import pandas
import polars
import pyarrow
import pytest

from beliefstream import BeliefstreamError, BeliefstreamWarning, CaseError, Learner, load
from beliefstream.io.logs.cells import ROWS_PER_BATCH
from beliefstream.io.logs.in_memory import cases_to_diagnose, one_case
from tests.support.formats import WARD, cases_in, cases_of_frame, one_node, saved, understood
from tests.support.networks import bits, build, root

NETWORK = load(WARD)
CASES = [{"flu": "yes", "age": "old"}, {"flu": "no", "age": "young"}]
FRAME = pandas.DataFrame({"flu": ["yes", "no"], "age": [70.5, 3]})
FEVER = one_node(["normal", "fever"], intervals={"normal": [30, 37.8], "fever": [37.8, 45]})
SHORT = pandas.DataFrame({"x": np.float32([37.8, 37.8])})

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
        cases_to_diagnose(frame, load(WARD).states, 10)


@pytest.mark.parametrize(
    "frame",
    [
        SHORT,
        *(SHORT.astype(kind) for kind in ("Float32", "float32[pyarrow]", "category", "Sparse[float32]", "float16")),
        SHORT.set_index("x"),
        SHORT["x"],
        SHORT.to_records(index=False),
        pyarrow.table(SHORT),
        polars.from_pandas(SHORT),
        polars.from_pandas(SHORT)["x"],
        polars.from_pandas(SHORT).select(polars.concat_list("x")),
    ],
    ids=lambda frame: type(frame).__name__,
)
def test_a_short_float_is_the_number_that_it_prints_as(frame):
    assert cases_of_frame(frame, FEVER) == [{"x": "fever"}] * 2


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.set_index("flu"),
        FRAME.set_index(["age", "flu"]),
        FRAME.set_index("flu", drop=False),
        FRAME.set_index([["a", "b"], "flu"]),
        FRAME.assign(id=["a", "a"], time=["soon", "soon"], source="lab"),
        pandas.concat({"ward 3": FRAME}, axis=1),
        pyarrow.table(FRAME.set_index("flu")),
        pyarrow.record_batch(FRAME),
        pandas.Series(CASES),
        polars.Series(CASES),
    ],
    ids=lambda frame: type(frame).__name__,
)
@pytest.mark.filterwarnings("error")
def test_a_table_of_any_shape_gives_its_rows(frame):
    assert cases_of_frame(frame, NETWORK) == CASES


def test_a_short_float_on_an_edge_is_learned_in_the_upper_interval():
    learner = Learner(FEVER)
    learner.learn_many(SHORT)
    assert learner.predict_one({})["x"]["fever"] == pytest.approx((1 + 2) / (10 + 2))


def test_an_index_of_evenly_spaced_numbers_is_read_though_arrow_keeps_no_column_for_it(tmp_path):
    frame = pandas.DataFrame({"flu": "no"}, index=pandas.RangeIndex(ROWS_PER_BATCH + 30, 0, -1, name="age"))
    expected = [understood(NETWORK, {"flu": "no", "age": age}) for age in range(70, 0, -1)]
    assert cases_of_frame(frame, NETWORK)[-70:] == cases_of_frame(pyarrow.table(frame), NETWORK)[-70:] == expected
    assert cases_in(saved(tmp_path / "log.parquet", frame.to_parquet()))[-70:] == expected


def test_names_of_columns_may_be_no_text_but_not_be_one_nodes_twice():
    network = build([root("0", 0.5), root("1", 0.5)])
    assert cases_of_frame(pandas.DataFrame([["yes", "no"]]), network) == [{"0": "yes", "1": "no"}]
    with pytest.raises(BeliefstreamError, match="has '0' twice"):
        cases_to_diagnose(pandas.DataFrame([["yes", "no"]], columns=[0, "0"]), network.states, 10)
    with pytest.warns(BeliefstreamWarning, match="ignoring the columns 'n', 'n'"):
        assert cases_of_frame(pandas.DataFrame([["yes", 1, 2]], columns=[0, "n", "n"]), network) == [{"0": "yes"}]


@pytest.mark.parametrize("frame", [FRAME[:0], pandas.DataFrame(), polars.DataFrame(), pyarrow.table(FRAME[:0])])
def test_an_empty_frame_has_no_cases(frame):
    assert cases_of_frame(frame, NETWORK) == []


def test_a_row_is_learned_as_often_as_it_says_and_answered_once():
    frame = pandas.DataFrame({"flu": ["yes", "no", "no", "no"], "NumCases": [2, 0, -1, 1], "learn": [1, 1, 1, 0]})
    frame = frame.astype({"learn": bool})
    *cases, error = cases_of_frame(frame, NETWORK, repeated=True)
    assert cases == [{"flu": "yes"}] * 2 and isinstance(error, CaseError) and "NumCases is '-1'" in str(error)
    assert cases_of_frame(frame, NETWORK, repeated=False) == [{"flu": state} for state in frame["flu"]]


def test_a_row_may_say_that_it_is_partial():
    (cases,) = cases_to_diagnose(pandas.DataFrame({"flu": "yes", "partial": [True, False]}), NETWORK.states, 10)
    assert (list(cases.findings), cases.partial) == ([{"flu": "yes"}] * 2, [True, False])


def test_the_frame_of_a_csv_with_repeats_and_gaps_is_learned_and_diagnosed_as_the_file_is():
    rows = [{"given": {"wear": state}, "p": {"loud": p}} for state, p in (("no", 0.1), ("yes", 0.8))]
    network = build(
        [root("wear", 0.3), {"name": "noise", "states": ["quiet", "loud"], "parents": ["wear"], "rows": rows}]
    )
    learner = Learner(network)
    frame = pandas.DataFrame({"noise": ["loud", None, "quiet"]})
    found = learner.predict_many(frame, ["wear"])
    assert found["wear"][:, 1] == pytest.approx([0.7742, 0.3, 0.0870], abs=5e-5)
    learner.learn_many(pandas.read_csv(io.StringIO("wear,noise,NumCases\nyes,,5\nno,,1\n")))
    assert learner.predict_one({})["wear"]["yes"] == pytest.approx(8 / 16)


@pytest.mark.parametrize(
    "case", [FRAME.iloc[0], FRAME[:1], next(FRAME.itertuples()), polars.from_pandas(FRAME[:1]).lazy(), CASES[0]]
)
@pytest.mark.filterwarnings("error")
def test_a_row_is_one_case(case):
    assert understood(NETWORK, one_case(case, NETWORK.states).findings[0]) == CASES[0]


def test_a_series_of_findings_is_one_case_and_two_rows_are_not():
    assert cases_of_frame(FRAME.iloc[1], NETWORK) == CASES[1:]
    with pytest.raises(BeliefstreamError, match="has 2 rows, and one case was expected"):
        one_case(FRAME, NETWORK.states)


@pytest.mark.parametrize("right", [True, False])
def test_the_intervals_of_pandas_cut_match_their_states_in_every_format(tmp_path, right):
    frame = pandas.DataFrame({"x": pandas.cut([1, math.nan, 9], [-math.inf, 1.5, math.inf], right=right)})
    low, high = map(str, frame["x"].cat.categories)
    network, expected = one_node([low, high]), [{"x": low}, {}, {"x": high}]
    plain = frame.astype(object).astype("interval")  # Arrow cannot store intervals as categories
    files = {"a.csv": frame.to_csv(), "a.json": frame.to_json(orient="records"), "a.parquet": plain.to_parquet()}
    assert cases_of_frame(frame, network) == expected
    assert [cases_in(saved(tmp_path / name, it), network) for name, it in files.items()] == [expected] * 3
    # Arrow describes the column in another way where pandas has not registered its types.
    script = "import sys; from beliefstream.io.logs.logs import open_log\n"
    script += "with open_log(sys.argv[1], None) as log: print(next(log.entries())[1]['evidence']['x'])"
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.parquet"], text=True).strip() == low


def test_a_map_of_arrows_holds_likelihoods():
    column = pyarrow.array([[("no", 0.2), ("yes", 0.8)]], pyarrow.map_(pyarrow.string(), pyarrow.float32()))
    assert cases_of_frame(pyarrow.table({"flu": column}), NETWORK) == [
        understood(NETWORK, {"flu": {"no": 0.2, "yes": 0.8}})
    ]
