"""Each format of case log, and the ways in which people save them."""

import datetime
import gzip
import io
import json
import sys
import tracemalloc

import openpyxl
import pandas
import pytest

from beliefstream import BeliefstreamError, BeliefstreamWarning, load
from beliefstream.io.logs import binary_tables
from beliefstream.io.logs.logs import open_log
from tests.support.formats import SAMPLES, WARD, cases_in, decoded, edited, quietly, saved
from tests.support.networks import build, root

CASES = [
    {"flu": "yes", "age": "old", "test": "positive"},
    {"flu": "no", "age": "young"},
    {"age": "mid", "test": "negative"},
]
TABLE = "flu,age,test\nyes,70.5,positive\nno,18.25,?\n?,40,negative\n"


def workbook(*sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"s{number}")
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


ROWS = [["flu", "age", "test"], ["yes", 70.5, "positive"], ["no", 18.25], [], [None, 40, "negative"]]
SAVED = {path.name: path.read_bytes() for path in sorted(SAMPLES.glob("cases.*"))} | {
    "cases.xlsx": workbook([["About this book"]], [["Ward 3"], [], *ROWS]),
    "cases.parquet": pandas.read_csv(SAMPLES / "cases.csv").set_index(pandas.Index([7, 3, 5])).to_parquet(),
}


@pytest.mark.parametrize("name", SAVED)
@pytest.mark.parametrize("knowing_nodes", [True, False])
def test_each_format_gives_the_same_cases(tmp_path, name, knowing_nodes):
    assert cases_in(saved(tmp_path / name, SAVED[name]), knowing_nodes=knowing_nodes) == CASES


@pytest.mark.parametrize("name", SAVED)
def test_each_format_is_told_on_standard_input_and_under_gzip(tmp_path, monkeypatch, name):
    with saved(tmp_path / "piped", gzip.compress(SAVED[name])).open() as stream:
        monkeypatch.setattr(sys, "stdin", stream)
        assert cases_in("-") == CASES


@pytest.mark.parametrize("knowing_nodes", [True, False])
@pytest.mark.parametrize(
    "content",
    [
        TABLE.replace(",", "  \t "),
        TABLE.replace(",", " "),
        TABLE.replace(",", "|"),
        TABLE.replace(",", ";").replace(".", ","),
        "sep=;\r\n" + TABLE.replace(",", ";").replace("18.25", "18,250").replace("70.5", "70,5"),
        TABLE.replace("70.5", '"70,5"').upper().encode("utf-16"),
        "The flu ward,,\nMarch 2026,,\n,,\n" + TABLE.replace(",", " ,\u00a0") + ",,\n",
        "Unité 3\n".encode("cp1252") + TABLE.encode(),
        "".join(f"{n or ''},{line},{'José' if n else 'who'}\n" for n, line in enumerate(TABLE.split())).encode(
            "cp1252"
        ),
        "\n".join(",".join(f"'{cell}'" for cell in line.split(",")) for line in TABLE.split()),
        '{"Flu": "yes", "age": 70.5, "test": "positive", "x": 1}\n{"flu": "no", "age": 1, "test": NaN}\n'
        '{"age": 40, "test": "negative"}',
        json.dumps([{"evidence": case} for case in CASES]),
        "".join(json.dumps({"evidence": case}, indent=2) for case in CASES),
    ],
    ids=lambda content: repr(content)[:30],
)
def test_a_log_as_people_save_it_gives_the_clean_cases(tmp_path, content, knowing_nodes):
    assert quietly(cases_in, saved(tmp_path / "log.txt", content), knowing_nodes=knowing_nodes) == CASES


ACCENTED = build([root("état", 0.5, ["sain", "grippé"]), root("x", 0.5, ["a", "sévère"])])


