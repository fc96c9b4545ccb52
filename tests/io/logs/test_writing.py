"""A table that is written a batch at a time reads back, through other libraries, as the values that went in."""

import csv
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from beliefstream import Learner
from beliefstream.io.logs.writing import table_writer
from tests.support.networks import build, root
from tests.support.processes import run

# None starts like a formula, which a text table would defuse.
words = st.text(st.sampled_from('a,]"\\\n\t\0é'), max_size=40).map("w{}".format)


def read_back(path):
    if path.suffix == ".parquet":
        return parquet.read_table(path).to_pylist()
    with path.open(encoding="utf-8", newline="") as file:
        if path.suffix == ".jsonl":
            return list(map(json.loads, file))
        return list(csv.DictReader(file, delimiter="\t" if path.suffix == ".tsv" else ","))


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".jsonl", ".parquet"])
@settings(max_examples=25)
@given(
    st.lists(words, min_size=5, max_size=5, unique=True), st.lists(words, min_size=1, max_size=4), st.integers(0, 99)
)
def test_every_value_comes_back(tmp_path_factory, suffix, names, texts, seed):
    random, path, expected = np.random.default_rng(seed), tmp_path_factory.mktemp("out") / f"out{suffix}", []
    kinds = dict(zip(names, (str, int, float, float, str), strict=True))
    with table_writer(path, kinds) as write:
        for rows in random.integers(1, 6, 2).tolist():
            (first, last), lines = random.integers(len(texts), size=(2, rows)), random.integers(2**62, size=rows)
            floats = (random.random((rows, 3)) ** random.choice([0, 1, 900]))[:, 1:]
            write(rows, [(texts, first), lines, floats, (texts[::-1], last)])
            expected += [[texts[first[at]], lines[at], *floats[at], texts[~last[at]]] for at in range(rows)]
    assert [[kind(row[name]) for name, kind in kinds.items()] for row in read_back(path)] == expected


def test_predict_keeps_columns_apart_whose_names_would_be_the_same(tmp_path):
    Learner(build([root("a=yes", 0.25), root("a", 0.5), root("line", 0.75)])).save(tmp_path / "net.yaml")
    (tmp_path / "log.csv").write_text("a,line\nno,no\n")
    run("predict", "net.yaml", "log.csv", "--target", "a=yes", "a", "line", "--out", "out.csv", cwd=tmp_path)
    (row,) = read_back(tmp_path / "out.csv")
    assert [row[it] for it in ("a=yes", "a=yes (posterior)", "line", "line (diagnosis)")] == ["no", "0.5", "2", "yes"]
