"""Arrow's nested types and its times, in frames of any length and with or without pandas."""

import json
import subprocess
import sys

import pandas
import polars
import pyarrow
import pyarrow.parquet
import pytest

from beliefstream import BeliefstreamError, load
from beliefstream.io.logs.coded_columns import FEWEST_GROUPED
from tests.support.formats import WARD, cases_of_frame, understood

NETWORK = load(WARD)
MOMENT = 1_700_000_000_123_456_789
ZONED = pyarrow.timestamp("ns", "+01:00")
PLAIN_TEXT = "2023-11-14T22:13:20.123456"
ZONED_TEXT = "2023-11-14T23:13:20.123456+01:00"
NANOSECONDS = pyarrow.table(
    {
        "plain": pyarrow.array([MOMENT], pyarrow.timestamp("ns")),
        "coded": pyarrow.array([MOMENT], pyarrow.timestamp("ns")).dictionary_encode(),
        "zoned": pyarrow.array([MOMENT], ZONED),
        "span": pyarrow.array([1_500_000_001], pyarrow.duration("ns")),
        "clock": pyarrow.array([1_500_000_001], pyarrow.time64("ns")),
        "list": pyarrow.array([[MOMENT]], pyarrow.list_(ZONED)),
        "fixed": pyarrow.array([[MOMENT]], pyarrow.list_(ZONED, 1)),
        "struct": pyarrow.array([{"at": [MOMENT]}], pyarrow.struct({"at": pyarrow.large_list(ZONED)})),
        "map": pyarrow.array([[("at", MOMENT)]], pyarrow.map_(pyarrow.string(), ZONED)),
    }
)
# Prints what is read from a Parquet file, in a process that may be kept from importing pandas.
READER = """
import json, sys

class WithoutPandas:
    def find_spec(self, name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name, name=name)

path, has_pandas = sys.argv[1], sys.argv[2] == "True"
if not has_pandas:
    sys.meta_path.insert(0, WithoutPandas())

import pyarrow.parquet
from beliefstream.io.logs.binary_tables import read_parquet, read_parquet_records
from beliefstream.io.logs.in_memory import one_case
from beliefstream.common.files import open_source

frame = pyarrow.parquet.ParquetFile(path).read()
(case,) = one_case(frame, dict.fromkeys(frame.column_names, ["a"])).findings
with open_source(path) as source:
    ((_, row),) = read_parquet(source, path).rows
with open_source(path) as source:
    ((_, record),) = read_parquet_records(source, path)
print(json.dumps([case, row, json.loads(record)]))
"""


def backed_by_arrow(table):
    return table.to_pandas(types_mapper=pandas.ArrowDtype)


@pytest.mark.parametrize("form", [backed_by_arrow, polars.from_arrow, pyarrow.table])
@pytest.mark.parametrize("pairs", [1, FEWEST_GROUPED])
def test_a_struct_holds_likelihoods_in_a_frame_of_any_length(form, pairs):
    likelihoods = {"no": 0.2, "yes": 0.8}
    frame = form(pyarrow.table({"flu": [likelihoods, None] * pairs}))
    assert cases_of_frame(frame, NETWORK) == [understood(NETWORK, {"flu": likelihoods}), {}] * pairs


@pytest.mark.parametrize("kind", [pyarrow.string(), pyarrow.large_string(), pyarrow.string_view()], ids=str)
def test_each_kind_of_text_is_read_from_a_long_frame(kind):
    table = pyarrow.table({"flu": pyarrow.array(["yes", None] * FEWEST_GROUPED, kind)})
    assert cases_of_frame(backed_by_arrow(table), NETWORK) == [{"flu": "yes"}, {}] * FEWEST_GROUPED


@pytest.mark.parametrize("has_pandas", [False, True])
def test_nanoseconds_are_cut_to_microseconds_with_or_without_pandas(tmp_path, has_pandas):
    pyarrow.parquet.write_table(NANOSECONDS, tmp_path / "log.parquet")
    printed = subprocess.check_output([sys.executable, "-c", READER, tmp_path / "log.parquet", str(has_pandas)])
    case, row, record = json.loads(printed)
    assert list(case.values()) == row
    assert row[:5] == [PLAIN_TEXT, PLAIN_TEXT, ZONED_TEXT, "0:00:01.500000", "00:00:01.500000"]
    assert all(ZONED_TEXT in cell for cell in row[5:])
    assert (record["zoned"], record["span"], record["struct"]) == (ZONED_TEXT, 1.5, {"at": [ZONED_TEXT]})


def test_a_time_past_the_calendar_is_named_by_its_column():
    table = pyarrow.table({"flu": ["yes"], "age": pyarrow.array([2**63 - 1], pyarrow.timestamp("us"))})
    with pytest.raises(BeliefstreamError, match="the column 'age' has a time outside the years 1 to 9999"):
        cases_of_frame(table, NETWORK)