@pytest.mark.parametrize(
    ("content", "last"),
    [
        ("état\nsain\ngrippé\n", {"état": "grippé"}),
        ("x\n" + "a\n" * 5000 + "SÉVÈRE\nsévère\n", {"x": "sévère"}),
        ("@relation r\n@attribute état {sain,grippé}\n@data\ngrippé\n", {"état": "grippé"}),
    ],
    ids=["header", "late value", "ARFF"],
)
def test_windows_1252_is_read_with_one_warning_where_it_makes_names_match(tmp_path, content, last):
    with pytest.warns(BeliefstreamWarning, match="read as Windows-1252") as caught:
        found = cases_in(saved(tmp_path / "log", content.encode("cp1252")), ACCENTED)
    assert len(caught) == 1 and found[-1] == last and all(isinstance(case, dict) for case in found)


def test_another_code_page_is_named_and_an_option_reads_it(tmp_path):
    log = saved(tmp_path / "log.csv", "état,x\ngrippé,a\n".encode("cp850"))
    with pytest.raises(BeliefstreamError, match=r"the header is not valid UTF-8.*--encoding"):
        cases_in(log, ACCENTED)
    assert cases_in(log, ACCENTED, encoding="cp850") == [{"état": "grippé", "x": "a"}]
    bad, good = cases_in(saved(log, "x\nsévère\na\n".encode("cp850")), ACCENTED)
    assert bad.startswith("line 2") and "--encoding" in bad and good == {"x": "a"}
    with pytest.raises(BeliefstreamError, match="unknown encoding 'ansi-ish'"):
        cases_in(log, ACCENTED, encoding="ansi-ish")


def test_a_comma_that_could_be_either_is_settled_by_an_option(tmp_path):
    log = saved(tmp_path / "log.csv", 'flu,age\nno,"1,250"\n')
    assert "--decimal comma" in cases_in(log)[0]
    assert [cases_in(log, decimal=mark)[0]["age"] for mark in ",."] == ["young", "old"]


@pytest.mark.parametrize("time", ["2026-03-14 21:30", "14.03.2026 21:30:00", "3/14/2026 9:30 PM", "14 Mar 2026 21:30"])
def test_a_time_column_is_read_in_other_spellings(tmp_path, time):
    with open_log(saved(tmp_path / "log.csv", f"Time,flu\n{time},no\n"), load(WARD).states) as log:
        assert [decoded(payload).time for _, payload in log.entries()] == [
            datetime.datetime(2026, 3, 14, 21, 30, tzinfo=datetime.UTC).timestamp()
        ]


def test_an_ambiguous_date_costs_a_warning_and_no_case(tmp_path):
    with pytest.warns(BeliefstreamWarning, match="'01/02/2026'.*day or its month first") as caught:
        found = cases_in(saved(tmp_path / "log.csv", "time,flu\n01/02/2026,no\n02/02/2026,yes\n03/02/2026,no\n"))
    assert len(caught) == 1 and [case["flu"] for case in found] == ["no", "yes", "no"]


def test_an_unknown_state_rejects_its_row_by_line_column_and_nearest_state(tmp_path):
    first, bad, last = cases_in(saved(tmp_path / "log.csv", "Title\nage,Test\n1,negative\n\n1,pos\n1,positive\n"))
    assert bad.startswith("line 5, column 2 ('Test'): node 'test' has no state 'pos'. Did you mean 'positive'?")
    assert (first["test"], last["test"]) == ("negative", "positive")


@pytest.mark.parametrize("knowing_nodes", [True, False])
def test_a_table_with_no_header_says_so_and_takes_names(tmp_path, knowing_nodes):
    log = saved(tmp_path / "log.csv", TABLE.partition("\n")[2] * 2 + "yes,1,positive\n")
    with pytest.raises(BeliefstreamError, match=r"no header.*3 columns with --columns"):
        cases_in(log, knowing_nodes=knowing_nodes)
    with pytest.raises(BeliefstreamError, match="gives 2 names, but the rows have 3"):
        cases_in(log, knowing_nodes=knowing_nodes, columns=["flu", "age"])
    assert cases_in(log, knowing_nodes=knowing_nodes, columns=["flu", "age", "test"])[:6] == CASES * 2


def test_columns_sent_blind_of_which_none_matches_are_not_learned_as_an_empty_case(tmp_path):
    assert "no column" in cases_in(saved(tmp_path / "log.csv", "a,b\nx,y\n"), knowing_nodes=False)[0]


