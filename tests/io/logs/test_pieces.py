"""The kernels that number pieces tell apart just those that differ, at any length."""

from itertools import pairwise
from unittest.mock import patch

import pyarrow
from hypothesis import given
from hypothesis import strategies as st

from beliefstream.io.logs import arrow
from beliefstream.io.logs.pieces import Syntax, coded

# Alike but for one place, on either side of each length at which the kernels take another path.
cells = st.builds(
    lambda a, sign, b: "x" * a + sign + "x" * b,
    st.integers(0, 40),
    st.sampled_from(["", "y", "é", "\0"]),
    st.sampled_from([0, 1, 7, 8, 31, 32]),
)
columns = st.lists(cells, min_size=1, max_size=20).flatmap(
    lambda few: st.lists(st.sampled_from(few), min_size=12, max_size=40)
)


@given(columns, st.integers(0, 11), st.sampled_from([3, 500]), st.sets(st.integers(0, 40)))
def test_a_column_of_arrow_text(texts, first, room, nulls):
    whole = pyarrow.array(texts, pyarrow.large_string())
    validity = pyarrow.array([at not in nulls for at in range(len(texts))]).buffers()[1] if nulls else None
    whole = pyarrow.Array.from_buffers(whole.type, len(whole), [validity, *whole.buffers()[1:]])
    with patch.multiple(arrow, _FEWEST_NUMBERED=1, _MOST_NUMBERED=room):
        found = arrow.text_column(pyarrow.chunked_array([whole])[first:])
    assert [found.cells[at] for at in found.indices] == [it or "" for it in whole[first:].to_pylist()]


@given(columns, st.integers(0, 11), st.sets(st.integers(0, 40)))
def test_a_column_of_an_arrow_dictionary(texts, first, nulls):
    texts = [None if at in nulls else it for at, it in enumerate(texts)]
    column = pyarrow.array(texts).cast("string").dictionary_encode()[first:]
    with patch.object(arrow, "FEWEST_GROUPED", 1):
        found = arrow._column(pyarrow.field("x", column.type), column)
    assert [found.cells[at] for at in found.indices] == [it or "" for it in texts[first:]]


@given(columns)
def test_pieces_of_lines(texts):
    expected = [(f"{a},".encode(), f"{b}\n".encode()) for a, b in pairwise(texts)]
    text = b"".join(map(b"".join, expected))
    meanings, codes, is_regular = coded(text, len(expected), Syntax(",", 2, 2, lambda _, piece: piece, b""))
    assert [(meanings[a], meanings[b]) for a, b in codes] == expected and is_regular.all()
    assert len(set(meanings)) == len(meanings)
