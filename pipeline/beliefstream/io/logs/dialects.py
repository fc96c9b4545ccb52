"""Handles the ways in which the text tables of R and Weka depart from common CSV."""

import csv
import re
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from beliefstream.io.logs.header import Cells, is_blank

_QUOTED_OR_TIME = re.compile(r'"[^"]*"|(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?)')
_ROW_NUMBER = re.compile(r"[0-9]{1,18}")


class RowNames(NamedTuple):
    """The dialect of R's `write.table`.

    Each row starts with its name, for which the header has no cell.
    """

    delimiter: str
    is_quoted: bool

    def header(self, line: str) -> str:
        """Rewrite the header as common CSV, with an empty cell above the rows' names."""
        return f'""{self.delimiter}{self.row(line)}'

    def row(self, line: str) -> str:
        """Rewrite a line as common CSV.

        R escapes a quote with a backslash, and leaves a time unquoted although it holds a space.
        """
        if not self.is_quoted:
            return line
        mended = line.replace('\\"', '""')
        if mended.count('"') % 2 == 0:
            line = mended
        if self.delimiter == " " and ":" in line:
            line = _QUOTED_OR_TIME.sub(_with_time_quoted, line)
        return line


def _with_time_quoted(match: re.Match[str]) -> str:
    return f'"{match[1]}"' if match[1] else match[0]


def row_names_in(top: Sequence[str], delimiters: str) -> RowNames | None:
    """Detect R's dialect in a table's first lines, with the first delimiter that fits."""
    if len(top) < 2:
        return None
    is_quoted = top[0].startswith('"') and top[1].startswith('"')
    for delimiter in delimiters:
        dialect = RowNames(delimiter, is_quoted)
        if _fits(dialect, top):
            return dialect
    return None


def _fits(dialect: RowNames, top: Sequence[str]) -> bool:
    """Whether the rows surely start with names.

    The test is strict. Rows can be a cell too long for other reasons, and shifting their columns
    would then misread them all.
    """
    lines = (dialect.row(line).rstrip(" \r\n") for line in top)
    try:
        header, *rows = csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=True)
    except csv.Error:
        return False
    rows = [cells for cells in rows if not is_blank(cells)]
    longer = [cells for cells in rows if len(cells) == len(header) + 1]
    if len(longer) < max(len(rows) - 1, 1):  # the last of the top rows may be cut short
        return False
    names = [cells[0] for cells in longer]
    last_column = [cells[-1] for cells in longer]
    if len(set(names)) < len(names) or is_blank(last_column):
        return False
    if not all(map(_ROW_NUMBER.fullmatch, names)):  # one cell alone above the rows may be a title
        return dialect.is_quoted and len(header) > 1 and dialect.delimiter in " \t"
    if dialect.is_quoted or dialect.delimiter == "\t":
        return True
    # A decimal comma or a space within a value also makes one more cell. But then the first cells
    # would not count up.
    counts_up = all(int(name) + 1 == int(following) for name, following in pairwise(names))
    return names[0] in ("0", "1") and counts_up and len(header) > 1 and len(names) > 1


def weka_cells(line: str, delimiter: str) -> Cells | None:
    """Split a line in which single quotes may enclose a delimiter, or give None if that fails.

    The cells keep their quotes, as they do in lines that the CSV reader splits.
    """
    if delimiter == " ":
        return None
    cell, whole = _weka_patterns(delimiter)
    text = line.rstrip("\r\n") + delimiter
    return cell.findall(text) if whole.fullmatch(text) else None


@cache
def _weka_patterns(delimiter: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """The patterns of one cell and of a whole line, in which a delimiter follows every cell."""
    sign = re.escape(delimiter)
    cell = rf"""'(?:[^'\\]|\\.)*+'|[^'"{sign}]*+"""
    return re.compile(f"({cell}){sign}"), re.compile(f"(?:(?:{cell}){sign})++")