def test_numcases_repeats_a_case_and_errors_keep_their_lines(tmp_path):
    log = saved(tmp_path / "log.cas", "IDnum,NumCases,flu\n1,3,yes\n2,-0.5,no\n3,2.0,no\n4,1,maybe\n5,1e9,no\n")
    found = cases_in(log)
    assert found[:3] + found[4:6] == [{"flu": "yes"}] * 3 + [{"flu": "no"}] * 2
    assert [found[at][:24] for at in (3, 6, 7)] == [
        "line 3: NumCases is '-0.",
        "line 5, column 3 ('flu')",
        "line 6: NumCases is '1e9",
    ]


def test_a_decimal_comma_in_a_sheets_text_leaves_its_true_numbers_alone(tmp_path):
    log = saved(tmp_path / "log.xlsx", workbook([["age"], ["18,25"], ["1.240"]]))
    assert [case["age"] for case in cases_in(log)] == ["young", "old"]
    assert cases_in(saved(log, workbook([["age"], [1.234]])), decimal=",") == [{"age": "young"}]


def test_a_last_row_of_totals_is_no_case(tmp_path):
    *cases, last = cases_in(saved(tmp_path / "log.csv", "id,flu,age\nTotal,,1\nb,no,40\nTotal,,41\n"))
    assert cases == [{"age": "young"}, {"flu": "no", "age": "mid"}] and "line 4: the last row holds totals" in last
    network = build([root("block", 0.5, ["partial", "total"]), root("x", 0.5)])
    assert cases_in(saved(tmp_path / "log.csv", "block,x\nTotal,\n"), network) == [{"block": "total"}]


def test_a_sheet_is_chosen_with_a_warning_or_by_name(tmp_path):
    log = saved(tmp_path / "log.xlsx", workbook(ROWS, [["flu"], ["maybe"]]))
    with pytest.warns(BeliefstreamWarning, match="sheet 's0', and not 's1'"):
        assert cases_in(log) == CASES
    assert cases_in(log, sheet="s1")[0].startswith("row 2, column 1")
    with pytest.raises(BeliefstreamError, match="no sheet 'S2'"):
        cases_in(log, sheet="S2")


@pytest.mark.parametrize("name", ["cases.xlsx", "cases.parquet"])
def test_an_oversized_file_is_refused(tmp_path, monkeypatch, name):
    monkeypatch.setattr(binary_tables, "MAX_UNPACKED_SIZE", 1024)
    with pytest.raises(BeliefstreamError, match="limit of 1 KiB"):
        cases_in(saved(tmp_path / "log.gz", gzip.compress(SAVED[name])))


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(BeliefstreamError, match=r"beliefstream\[xlsx\]"):
        cases_in(saved(tmp_path / "cases.xlsx", SAVED["cases.xlsx"]))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("cases.csv", "c-2", '"c-2', "line 3: not a valid table: a quote is never closed"),
        ("cases.cas", "*/", "", "line 2: a comment is never closed"),
        ("cases.arff", "numeric", "relational", "line 4: the attribute 'age' has the type 'relational'"),
        ("cases.arff", "@data", "", "line 7: not valid ARFF"),
        ("cases.json", "null},", "null}", "line 4: not a valid JSON array"),
        ("cases.json", "]", "", "line 6: not a valid JSON array"),
    ],
)
def test_a_broken_log_says_where(tmp_path, name, old, new, message):
    with pytest.raises(BeliefstreamError, match=message):
        cases_in(edited(tmp_path, name, old, new))


@pytest.mark.parametrize("name", ["log.csv", "log.json"])
def test_a_long_log_is_streamed(tmp_path, name):
    note, count = "x" * 4000, 5000
    table = "flu,note\n" + f"no,{note}\n" * count
    saved(tmp_path / name, table if name == "log.csv" else json.dumps([{"flu": "no", "note": note}] * count))
    with open_log(tmp_path / name, load(WARD).states) as log:
        tracemalloc.start()
        read = quietly(sum, (1 for _ in log.entries(most=100)))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert read == count and peak < len(table) / 4
