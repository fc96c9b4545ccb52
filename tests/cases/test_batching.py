"""A log gives the same model, results, dead letters and errors, however it is cut into batches."""

import warnings
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas
import polars
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beliefstream import BeliefstreamError, CaseError, Learner
from beliefstream.common.options import StreamRules
from beliefstream.io.logs import arrow, coded_columns, delimited, frames, lines
from beliefstream.io.logs.log_entry import LogOptions
from beliefstream.io.logs.logs import open_log
from beliefstream.replay.runner import replay
from beliefstream.stream.events import Event
from beliefstream.stream.outcomes import Outcomes, serialize
from beliefstream.stream.processor import ModelSpec, Processor
from tests.support.networks import bits, build, child, root

HEAT = root("heat", 0.4, ("cold", "höt")) | {"intervals": {"cold": [0, 37.5], "höt": [37.5, 50]}}
NETWORK = build([root("flu", 0.3), child("cough", "flu", 0.0, 0.8), HEAT])
CELLS = ["no", "yes", "", "?", " yes", "YES ", "1", "NA", "höt", "36.6", "38,2", "maybe", "{yes 0.2}", ">37", "Total"]
ODD_CELLS = ['"yes"', '"', '"a""b"', '"no" ', 'n"o', "'a", "b'", "it's", "h\udcf6t", "\x00", "\r", "\n", "y" * 1001]
MEMBERS = [f'"{node}":{value}' for node in ("flu", "cough") for value in ('"no"', ' "yes"', "null", "true", "1.0")]
ODD_MEMBERS = [
    '"heat":38',
    '"flu":"maybe"',
    '"flue":"no"',
    '"":true',
    '"flu":["no"]',
    '"flu":{"no":0.2}',
    '"flu":"a,b"',
]
ODD_MEMBERS += ['"\\u0000weight":0.5', '"flu":"\udcff"', '"flu"', "", '"flu":"no"}', '"evidence":{"flu":"no"', " "]


