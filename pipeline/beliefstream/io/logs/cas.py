"""Reads Netica's case files. Uncertain findings stay text, which `network.findings` reads."""

import re
from collections.abc import Iterable, Iterator

from beliefstream.common.errors import BeliefstreamError
from beliefstream.io.logs.header import TOP_ROWS, Cells, find_header, split_header
from beliefstream.io.logs.log_entry import LogOptions, Table, Vocabulary, look_ahead

# Quoted text, a whole comment (group 1), or one that goes on past the line (group 2).
_COMMENT = re.compile(r'"[^"]*"|(//.*|/\*.*?\*/)|(/\*.*)', re.S)
# A quoted cell (group 1), a bare one that may hold brackets (group 2), or a comma.
_TOKEN = re.compile(r'"([^"]*)"|((?:\{[^{}]*+\}|\[[^\[\]]*+\]|[^\s,])++)|,')


def read_cas(
    lines: Iterable[str], vocabulary: Vocabulary | None, source: str, options: LogOptions
) -> Table:
    """Find the header, and give a table whose rows are read on demand."""
    all_rows = ((number, _cells(line)) for number, line in _without_comments(lines, source))
    rows = ((number, cells) for number, cells in all_rows if any(cells))
    top, remaining = look_ahead(rows, TOP_ROWS)
    only_reading = {"": [cells for _, cells in top]}
    _, index = find_header(only_reading, vocabulary, source, options.columns)
    return Table(*split_header(remaining, index, options.columns))


def _without_comments(lines: Iterable[str], source: str) -> Iterator[tuple[int, str]]:
    """The numbered lines, with a space for each comment. Those within a comment are left out."""
    number = 0
    open_since = 0  # the line on which an unfinished comment began, or 0

    def replacement(match: re.Match[str]) -> str:
        nonlocal open_since
        open_since = number if match[2] else 0
        return " " if match[1] or match[2] else match[0]

    for number, line in enumerate(lines, start=1):
        if open_since and "*/" in line:
            open_since = 0
            line = line.partition("*/")[2]
        if not open_since:
            yield number, _COMMENT.sub(replacement, line)
    if open_since:
        raise BeliefstreamError(
            f"{source}: line {open_since}: a comment is never closed. End it with */"
        )


def _cells(line: str) -> Cells:
    """Split a line at spaces and commas, except within brackets or quotes.

    Two commas have an empty cell between them.
    """
    cells = []
    after_comma = True
    for token in _TOKEN.finditer(line):
        is_comma = token[0] == ","
        if after_comma or not is_comma:
            cells.append(token[1] or token[2] or "")
        after_comma = is_comma
    return [*cells, ""] if after_comma else cells
