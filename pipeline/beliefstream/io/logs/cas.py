"""Netica's case files. Their uncertain findings go on as text, which `network.findings` reads."""

import re
from collections.abc import Iterable, Iterator

from beliefstream.common.errors import BeliefstreamError
from beliefstream.io.logs.header import TOP_ROWS, Cells, find_header, split_header
from beliefstream.io.logs.log_entry import LogOptions, Table, Vocabulary, look_ahead

_COMMENT = re.compile(r'"[^"]*"|(//.*|/\*.*?\*/)|(/\*.*)', re.S)
_PIECE = re.compile(r'"([^"]*)"|((?:\{[^{}]*+\}|\[[^\[\]]*+\]|[^\s,])++)|,')


def read_cas(
    lines: Iterable[str], vocabulary: Vocabulary | None, source: str, options: LogOptions
) -> Table:
    rows = (
        (number, cells)
        for number, line in _without_comments(lines, source)
        if any(cells := _cells(line))
    )
    top, remaining = look_ahead(rows, TOP_ROWS)
    _, index = find_header({"": [cells for _, cells in top]}, vocabulary, source, options.columns)
    return Table(*split_header(remaining, index, options.columns))


def _without_comments(lines: Iterable[str], source: str) -> Iterator[tuple[int, str]]:
    opened = number = 0

    def blank(match: re.Match[str]) -> str:
        nonlocal opened
        opened = number if match[2] else 0
        return " " if match[1] or match[2] else match[0]

    for number, line in enumerate(lines, start=1):
        if opened and "*/" in line:
            opened, line = 0, line.partition("*/")[2]
        if not opened:
            yield number, _COMMENT.sub(blank, line)
    if opened:
        raise BeliefstreamError(
            f"{source}: line {opened}: a comment is never closed. End it with */"
        )


def _cells(line: str) -> Cells:
    """Spaces and commas divide, except in brackets or quotes. Two commas have an empty cell between them."""
    cells = []
    after_comma = True
    for piece in _PIECE.finditer(line):
        if piece[0] != "," or after_comma:
            cells.append(piece[1] or piece[2] or "")
        after_comma = piece[0] == ","
    return [*cells, ""] if after_comma else cells
