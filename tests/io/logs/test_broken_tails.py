"""Every whole case before the damage is read, and then the damage is named."""

import gzip
import json
import random
import zlib

import pytest

from beliefstream import BeliefstreamError, load
from beliefstream.common.files import read_text
from beliefstream.io.logs.logs import open_log
from tests.support.formats import WARD, cases_in, decoded, saved

FORMS = {
    "csv": ("flu,age\n", "no,{}\n"),
    "cas": ("flu age\n", "no {}\n"),
    "arff": ("@relation r\n@attribute age real\n@data\n", "{}\n"),
    "jsonl": ("", '{{"evidence": {{"age": "{}"}}}}\n'),
    "ndjson": ("", '{{"age": "{}"}}\n'),
    "json": ("[", '{{"age": "{}"}},\n'),
}


def ages_before_the_error(path, message):
    ages = []
    with pytest.raises(BeliefstreamError, match=message), open_log(path, load(WARD).states) as log:
        for _, payload in log.entries():
            ages.append(decoded(payload).evidence["age"])
    return ages


@pytest.mark.parametrize("count", [4, 40, 4000])
@pytest.mark.parametrize("kind", FORMS)
def test_a_cut_gzip_gives_each_whole_row_and_no_part_of_one(tmp_path, kind, count):
    head, row = FORMS[kind]
    ages = [str(age) for age in random.Random(0).sample(range(10**8, 10**9), count)]
    packer, text = zlib.compressobj(wbits=31), head + "".join(map(row.format, ages))
    cut = packer.compress(text[:-6].encode()) + packer.flush(zlib.Z_SYNC_FLUSH)
    assert ages_before_the_error(saved(tmp_path / f"log.{kind}.gz", cut), "cut short") == ages[:-1]


@pytest.mark.parametrize("count", [2, 200])
@pytest.mark.parametrize(
    ("kind", "tail", "message"),
    [
        ("csv", 'no,"7\n', "a quote is never closed"),
        ("csv", 'no,"7\nno,8\nno,"9"\nno,10\n', "a quote is never closed"),
        ("cas", "/* no 7\n", "a comment is never closed"),
        ("json", '{"age": "7', "not a valid JSON array"),
    ],
)
def test_the_rows_before_a_stray_sign_are_read(tmp_path, kind, tail, message, count):
    head, row = FORMS[kind]
    log = saved(tmp_path / f"log.{kind}", head + row.format(5) * count + tail)
    line = head.count("\n") + count + 1
    assert ages_before_the_error(log, f"line {line}: .*{message}") == ["5"] * count


def test_a_cell_of_several_lines_is_no_stray_quote(tmp_path):
    log = saved(tmp_path / "log.csv", 'id,flu\n"a\n""b"" \nc" ,yes\nd,maybe\n')
    first, second = cases_in(log)
    assert first == {"flu": "yes"} and second.startswith("line 5")


def test_utf_16_that_ends_within_a_letter_gives_the_rows_before(tmp_path):
    log = saved(tmp_path / "log.csv", "age\n5\n6\n77".encode("utf-16")[:-1])
    assert ages_before_the_error(log, "cut short") == ["5", "6"]


def test_a_file_that_is_read_at_once_is_refused_if_it_is_cut(tmp_path):
    with pytest.raises(BeliefstreamError, match="cut short"):
        read_text(saved(tmp_path / "a.gz", gzip.compress(json.dumps(list(range(999))).encode())[:-20]), 2**20)
