"""Generated tables give the same cases as frames and as files, and those are the cases that were meant."""

import math
from datetime import date, datetime
from decimal import Decimal
from typing import Any, NamedTuple

import pandas
import polars
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.formats import cases_in, cases_of_frame, saved, understood
from tests.support.networks import build, root

pytestmark = pytest.mark.filterwarnings(
    "ignore:The default:DeprecationWarning", "error::beliefstream.BeliefstreamWarning"
)


class Kind(NamedTuple):
    """A node, the values that its column may hold with what each means, and the column's type in each library."""

    states: list[str]
    meanings: list[tuple[Any, Any]]
    in_pandas: Any
    in_polars: Any
    traits: dict[str, Any] | None = None


def each(states, values, in_pandas, in_polars):
    kinds = st.tuples(st.sampled_from(in_pandas), st.sampled_from(in_polars))
    return kinds.map(lambda types: Kind(states, list(zip(values, states, strict=True)), *types))


def words(states):
    kinds = [polars.String, polars.Categorical, polars.Enum(states)]
    return each(states, states, [object, "string", "category"], kinds)


def readings(tenths, types, is_named):
    cut = tenths / 10
    states = [f"(-inf, {cut}]", f"({cut}, inf)"] if is_named else ["low", "high"]
    meanings = [((tenths - 1) / 10, states[0]), (cut, states[not is_named]), ((tenths + 1) / 10, states[1])]
    if types[1] == polars.Decimal(9, 1):
        meanings = [(Decimal(str(value)), state) for value, state in meanings]
    traits = {} if is_named else {"intervals": {"low": [-math.inf, cut], "high": [cut, math.inf]}}
    return Kind(states, meanings, *types, traits)


AWKWARD = st.text("ab ,;\"'\\=-?\n1é[{", min_size=1, max_size=4) | st.sampled_from(["NA", "None", "null", "Total"])
FLOATS = [(kind, polars.Float64) for kind in ("float64", "Float64")]
FLOATS += [(kind, polars.Float32) for kind in ("float32", "Float32", "float32[pyarrow]")]
TRUTHS = [[False, True], [object, "boolean", "category"], [polars.Boolean]]
CODES = [["float64", "Int8", "UInt64", "category"], [polars.Int8, polars.Float32]]
DAYS = ["2026-03-01", "2026-12-31"]
SOFT = ["a, b", "it's", '"c"']
LISTS = [SOFT[:1], SOFT[1:], SOFT]
MAPS = [{SOFT[0]: 0.8, SOFT[1]: 0.2}, {SOFT[2]: 0.5}]
KINDS = st.one_of(
    st.lists(AWKWARD.filter(str.strip), min_size=2, max_size=4, unique=True).flatmap(words),
    st.builds(
        readings, st.integers(-20000, 20000), st.sampled_from([*FLOATS, (object, polars.Decimal(9, 1))]), st.booleans()
    ),
    each(["0", "1", "7"], [0, 1, 7], *CODES),
    each(["False", "True"], [0, 1], *CODES),
    each(["FALSE", "TRUE"], *TRUTHS),
    each(["0", "1"], *TRUTHS),
    each(DAYS, list(map(date.fromisoformat, DAYS)), [object], [polars.Date]),
    each(
        DAYS,
        list(map(datetime.fromisoformat, DAYS)),
        ["datetime64[ns]"],
        [polars.Datetime("ms"), polars.Datetime("ns")],
    ),
    st.just(Kind(SOFT, list(zip(LISTS, LISTS, strict=True)), object, polars.List(polars.String))),
    st.just(Kind(SOFT, list(zip(MAPS, MAPS, strict=True)), object, polars.Struct(dict.fromkeys(SOFT, polars.Float32)))),
)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.data(), st.dictionaries(st.sampled_from(["a", "b c", "7", "é,", "open", "time"]), KINDS, min_size=1, max_size=4)
)
def test_frames_csv_parquet_and_json_lines_are_equal(tmp_path_factory, data, kinds):
    network = build(
        [root(name, dict.fromkeys(it.states[1:], 0.1), it.states) | (it.traits or {}) for name, it in kinds.items()]
    )
    cells = {name: st.sampled_from([*kind.meanings, (None, None)]) for name, kind in kinds.items()}
    rows = data.draw(st.lists(st.fixed_dictionaries(cells), min_size=1, max_size=6))
    repeats = [data.draw(st.integers(0, 2)) for _ in rows]
    once = [understood(network, {name: meaning for name, (_, meaning) in row.items()}) for row in rows]
    expected = [case for case, count in zip(once, repeats, strict=True) for _ in range(count)]

    values = {name: [row[name][0] for row in rows] for name in kinds}
    in_pandas = pandas.DataFrame(
        {"NumCases": repeats} | {name: pandas.Series(values[name], dtype=it.in_pandas) for name, it in kinds.items()}
    )
    in_polars = polars.DataFrame(
        {"NumCases": repeats} | {name: polars.Series(values[name], dtype=it.in_polars) for name, it in kinds.items()}
    )
    indexed = (
        in_pandas.set_index(data.draw(st.sampled_from(["NumCases", list(in_pandas)[:2]])))
        if is_flat(in_polars)
        else in_pandas
    )
    for frame in (in_pandas, indexed, in_polars, in_polars.lazy(), pyarrow.table(indexed), in_polars.to_arrow()):
        assert cases_of_frame(frame, network) == expected
        assert cases_of_frame(frame, network, repeated=False) == once

    folder = tmp_path_factory.getbasetemp()
    in_polars.write_parquet(folder / "polars.parquet")
    files = {"pandas.csv": in_pandas.to_csv(), "indexed.csv": indexed.to_csv(), "pandas.parquet": indexed.to_parquet()}
    files |= {"polars.parquet": (folder / "polars.parquet").read_bytes(), "polars.jsonl": in_polars.write_ndjson()}
    files["polars.json"] = in_polars.write_json()
    if is_flat(in_polars):
        files["polars.csv"] = in_polars.write_csv()
    # pandas writes a float32 to JSON with digits that it never had, so that file holds another table.
    if not any("float32" in str(kind.in_pandas).lower() for kind in kinds.values()):
        files["pandas.jsonl"] = in_pandas.to_json(orient="records", lines=True)
        files |= {f"{orient}.json": in_pandas.to_json(orient=orient) for orient in ("columns", "index", "split")}
    for name, content in files.items():
        assert cases_in(saved(folder / name, content), network) == expected, name


def is_flat(frame):
    return not any(kind.is_nested() for kind in frame.dtypes)
