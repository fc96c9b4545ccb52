"""A file that is read in chunks has the lines that it has from a pipe."""

import io
from unittest.mock import patch

from hypothesis import given, settings
from hypothesis import strategies as st

from beliefstream.cases import blocks
from beliefstream.common.files import Source
from beliefstream.io.logs import lines, read_ahead
from beliefstream.io.logs.pieces import Syntax

LIMIT = 8
# A pipe that cuts a long line between \r and \n gives the \n as a blank line, which readers skip.
texts = st.lists(st.sampled_from(["a", "é", "long" * 2, "\n", "\r", "\r\n", "\x0c", "\u2028"]), max_size=30).map(
    "".join
)


@settings(max_examples=300)
@given(texts, st.integers(1, 12), st.booleans())
def test_chunks_change_no_line(text, chunk, is_damaged):
    def read(size):
        data = io.BytesIO(text.encode())
        file = io.TextIOWrapper(data, "utf-8", "surrogateescape", newline="")
        found = list(lines.bounded_lines(Source(file, data, size, data, "", [EOFError()] * is_damaged), LIMIT))
        return [
            line
            for before, line in zip(["", *found], found, strict=False)
            if not (line == "\n" and before.endswith("\r"))
        ]

    with patch.object(lines, "_CHUNK", chunk):
        assert read(len(text)) == read(None)


@settings(max_examples=300)
@given(texts, st.integers(1, 30), st.randoms())
def test_stretches_change_no_line(text, chunk, random):
    def source():
        data = io.BytesIO(text.encode())
        return Source(io.TextIOWrapper(data, "utf-8", "surrogateescape", newline=""), data, len(text), data, "", [])

    with (
        patch.object(lines, "_CHUNK", chunk),
        patch.object(read_ahead, "_LEAST_TEXT", 1),
        patch.object(blocks, "_FEWEST_CELLS", 1),
    ):
        ahead, found = read_ahead.Lines(lines.bounded_texts(source(), LIMIT)), []
        for line in ahead:
            found.append(line)
            while random.random() < 0.8 and (stretch := ahead.stretch(Syntax("a", 2, 2, lambda _, it: it, b""))):
                pieces = (b"".join(map(stretch.meanings.__getitem__, it)).decode() for it in stretch.codes)
                assert [it.removesuffix("\n") for it in pieces] == [it.removesuffix("\n") for it in stretch.lines]
                found += stretch.lines
        assert found == list(lines.bounded_lines(source(), LIMIT)) and ahead.count == len(found)
