"""Finds the header of a table, below any title, and tells which delimiter its rows have.

The caller splits the top rows with each delimiter that is possible. Each result is a *reading*.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import NamedTuple

from beliefstream.common.errors import BeliefstreamError, listing
from beliefstream.common.files import as_windows_text, is_unicode
from beliefstream.io.logs.log_entry import Vocabulary
from beliefstream.network.spelling import (
    UNOBSERVED_MARKS,
    Names,
    bare,
    folded,
    number_with,
    numbers_in,
)

#: How many rows a reading should have.
TOP_ROWS = 50
_ROWS_ABOVE_HEADER = 20

Cells = list[str]


class _Shape(NamedTuple):
    """The commonest number of cells in a reading's rows, and the share of rows that have it."""

    share: float
    width: int


def is_blank(cells: Cells) -> bool:
    """Whether the cells hold nothing but spaces."""
    return not any(map(str.strip, cells))


def find_header(
    readings: Mapping[str, Sequence[Cells]],
    vocabulary: Vocabulary | None,
    source: str,
    names: Sequence[str] | None,
) -> tuple[str, int]:
    """Choose among the readings, by their delimiters. Give the best one and its header's index.

    With a `vocabulary`, the header is the row that names most nodes. With `names` the table has no
    header, and the reading must have a cell for each name.
    """
    readings = {delimiter: rows for delimiter, rows in readings.items() if rows}
    if not readings:
        raise BeliefstreamError(f"{source}: the log is empty. Check the path")
    shapes = {delimiter: _shape(rows) for delimiter, rows in readings.items()}
    likeliest = _likeliest_delimiter(shapes)
    width = shapes[likeliest].width
    if names:
        for delimiter in (likeliest, *readings):
            if shapes[delimiter].width == len(names):
                return delimiter, 0
        raise BeliefstreamError(
            f"{source}: --columns gives {len(names)} names, but the rows have {width} cells. "
            "Give a name for each column"
        )

    if vocabulary is None:
        index = _header_by_looks(readings[likeliest])
        if index is not None:
            return likeliest, index
        cause = "its first row looks like a case"
    else:
        best = _header_by_nodes(readings, shapes, likeliest, Names(vocabulary))
        if best is not None:
            return best
        cause = f"none of the first lines names a node, such as {listing(vocabulary, most=4)}"
    if not all(is_unicode(cell) for cell in readings[likeliest][0]):
        raise undecodable_header(source)
    raise BeliefstreamError(
        f"{source}: no header: {cause}. Start the table with a line of names, "
        f"or give a name for each of its {width} columns with --columns A,B,C"
    )


def undecodable_header(source: str) -> BeliefstreamError:
    """Make the error for a header that is not UTF-8."""
    return BeliefstreamError(
        f"{source}: the header is not valid UTF-8. "
        "Save the log as UTF-8, or name its code page, as in --encoding cp1252"
    )


def split_header(
    rows: Iterator[tuple[int, Cells]], index: int, names: Sequence[str] | None
) -> tuple[Sequence[str], Iterator[tuple[int, Cells]]]:
    """Give the header, which is the row at `index`, and the rows below it.

    With `names`, they are the header. That row is then a case, unless it only repeats them.
    """
    line, cells = next(islice(rows, index, None))
    if names and list(map(folded, names)) != list(map(folded, cells)):
        return names, chain([(line, cells)], rows)
    return names or cells, rows


def decimal_mark(rows: Sequence[Cells]) -> str | None:
    """Give "," if some cells are numbers only with a decimal comma, and none only with a point."""
    needs_comma = False
    for cell in {cell for cells in rows for cell in cells if "," in cell or "." in cell}:
        fits_point = number_with(".", cell) is not None
        fits_comma = number_with(",", cell) is not None
        if fits_point and not fits_comma:
            return None
        if fits_comma and not fits_point:
            needs_comma = True
    return "," if needs_comma else None


def _shape(rows: Sequence[Cells]) -> _Shape:
    rows_by_width = Counter(map(len, rows))
    return max(_Shape(count / len(rows), width) for width, count in rows_by_width.items())


def _likeliest_delimiter(shapes: Mapping[str, _Shape]) -> str:
    """The delimiter that gives the most regular rows of several cells, or else the first."""
    regular = [key for key, shape in shapes.items() if shape.width > 1 and shape.share >= 0.5]
    if not regular:
        return next(iter(shapes))
    # Spaces stand inside cells too, so they divide a row only where nothing else does.
    return max(regular, key=lambda delimiter: (delimiter != " ", shapes[delimiter].share))


def _header_by_nodes(
    readings: Mapping[str, Sequence[Cells]],
    shapes: Mapping[str, _Shape],
    likeliest: str,
    nodes: Names,
) -> tuple[str, int] | None:
    """The delimiter and the index of the row that names most nodes, if any row names one."""
    ranks = {}
    for delimiter, rows in readings.items():
        for index, cells in enumerate(rows[:_ROWS_ABOVE_HEADER]):
            named = {node for cell in set(cells) for node in nodes.matching(as_windows_text(cell))}
            if named:
                is_full = len(cells) == shapes[delimiter].width
                ranks[delimiter, index] = (len(named), is_full, delimiter == likeliest, -index)
    return max(ranks, key=ranks.__getitem__, default=None)


def _header_by_looks(rows: Sequence[Cells]) -> int | None:
    """The index of the first well filled row, or None if most of its cells look like values."""
    width = _shape(rows).width
    filled = [
        sum(bool(cell.strip()) for cell in cells) if len(cells) >= width - 1 else 0
        for cells in rows
    ]
    index = next((index for index, count in enumerate(filled) if count > max(filled) / 2), 0)
    header = [bare(cell) for cell in rows[index]]
    default_names_of_pandas = [str(number) for number in range(len(header))]
    if len(header) > 2 and header == default_names_of_pandas:
        return index

    # A cell looks like a value if it marks a blank, is a number, or comes again in its column.
    below: set[tuple[int, str]] = set()
    for cells in rows[index + 1 :]:
        if cells != rows[index]:  # the header may be repeated
            below.update(enumerate(map(bare, cells)))
    like_values = [
        cell in UNOBSERVED_MARKS or bool(numbers_in(cell)) or (column, cell) in below
        for column, cell in enumerate(header)
        if cell
    ]
    return None if 2 * sum(like_values) > len(like_values) else index
