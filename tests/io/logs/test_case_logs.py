import csv
import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from beliefstream import BeliefstreamError, BeliefstreamWarning, load
from beliefstream.cases.payloads import Unreadable
from beliefstream.common.options import MAX_EVENT_BYTES
from beliefstream.io.logs.logs import open_log, write_log
from tests.support import CLINIC
from tests.support.formats import decoded

TABLE = "flu,test,fever\npresent,?,high\n,negative,*\n"
CASES = [{"flu": "present", "fever": "high"}, {"test": "negative"}]


def entries(tmp_path, content, name="log.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with open_log(tmp_path / name, load(CLINIC).states) as log:
        return list(log.entries())


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.encode("utf-8-sig"),
        TABLE.replace(",", "\t").encode("utf-16"),
        "sep=;\r\n" + TABLE.replace(",", ";").replace("\n", "\r\n"),
        TABLE.replace("\n", "\r"),
        "Ward 3, March\n\n" + TABLE.replace(",", " , ") + ",,\n\n",
        gzip.compress(TABLE.encode(), mtime=0),
        '\n{"evidence": {"flu": "present", "fever": "high"}}\r\n\n{"evidence": {"test": "negative"}}',
    ],
)
def test_a_log_reads_the_same_however_it_was_saved(tmp_path, content):
    assert [decoded(payload).evidence for _, payload in entries(tmp_path, content)] == CASES


def test_an_id_column_names_the_case_and_other_strangers_get_one_warning(tmp_path):
    with pytest.warns(BeliefstreamWarning, match="'ward', 'notes'") as caught:
        found = entries(tmp_path, 'ward,id,flu,notes\n3,c-1,present,"two\nlines"\n3,c-2,absent,\n')
    assert len(caught) == 1
    assert [(line, decoded(it).id, decoded(it).evidence) for line, it in found] == [
        (2, "c-1", {"flu": "present"}),
        (4, "c-2", {"flu": "absent"}),
    ]


@pytest.mark.parametrize("row", ["present", "present,?,high,extra"])
def test_a_ragged_row_is_set_aside_and_the_rest_is_read(tmp_path, row):
    (line, bad), (_, good) = entries(tmp_path, f"flu,test,fever\n{row}\nabsent,?,?\n")
    assert isinstance(bad, Unreadable) and (line, bad.text) == (2, row.encode())
    assert decoded(good).evidence == {"flu": "absent"}


@pytest.mark.parametrize(
    ("content", "message"),
    [("", "is empty"), ("present,positive,high\n", "no header"), ("flu,flu\nabsent,absent\n", "'flu' twice")],
)
def test_a_table_that_cannot_be_read_says_why(tmp_path, content, message):
    with pytest.raises(BeliefstreamError, match=message):
        entries(tmp_path, content)


def test_an_endless_line_is_cut_and_the_next_is_read(tmp_path):
    found = entries(tmp_path, "{" + "x" * 5 * MAX_EVENT_BYTES + '\n{"evidence": {}}\n', "log.jsonl")
    assert [(line, len(payload)) for line, payload in found] == [(1, MAX_EVENT_BYTES + 2), (2, 16)]


awkward = st.text("ab ,;\"'=+-@?*\n1é", min_size=1, max_size=4)


@given(st.lists(awkward, min_size=2, max_size=4, unique=True), st.sampled_from(["csv", "tsv", "jsonl", "csv.gz"]))
def test_any_states_survive_a_written_log(tmp_path_factory, states, suffix):
    columns = {"=x": states, "y, z": ["no", "yes"]}
    cases = [{}, *({"=x": state} for state in states), {"y, z": "no"}]
    write_log(cases, columns, path := tmp_path_factory.getbasetemp() / f"log.{suffix}")
    with open_log(path, columns) as log:
        assert [decoded(payload).evidence for _, payload in log.entries()] == cases


def test_no_written_cell_is_a_formula(tmp_path):
    states = ["=1+1", "@sum", "-x", "+y", "-1"]
    write_log([{"=a": state} for state in states], {"=a": states}, tmp_path / "log.csv")
    with (tmp_path / "log.csv").open() as file:
        assert [cell for (cell,) in csv.reader(file)] == ["'=a", "'=1+1", "'@sum", "'-x", "'+y", "-1"]
