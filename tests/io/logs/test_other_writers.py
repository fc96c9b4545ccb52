"""Tables as other programs write them by default. The texts are the output of R 4.2 and Weka 3.9."""

import json
import warnings

import pandas
import pyagrum
import pytest

from beliefstream import BeliefstreamError
from beliefstream.io.logs import json_tables
from tests.support.formats import cases_in, one_node, saved, understood
from tests.support.networks import build, root

pytestmark = pytest.mark.filterwarnings("error::beliefstream.BeliefstreamWarning", "ignore:The default")

NETWORK = build(
    [
        root("bearing wear", 0.5, ['it\'s "ok"', "worn, badly"]),
        root("2nd temp", 0.5, ["(-inf-37]", "(37-inf)"]),
        root("ok", 0.5, ["0", "1"]),
    ]
)
CASES = [
    {"bearing wear": 'it\'s "ok"', "2nd temp": "(-inf-37]", "ok": "1"},
    {"bearing wear": "worn, badly", "ok": "0"},
    {"2nd temp": "(37-inf)"},
]
WRITTEN = {
    "write.csv": (
        '"","time","bearing.wear","X2nd.temp","ok"\n'
        '"1",2026-01-05 10:00:00,"it\'s ""ok""",36.5,TRUE\n'
        '"2",2026-01-05 10:00:01,"worn, badly",NA,FALSE\n'
        '"3",2026-01-05 10:00:02,NA,1e+05,NA\n'
    ),
    "write.csv2": (
        '"";"time";"bearing.wear";"X2nd.temp";"ok"\n'
        '"1";2026-01-05 10:00:00;"it\'s ""ok""";36,5;TRUE\n'
        '"2";2026-01-05 10:00:01;"worn, badly";NA;FALSE\n'
        '"3";2026-01-05 10:00:02;NA;1e+05;NA\n'
    ),
    "write.table": r"""
"time" "bearing.wear" "X2nd.temp" "ok"
"1" 2026-01-05 10:00:00 "it's \"ok\"" 36.5 TRUE
"2" 2026-01-05 10:00:01 "worn, badly" NA FALSE
"3" 2026-01-05 10:00:02 NA 1e+05 NA
""".lstrip(),
    "write.table with tabs": """
"time"\t"bearing.wear"\t"X2nd.temp"\t"ok"
"1"\t2026-01-05 10:00:00\t"it's \\"ok\\""\t36.5\tTRUE
"2"\t2026-01-05 10:00:01\t"worn, badly"\tNA\tFALSE
"3"\t2026-01-05 10:00:02\tNA\t1e+05\tNA
""".lstrip(),
    "Weka's ARFF": r"""
@relation r

@attribute 'bearing wear' {'it\'s \"ok\"','worn, badly'}
@attribute '2nd temp' {'\'(-inf-37]\'','\'(37-inf)\''}
@attribute ok numeric

@data

'it\'s \"ok\"','\'(-inf-37]\'',1
'worn, badly',?,0
?,'\'(37-inf)\'',?
""".lstrip(),
    "Weka's CSV": r"""
'bearing wear','2nd temp',ok
'it\'s \"ok\"','\'(-inf-37]\'',1
'worn, badly',?,0
?,'\'(37-inf)\'',?
""".lstrip(),
}
FRAME = pandas.DataFrame(
    {
        "time": pandas.date_range("2026-01-05", periods=3),
        "bearing wear": ['it\'s "ok"', "worn, badly", None],
        "2nd temp": [36.5, None, 1e5],
        "ok": [1, 0, None],
    }
)
WRITTEN |= {"to_csv": FRAME.to_csv(), "to_csv with no label": FRAME.to_csv(index_label=False)}
WRITTEN["to_dict, with NaN"] = json.dumps(FRAME.drop(columns="time").to_dict())
WRITTEN["write.table, padded"] = WRITTEN["write.table"].replace("\n", "  \r\n")
with warnings.catch_warnings(action="ignore"):  # pandas means to change how it writes times
    WRITTEN |= {orient: FRAME.to_json(orient=orient) for orient in ("columns", "index", "split", "records")}
    WRITTEN |= {"table": FRAME.to_json(orient="table", index=False), "indented": FRAME.to_json(indent=2)}


