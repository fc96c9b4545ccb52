"""Case logs as text tables: a header of node names, then one case on each row."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, islice, tee
from typing import TextIO

from beliefstream.common.errors import BeliefstreamError
from beliefstream.io.logs.dialects import row_names_in, weka_cells
from beliefstream.io.logs.header import (
    TOP_ROWS,
    Cells,
    decimal_mark,
    find_header,
    is_blank,
    split_header,
)
from beliefstream.io.logs.log_entry import LogOptions, Table, Vocabulary

# In the order of preference. A space stands for any run of spaces and tabs.
_DELIMITERS = "\t;,| "
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)
# Follows the last line. If it does not come back as a row of its own, a quote was left open.
_END = "\ud800"
# What a spreadsheet would run as a formula. A signed number is safe.
_FORMULA = re.compile(r"'*(?:[=@\t\r]|[-+](?![\d.]+$))")


def read_delimited(
    lines: Iterator[str], vocabulary: Vocabulary | None, source: str, options: LogOptions
) -> Table:
    """Find the delimiter and the header by the top of the text, and give the rows below."""
    dialect = None
    top = list(islice(lines, TOP_ROWS))
    delimiters = _DELIMITERS
    if top and (stated := _SEPARATOR_LINE.fullmatch(top[0])) and stated[1] not in '"\r\n':
        top[0], delimiters = "\n", stated[1]
    elif not options.columns and (dialect := row_names_in(top, delimiters)):
        delimiters = dialect.delimiter
        lines = map(dialect.row, lines)
        top = [dialect.header(top[0]), *map(dialect.row, top[1:])]
    readings = {delimiter: list[Cells]() for delimiter in delimiters}
    for delimiter, rows in readings.items():
        with suppress(BeliefstreamError):  # the top may end inside a quoted cell
            rows.extend(cells for _, cells in _rows(top, delimiter, source))
    try:
        delimiter, index = find_header(readings, vocabulary, source, options.columns)
    except BeliefstreamError:
        if len(top) < TOP_ROWS:  # an open quote, if there is one, is the true cause
            list(_rows(top, delimiters[0], source))
        raise
    header, remaining = split_header(
        _rows(chain(top, lines), delimiter, source), index, options.columns
    )
    decimal = None if delimiter == "," else decimal_mark(readings[delimiter][index:])
    return Table(header, remaining, decimal)


def _rows(lines: Iterable[str], delimiter: str, source: str) -> Iterator[tuple[int, Cells]]:
    """The rows that are not blank."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    lines, originals = tee(chain(lines, [_END]))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    width = 0
    with suppress(csv.Error):
        for cells, text in zip(reader, originals, strict=False):
            if cells and cells[-1].endswith(_END):
                if cells == [_END]:
                    return
                break
            last = reader.line_num
            if last > line:
                _require_paired_quotes([text, *islice(originals, last - line)], delimiter)
            elif len(cells) != width and "'" in text:
                cells = weka_cells(text, delimiter) or cells
            if (cells and cells[0].strip()) or not is_blank(cells):
                width = len(cells)
                yield line, cells
            line = last + 1
    raise BeliefstreamError(
        f"{source}: line {line}: not a valid table: a quote is never closed, or a cell has over "
        f"{csv.field_size_limit():,} characters. Correct that row"
    )


def _require_paired_quotes(lines: list[str], delimiter: str) -> None:
    """A stray quote would take all rows up to the next quoted cell into one cell. Text then follows its end."""
    if delimiter != " ":
        lines = [re.sub(r'" +', '"', line) for line in lines]
    list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))


def write_delimited(
    cases: Iterable[Mapping[str, str]], columns: Vocabulary, file: TextIO, delimiter: str
) -> None:
    cells = {name: {state: _defused(state) for state in states} for name, states in columns.items()}
    # A row of nothing but empty cells would read as no case at all.
    blank = [next((mark for mark in "?*" if mark not in states), "") for states in columns.values()]
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(_defused, columns))
    for case in cases:
        writer.writerow(
            [cells[name][case[name]] if name in case else "" for name in columns] if case else blank
        )


def _defused(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) or text[:1].isspace() else text


def spellings(names: Iterable[str]) -> dict[str, str]:
    """Each name, under the cells that this writer and others make of it."""
    return {_defused(name): name for name in names} | {name: name for name in names}
