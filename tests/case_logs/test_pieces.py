"""The kernel that numbers pieces tells apart just those that differ, at any length."""

from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from beliefstream.case_logs.pieces import Syntax, coded

# Alike but for one place, on either side of each length at which the kernel takes another path.
cells = st.builds(
    lambda a, sign, b: "x" * a + sign + "x" * b,
    st.integers(0, 40),
    st.sampled_from(["", "y", "é", "\0"]),
    st.sampled_from([0, 1, 7, 8, 31, 32]),
)
columns = st.lists(cells, min_size=1, max_size=20).flatmap(
    lambda few: st.lists(st.sampled_from(few), min_size=12, max_size=40)
)


@given(columns)
def test_pieces_of_lines(texts):
    expected = [(f"{a},".encode(), f"{b}\n".encode()) for a, b in pairwise(texts)]
    text = b"".join(map(b"".join, expected))
    meanings, codes, is_regular = coded(text, len(expected), Syntax(",", 2, 2, lambda _, piece: piece, b""))
    assert [(meanings[a], meanings[b]) for a, b in codes] == expected and is_regular.all()
    assert len(set(meanings)) == len(meanings)
