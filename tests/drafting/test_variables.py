"""The states that `init` finds in a column."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from beliefstream import load
from beliefstream.drafting.starter import draft
from tests.drafting.test_starting import invoke, printed
from tests.support.formats import saved

pytestmark = pytest.mark.filterwarnings("ignore::beliefstream.BeliefstreamWarning")


@pytest.mark.parametrize(
    ("cells", "states"),
    [
        ("1 2 3+ 1.0 2", ["1", "2", "3+"]),
        ("1 01 +1 1e0 low low", ["1", "low"]),
        ("0.5 0.50 .5 trace", ["0.5", "trace"]),
        ("1 2 " * 12 + "trace Trace", ["1", "2", "trace"]),
        ("true True 1 false 0.0", ["false", "true"]),
        ("1 0 " * 12 + "TRUE", ["0", "1"]),
        ("y Y n N", ["n", "y"]),
        ("A a A", ["A", "a"]),
        ("2026-03-14 14.03.2026 2026-03-15", ["2026-03-14", "2026-03-15"]),
    ],
)
def test_one_value_in_two_spellings_is_one_state_and_both_are_learned(tmp_path, cells, states):
    rows = [f"{('flu', 'cold')[number % 2]},{cell}" for number, cell in enumerate(cells.split())]
    log = saved(tmp_path / "grades.csv", "\n".join(["diagnosis,sev", *rows]))
    invoke("init", log, "--target", "diagnosis", "--out", net := tmp_path / "net.yaml")
    assert list(load(net)["sev"].states) == states
    assert printed("replay", net, log, "--out", net)["learned"] == len(rows)


def test_columns_with_a_role_are_no_nodes_unless_their_values_do_not_fit_it(tmp_path):
    rows = [
        "id,time,NumCases,partial,source,learn,ill",
        "1,2026-03-01,1,true,a,slow,y",
        "2,2026-03-02,2,false,b,fast,n",
    ]
    log = saved(tmp_path / "log.csv", "\n".join(rows))
    report = printed("init", log, "--target", "ill", "--out", net := tmp_path / "net.yaml")
    assert list(load(net).index) == ["ill", "learn"] and list(report["left_out"]) == ["partial", "source"]


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table])
def test_a_frame_is_drafted_as_its_file_is(kind):
    frame = kind({"id": [1, 2, 3], "NumCases": [1, 2, 1], "ill": [True, False, True], "pain": [1.0, None, 2.0]})
    assert draft(frame, "ill").states == {"ill": ("false", "true"), "pain": ("1", "2")}


def test_dicts_may_hold_numpys_numbers_and_gaps():
    cases = [
        {"ill": np.int64(number % 2), "pain": pain} for number, pain in enumerate(["dull", np.nan, "sharp", pd.NA])
    ]
    assert draft(cases, "ill").states == {"ill": ("0", "1"), "pain": ("dull", "sharp")}
