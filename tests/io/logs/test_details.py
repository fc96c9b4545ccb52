"""Columns and keys that describe a case."""

import csv
import io
import json
from itertools import starmap

import pytest

from beliefstream import BeliefstreamWarning
from beliefstream.io.logs.logs import open_log
from beliefstream.stream.events import Event
from beliefstream.stream.processor import ModelSpec, Processor
from tests.support.formats import cases_in, events_in, quietly, saved
from tests.support.networks import build, root

pytestmark = pytest.mark.filterwarnings("error::beliefstream.BeliefstreamWarning")

FLU = {"evidence": {"flu": "yes"}}


@pytest.fixture(params=["csv", "jsonl"])
def read(request, tmp_path):
    """The events of a log with these columns beside `flu`."""

    def events(network=None, **columns):
        rows = [dict(zip(columns, cells, strict=True), flu="yes") for cells in zip(*columns.values(), strict=True)]
        csv.writer(table := io.StringIO()).writerows([rows[0], *(row.values() for row in rows)])
        content = table.getvalue() if request.param == "csv" else "\n".join(map(json.dumps, rows))
        return events_in(saved(tmp_path / f"log.{request.param}", content), network)

    return events


@pytest.mark.parametrize("flag", ["learn", "open", "reviewed", "partial"])
def test_a_flag_is_the_events(read, flag):
    found = read(id="abc", **{flag.title(): [False, "TRUE", None]})
    assert found == [FLU | {"id": "a", flag: False}, FLU | {"id": "b", flag: True}, FLU | {"id": "c"}]


def test_source_and_explain_are_the_events_and_a_gap_changes_no_whole_number(read):
    first, second = read(id=[7.0, None], source=[3.0, "lab"], explain=["Age", "NA"])
    assert (first, second) == (FLU | {"id": "7", "source": "3", "explain": "age"}, FLU | {"source": "lab"})


@pytest.mark.parametrize(
    "columns",
    [
        {"reviewed": [True, "by Ann"]},
        {"explain": ["flu", "see the chart"]},
        {"learn": [0, 1]},
        {"open": [True, False]},
        {"source": ["x" * 300]},
        {"reviewed": [None] * 60 + ["by Ann", True]},
    ],
    ids=["words", "no node", "numbers", "open with no id", "long", "late"],
)
def test_a_column_that_does_not_fit_its_role_is_ignored_with_one_warning(read, columns):
    ((name, cells),) = columns.items()
    with pytest.warns(BeliefstreamWarning, match=f"ignoring the columns? '{name}'") as caught:
        assert read(**columns) == [FLU] * len(cells)
    assert len(caught) == 1


def test_a_slip_in_a_column_that_has_proved_its_role_rejects_only_its_row(read):
    *_, bad, last = read(learn=[False] * 60 + ["flase", False])
    assert bad == "`learn` is 'flase'. Expected true or false" and last == FLU | {"learn": False}


def test_a_node_keeps_its_name(read):
    network = build([root("flu", 0.5), root("learn", 0.5, ["False", "True"])])
    assert read(network, learn=["False"]) == [{"evidence": {"flu": "yes", "learn": "False"}}]


def test_a_flat_piece_may_only_close_its_case(tmp_path):
    log = saved(tmp_path / "log.jsonl", '{"id": "a", "open": true, "flu": "yes"}\n{"id": "a", "open": false}')
    assert events_in(log)[1] == {"evidence": {}, "id": "a", "open": False}


@pytest.mark.parametrize("time", [1767225600, 1767225600000, 1767225600000.0, 1767225600 * 10**6, 1767225600 * 10**9])
def test_a_time_may_count_from_1970_in_any_unit(read, time):
    assert read(time=[time]) == [FLU | {"time": "2026-01-01T00:00:00+00:00"}]


def test_rows_with_an_id_and_a_time_are_dated(read):
    found = read(id=["P1", "P1", None], time=["2026-01-05", None, "2026-01-05"])
    assert [event.get("dated") for event in found] == [True, None, None]


@pytest.mark.parametrize("times", [["01/02/2026", "13/02/2026"], ["baseline", "week 2"], [1, 20260301]])
def test_times_that_cannot_be_read_still_tell_rows_apart(read, times):
    with pytest.warns(BeliefstreamWarning, match="except to tell the rows of one id apart"):
        assert read(id=["P1", "P1"], time=times) == [FLU | {"id": "P1", "dated": str(time)} for time in times]


@pytest.mark.parametrize("time", ["2026-0{}-05", "0{}/05/2026", "visit {}", "176722560{}000"])
def test_visits_are_learned_one_by_one_and_only_a_true_copy_is_dropped(tmp_path, time):
    rows = [(1, "no", True), (2, "no", True), (2, "no", True), (3, "no", True), (4, "yes", True), (6, "yes", False)]
    table = "id,time,wear,learn\n" + "".join(f"P1,{time.format(n)},{wear},{learn}\n" for n, wear, learn in rows)
    processor = Processor(ModelSpec(network := build([root("wear", 0.3)])))
    with open_log(saved(tmp_path / "visits.csv", table), network.states) as log:
        processor.process(quietly(list, starmap(Event, log.entries())))
    assert processor.counts.learned == 4
    assert processor.learner.predict_one({})["wear"]["yes"] == pytest.approx(4 / 14)


def test_a_members_column_that_is_also_a_node_draws_a_warning(tmp_path):
    network = build([root("flu", 0.5), root("site", 0.5, ("north", "south"))])
    path = saved(tmp_path / "log.csv", "flu,Site\nyes,north\n")
    with pytest.warns(BeliefstreamWarning, match="'Site' names the members and is a node too"):
        assert cases_in(path, network, by="site") == [{"flu": "yes", "site": "north"}]
