"""Case logs as text tables: a header of node names, then one case on each row."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, count, islice, tee
from typing import TextIO

from beliefstream.common.errors import BeliefstreamError
from beliefstream.io.logs.delimited_columns import regular_columns
from beliefstream.io.logs.dialects import row_names_in, weka_cells
from beliefstream.io.logs.header import (
    TOP_ROWS,
    Cells,
    decimal_mark,
    find_header,
    is_blank,
    split_header,
)
from beliefstream.io.logs.log_entry import Chunk, LogOptions, Table, Vocabulary, in_lists

# In the order of preference. A space stands for any run of spaces and tabs.
_DELIMITERS = "\t;,| "
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)
# Follows the last line. If it does not come back as a row of its own, a quote was left open.
_END = "\ud800"
_LINES_AT_ONCE = 16_000
# In characters. A shorter log is read sooner than Arrow is imported.
_LEAST_TEXT_IN_COLUMNS = 2**18
# What a spreadsheet would run as a formula. A signed number is safe.
_FORMULA = re.compile(r"'*(?:[=@\t\r]|[-+](?![\d.]+$))")


def read_delimited(
    lines: Iterator[str],
    vocabulary: Vocabulary | None,
    source: str,
    options: LogOptions,
    may_read_ahead: bool = False,
) -> Table:
    """Find the delimiter and the header by the top of the text, and give the rows below.

    Only a file `may_read_ahead`. The lines of a pipe must not wait for later ones.
    """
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
    decimal = None if delimiter == "," else decimal_mark(readings[delimiter][index:])
    line_numbers = count(1)
    lines = chain(top, lines)
    counted = (line for line, _ in zip(lines, line_numbers, strict=False))
    header, remaining = split_header(_rows(counted, delimiter, source), index, options.columns)
    if not may_read_ahead or options.columns or delimiter == " ":
        return Table(header, remaining, decimal)
    body = _Body(lines, next(line_numbers), delimiter, len(header), source)
    return Table(header, body.rows(), decimal, body.chunks())


class _Body:
    """The lines below a header: in columns as long as they are regular, and then row by row."""

    def __init__(
        self, lines: Iterator[str], first_line: int, delimiter: str, width: int, source: str
    ) -> None:
        self._stretches = in_lists(lines, _LINES_AT_ONCE, size_of=len)
        self._handed_back: list[str] = []
        self._line = first_line
        self._delimiter = delimiter
        self._width = width
        self._source = source

    def chunks(self) -> Iterator[Chunk]:
        for number, lines in enumerate(self._stretches):
            is_short_log = number == 0 and sum(map(len, lines)) < _LEAST_TEXT_IN_COLUMNS
            columns = None if is_short_log else regular_columns(lines, self._delimiter, self._width)
            if columns is None:
                self._handed_back = lines
                return
            self._line += len(lines)
            yield Chunk(range(self._line - len(lines), self._line), columns)

    def rows(self) -> Iterator[tuple[int, Cells]]:
        lines = chain(self._handed_back, chain.from_iterable(self._stretches))
        yield from _rows(lines, self._delimiter, self._source, self._line, self._width)


def _rows(
    lines: Iterable[str], delimiter: str, source: str, first_line: int = 1, width: int = 0
) -> Iterator[tuple[int, Cells]]:
    """The rows that are not blank, each with its line. `width` is that of the row before them."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    lines, originals = tee(chain(lines, [_END]))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first_line
    with suppress(csv.Error):
        for cells, text in zip(reader, originals, strict=False):
            if cells and cells[-1].endswith(_END):
                if cells == [_END]:
                    return
                break
            last = first_line + reader.line_num - 1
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
    """A stray quote would take all rows up to the next quoted cell into one cell.

    Text then follows its end.
    """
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