def mostly(usual, odd):
    return st.sampled_from([*usual * (8 * len(odd) // len(usual) + 1), *odd])


@contextmanager
def short_chunks():
    """So that even a short table is read in several chunks, and column by column."""
    with (
        patch.object(lines, "_CHUNK", 50),
        patch.multiple(delimited, _LINES_AT_ONCE=3, _LEAST_TEXT_IN_COLUMNS=0),
        patch.multiple(coded_columns, _FEWEST_ROWS=23, _MOST_ROWS=23),
        patch.object(frames, "FEWEST_GROUPED", 1),
        patch.object(arrow, "FEWEST_GROUPED", 1),
    ):
        yield


def comparable(processor, outcomes):
    whole = Outcomes.joined(outcomes)
    results = [text for group in whole.results for text in group.to_json()]
    return (
        results,
        list(map(serialize, whole.dead_letters)),
        processor.snapshot().to_bytes(),
        processor.status().notices,
    )


def replayed(path, most, **options):
    """All that comes of a replay in batches of `most`."""
    processor, outcomes = Processor(ModelSpec(NETWORK, targets=("flu",), **options)), []
    with warnings.catch_warnings(record=True, action="always") as told, open_log(path, NETWORK.states) as log:
        try:
            outcomes.extend(replay(processor, log.batches(most)))
        except BeliefstreamError as error:
            told.append(warnings.WarningMessage(error, UserWarning, "", 0))
    return comparable(processor, outcomes), [str(it.message) for it in told]


def assert_equal_in_any_batches(path, options):
    with short_chunks():
        found = replayed(path, 1000, **options)
    assert found == replayed(path, 1, **options)


specs = st.sampled_from([{"results": False}, {}, {"frozen": True, "predicts": True}])
line_ends = mostly(["\n", "\r\n"], ["\r", "\n\n", "\n \n"])


@given(
    st.sampled_from(",;\t"),
    st.lists(
        st.tuples(mostly([4], [1, 3, 5]), st.tuples(*[mostly(CELLS, ODD_CELLS)] * 5), line_ends),
        min_size=10,
        max_size=30,
    ),
    st.booleans(),
    st.sampled_from(["note", "id"]),
    specs,
)
def test_a_text_table(tmp_path_factory, delimiter, rows, is_cut, column, options):
    top = f"flu,{column},cough,heat\n" + "".join(f"yes,{number},no,cold\n" for number in range(70))
    text = top.replace(",", delimiter) + "".join(delimiter.join(cells[:width]) + end for width, cells, end in rows)
    (path := tmp_path_factory.mktemp("log") / "log.csv").write_bytes(
        text[: -is_cut or None].encode(errors="surrogateescape")
    )
    assert_equal_in_any_batches(path, options)


@given(
    st.lists(
        st.tuples(
            mostly(
                ['{"evidence":{', '{"evidence": {'], ['{"id":7,"evidence":{', '{"id":8,"open":true,"evidence":{', "{"]
            ),
            st.lists(mostly(MEMBERS, ODD_MEMBERS), max_size=4),
            mostly(["}}"], ["}", '},"learn":false}', "}}}", "}},"]),
            line_ends,
        ),
        min_size=10,
        max_size=30,
    ),
    specs,
)
def test_json_lines(tmp_path_factory, events, options):
    text = '{"evidence":{"flu":"no"}}\n' * 25 + "".join(a + ",".join(it) + b + end for a, it, b, end in events)
    (path := tmp_path_factory.mktemp("log") / "log.jsonl").write_bytes(text.encode(errors="surrogateescape"))
    assert_equal_in_any_batches(path, options)


def test_a_long_regular_table_is_read_in_columns_up_to_its_first_odd_line():
    text = ["flu,cough\r\n", *['"yes",no\r\n'] * 7, 'yes, "no"\r\n', "no,no\r\n"]
    with short_chunks():
        table = delimited.read_delimited(iter(text), NETWORK.states, "log", LogOptions(), may_read_ahead=True)
        in_columns = [row for chunk in table.chunks for row in coded_columns.rows_in(chunk)]
        rest = list(table.rows)
    assert in_columns == [(line, ["yes", "no"]) for line in range(2, 8)]
    assert rest == [(8, ["yes", "no"]), (9, ["yes", "no"]), (10, ["no", "no"])]


def test_rejections_of_two_kinds_give_one_snapshot_in_any_batches(tmp_path):
    sound = '{"evidence":{"flu":"no"}}\n' * 25
    impossible = '{"evidence":{"flu":"no","cough":"yes"}}\n'
    unknown = '{"evidence":{"flu":"maybe"}}\n'
    (tmp_path / "log.jsonl").write_text(sound + impossible + unknown + sound)
    assert_equal_in_any_batches(tmp_path / "log.jsonl", {})


labels = mostly(
    [b"%d" % it for it in range(150)] + [b'"a b"', b'"7"'],
    [b"07", b"-1", b'""', b'"\\n"', b"1.5", b"null", b'"evidence"', b"\n3", b'"%b"' % (b"x" * 257)],
)


@given(st.integers(0, 10_000), st.lists(labels, min_size=60, max_size=60), st.sampled_from([0, 5, 10_000]), specs)
def test_a_services_events(seed, ids, window, options):
    random, events, position = np.random.default_rng(seed), [], 0
    for label in ids:
        members = random.choice(ODD_MEMBERS if random.random() < 0.05 else MEMBERS, random.integers(3))
        rest = random.choice([b"}", b',"open":true}', b"\n}", b"}\r", b"}\n"], p=[0.96, 0.01, 0.01, 0.01, 0.01])
        text = b'{"id": %b, "evidence": {%b}%b' % (label, ",".join(members).encode(errors="surrogateescape"), rest)
        position += int(random.choice([1, 3, 0, -2], p=[0.82, 0.16, 0.01, 0.01]))
        origin = f"plant/{random.integers(2)}", max(len(events) - int(random.choice([0, 4], p=[0.95, 0.05])), 0)
        events.append(Event(max(position, 0), text, origin if random.random() < seed % 3 / 2 else None))

    def processed(size):
        processor = Processor(ModelSpec(NETWORK, targets=("flu",), stream=StreamRules(window), **options))
        return comparable(processor, [processor.process(events[at : at + size]) for at in range(0, 60, size)])

    assert processed(20) == processed(1)


def random_frame(seed):
    random = np.random.default_rng(seed)
    kinds = [
        ([*CELLS[:-1], None], "str"),
        ([*CELLS[:-1], None], "category"),
        ([True, False, None], "boolean"),
        ([0, 1, 2, None], "Int8"),
        ([0.0, 1.0, 36.6, 37.8, np.nan], random.choice(["float32", "float64"])),
    ]
    chosen = {name: kinds[random.integers(len(kinds))] for name in ("flu", "cough", "heat", "note")}
    return pandas.DataFrame(
        {
            name: pandas.Series([values[at] for at in random.integers(len(values), size=130)], dtype=kind)
            for name, (values, kind) in chosen.items()
        }
    )


@settings(max_examples=12)
@given(st.integers(0, 10_000), specs)
def test_parquet(tmp_path_factory, seed, options):
    random_frame(seed).to_parquet(path := tmp_path_factory.mktemp("log") / "log.parquet", row_group_size=70)
    assert_equal_in_any_batches(path, options)


@pytest.mark.filterwarnings("ignore:.*ignoring the columns")
@pytest.mark.parametrize(
    "convert", [pandas.DataFrame, partial(pandas.DataFrame, dtype=object), polars.from_pandas, pyarrow.table]
)
@settings(max_examples=12)
@given(st.integers(0, 10_000))
def test_a_frame(convert, seed):
    frame = convert(random_frame(seed))

    def learned(cases):
        learner, errors = Learner(NETWORK), []
        summary = learner.learn_many(cases, lambda index, error: errors.append((index, error.code, str(error))))
        return summary, errors, bits(learner.network)

    row_by_row = learned(frame)
    with short_chunks():
        assert learned(frame) == row_by_row


def test_an_index_outside_an_arrow_dictionary_is_not_followed():
    column = pyarrow.DictionaryArray.from_arrays(pyarrow.array([0, 7] * 500, "int32"), ["no", "yes"], safe=False)
    with pytest.raises(pyarrow.ArrowIndexError):
        Learner(NETWORK).learn_many(pyarrow.table({"flu": column}))


def test_a_bad_row_deep_in_a_frame_is_named_by_its_index():
    frame = pandas.DataFrame({"flu": ["no", "yes"] * 2500})
    frame.loc[4321, "flu"] = "maybe"
    with pytest.raises(CaseError, match="case at index 4321: node 'flu' has no state 'maybe'"):
        Learner(NETWORK).predict_many(frame)