@pytest.mark.parametrize("knowing_nodes", [True, False])
@pytest.mark.parametrize("writer", WRITTEN)
def test_each_writers_table_gives_the_same_cases(tmp_path, writer, knowing_nodes):
    assert cases_in(saved(tmp_path / "log", WRITTEN[writer]), NETWORK, knowing_nodes=knowing_nodes) == CASES


@pytest.mark.parametrize(
    "content",
    [
        '"flu"\n"1" "yes"\n"2" "no"\n',
        '"flu" "age"\n"Ann" "yes" NA\n"Bo" "no" NA\n',
        "flu\tage\n7\tyes\tNA\n3\tno\tNA\n",
    ],
)
def test_row_names_have_no_cell_in_the_header(tmp_path, content):
    assert cases_in(saved(tmp_path / "log.txt", content)) == [{"flu": "yes"}, {"flu": "no"}]


@pytest.mark.parametrize(
    "content", ["age,flu\n70,5,yes\n18,25,no\n", "age,flu\n1,5,yes\n", "age flu\n70 y yes\n3 y no"]
)
def test_rows_that_are_too_long_for_another_reason_are_not_shifted(tmp_path, content):
    assert all("the row has 3 cells" in str(case) for case in cases_in(saved(tmp_path / "log.txt", content)))


def test_wekas_quotes_are_honoured_however_late_they_come(tmp_path):
    log = saved(tmp_path / "log.csv", "'bearing wear',ok\n" + "?,1\n" * 100 + "'worn, badly',0\n")
    assert cases_in(log, NETWORK)[-1] == CASES[1]


def test_a_name_as_r_spells_it_yields_to_a_closer_one(tmp_path):
    with pytest.warns(match="ignoring the columns 'bearing.wear'"):
        found = cases_in(saved(tmp_path / "log.csv", 'bearing.wear,Bearing_Wear\nx,"worn, badly"\n'), NETWORK)
    assert found == [{"bearing wear": "worn, badly"}]


def test_pyagrums_sample_of_a_discretized_variable_holds_readings(tmp_path):
    pyagrum.initRandom(1)
    source = pyagrum.fastBN("x[1,2.5,4]")
    pyagrum.generateSample(source, 30, str(log := tmp_path / "log.csv"))
    variable = source.variable("x")
    expected = [{"x": variable.label(variable.index(cell))} for cell in log.read_text().split()[1:]]
    assert len(expected) == 30 and cases_in(log, one_node(list(variable.labels()))) == expected


def test_json_rows_with_no_header_ask_for_names_and_take_them(tmp_path):
    log = saved(tmp_path / "log.json", FRAME.to_json(orient="values"))
    with pytest.raises(BeliefstreamError, match=r"no header.*--columns"):
        cases_in(log, NETWORK)
    assert cases_in(log, NETWORK, columns=list(FRAME)) == CASES


@pytest.mark.parametrize("indent", [None, 1])
def test_a_json_table_may_be_larger_than_an_event_up_to_a_limit(tmp_path, monkeypatch, indent):
    log = saved(tmp_path / "log.json", FRAME.assign(id="x" * 500_000).to_json(indent=indent).replace('"id"', '""'))
    assert cases_in(log, NETWORK) == CASES
    monkeypatch.setattr(json_tables, "MAX_TABLE_SIZE", 2**19)
    with pytest.raises(BeliefstreamError, match="512 KiB"):
        cases_in(log, NETWORK)


def test_one_record_of_likelihoods_is_no_table(tmp_path):
    record = {"ok": {"0": 0.2, "1": 0.8}}
    assert cases_in(saved(tmp_path / "log.json", json.dumps(record)), NETWORK) == [understood(NETWORK, record)]
