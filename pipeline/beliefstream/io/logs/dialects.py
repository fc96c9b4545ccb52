"""Where the text tables of R and Weka depart from common CSV."""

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
    """The dialect of R's `write.table`: each row starts with its name, for which the header has no cell."""

    delimiter: str
    is_quoted: bool

    def header(self, line: str) -> str:
        return f'""{self.delimiter}{self.row(line)}'

    def row(self, line: str) -> str:
        """R escapes a quote with a backslash, and leaves a time bare though it holds a space."""
        if self.is_quoted and (mended := line.replace('\\"', '""')).count('"') % 2 == 0:
            line = mended
        if self.delimiter == " " and self.is_quoted and ":" in line:
            line = _QUOTED_OR_TIME.sub(
                lambda match: f'"{match[1]}"' if match[1] else match[0], line
            )
        return line


def row_names_in(top: Sequence[str], delimiters: str) -> RowNames | None:
    if len(top) < 2:
        return None
    dialects = (RowNames(delimiter, top[0][:1] == top[1][:1] == '"') for delimiter in delimiters)
    return next((dialect for dialect in dialects if _fits(dialect, top)), None)


def _fits(dialect: RowNames, top: Sequence[str]) -> bool:
    """Rows can be a cell too long for other reasons, and shifting their columns would then misread them all."""
    lines = (dialect.row(line).rstrip(" \r\n") for line in top)
    try:
        header, *rows = csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=True)
    except csv.Error:
        return False
    rows = [cells for cells in rows if not is_blank(cells)]
    longer = [cells for cells in rows if len(cells) == len(header) + 1]
    names = [cells[0] for cells in longer]
    # The last of these rows may be cut short.
    if (
        len(longer) < max(len(rows) - 1, 1)
        or len(set(names)) < len(names)
        or is_blank([it[-1] for it in longer])
    ):
        return False
    if not all(map(_ROW_NUMBER.fullmatch, names)):  # one cell alone above the rows may be a title
        return dialect.is_quoted and len(header) > 1 and dialect.delimiter in " \t"
    if dialect.is_quoted or dialect.delimiter == "\t":
        return True
    # A decimal comma or a space within a value also makes one more cell, but the first ones would not count up.
    counts_up = names[0] in ("0", "1") and all(int(a) + 1 == int(b) for a, b in pairwise(names))
    return counts_up and len(header) > 1 and len(names) > 1


def weka_cells(line: str, delimiter: str) -> Cells | None:
    """The cells of a line whose single quotes enclose a delimiter. They keep their quotes, as other cells do."""
    if delimiter == " ":
        return None
    cell, whole = _weka_patterns(delimiter)
    text = line.rstrip("\r\n") + delimiter
    return cell.findall(text) if whole.fullmatch(text) else None


@cache
def _weka_patterns(delimiter: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    sign = re.escape(delimiter)
    cell = rf"""'(?:[^'\\]|\\.)*+'|[^'"{sign}]*+"""
    return re.compile(f"({cell}){sign}"), re.compile(f"(?:(?:{cell}){sign})++")
