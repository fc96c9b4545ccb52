"""A file that is read in chunks has the lines that it has from a pipe."""

import io
from unittest.mock import patch

from hypothesis import given, settings
from hypothesis import strategies as st

from beliefstream.common.files import Source
from beliefstream.io.logs import lines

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
