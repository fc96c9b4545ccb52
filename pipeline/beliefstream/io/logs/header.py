"""Finds the header of a table, below any title, and tells which way of splitting its rows is right."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice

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

TOP_ROWS = 50
_ROWS_ABOVE_HEADER = 20

Cells = list[str]


def is_blank(cells: Cells) -> bool:
    return not any(map(str.strip, cells))


def find_header(
    readings: Mapping[str, Sequence[Cells]],
    vocabulary: Vocabulary | None,
    source: str,
    names: Sequence[str] | None,
) -> tuple[str, int]:
    """The best of some readings of a table's top rows, and the index of the header in it.

    With `names` there is no header, and the reading is the one whose rows are as wide as they are many.
    """
    readings = {key: rows for key, rows in readings.items() if rows}
    if not readings:
        raise BeliefstreamError(f"{source}: the log is empty. Check the path")
    shapes = {key: _shape(rows) for key, rows in readings.items()}
    # Spaces stand inside cells too, so they divide a row only where nothing else does.
    regular = [key for key, (share, width) in shapes.items() if width > 1 and share >= 0.5]
    likeliest = max(
        regular, key=lambda key: (key != " ", shapes[key][0]), default=next(iter(readings))
    )
    if names:
        fitting = [key for key in (likeliest, *readings) if shapes[key][1] == len(names)]
        if not fitting:
            raise BeliefstreamError(
                f"{source}: --columns gives {len(names)} names, but the rows have {shapes[likeliest][1]} cells. "
                "Give a name for each column"
            )
        return fitting[0], 0

    best: tuple[str, int] | None
    if vocabulary is None:
        index = _header_by_looks(readings[likeliest])
        best = None if index is None else (likeliest, index)
        cause = "its first row looks like a case"
    else:
        nodes = Names(vocabulary)
        scores = {
            (key, index): (matches, len(cells) == shapes[key][1], key == likeliest, -index)
            for key, rows in readings.items()
            for index, cells in enumerate(rows[:_ROWS_ABOVE_HEADER])
            if (
                matches := len(
                    {name for cell in set(cells) for name in nodes.matching(as_windows_text(cell))}
                )
            )
        }
        best = max(scores, key=scores.__getitem__, default=None)
        cause = f"none of the first lines names a node, such as {listing(vocabulary, most=4)}"
    if best is not None:
        return best
    if not all(is_unicode(cell) for cell in readings[likeliest][0]):
        raise undecodable_header(source)
    raise BeliefstreamError(
        f"{source}: no header: {cause}. Start the table with a line of names, "
        f"or give a name for each of its {shapes[likeliest][1]} columns with --columns A,B,C"
    )


def undecodable_header(source: str) -> BeliefstreamError:
    return BeliefstreamError(
        f"{source}: the header is not valid UTF-8. "
        "Save the log as UTF-8, or name its code page, as in --encoding cp1252"
    )


def split_header(
    rows: Iterator[tuple[int, Cells]], index: int, names: Sequence[str] | None
) -> tuple[Sequence[str], Iterator[tuple[int, Cells]]]:
    """The header and the rows below it. With `names`, a first row that repeats them is no case."""
    line, cells = next(islice(rows, index, None))
    if names and list(map(folded, names)) != list(map(folded, cells)):
        return names, chain([(line, cells)], rows)
    return names or cells, rows


def decimal_mark(rows: Sequence[Cells]) -> str | None:
    """The comma, if some cells are numbers only with it, and none only with the point."""
    cells = {cell for cells in rows for cell in cells if "," in cell or "." in cell}
    marks = {
        "".join(mark for mark in ".," if number_with(mark, cell) is not None) for cell in cells
    }
    return "," if "," in marks and "." not in marks else None


def _shape(rows: Sequence[Cells]) -> tuple[float, int]:
    """The share of rows that have the commonest width, and that width."""
    return max((count / len(rows), width) for width, count in Counter(map(len, rows)).items())


def _header_by_looks(rows: Sequence[Cells]) -> int | None:
    """The first full row, unless most of its cells are numbers or come again below."""
    width = _shape(rows)[1]
    filled = [
        sum(bool(cell.strip()) for cell in cells) if len(cells) >= width - 1 else 0
        for cells in rows
    ]
    index = next((index for index, count in enumerate(filled) if count > max(filled) / 2), 0)
    header = [bare(cell) for cell in rows[index]]
    if len(header) > 2 and header == [
        str(number) for number in range(len(header))
    ]:  # as pandas names columns
        return index
    below = {
        (at, bare(cell))
        for cells in rows[index + 1 :]
        for at, cell in enumerate(cells)
        if cells != rows[index]
    }
    like_values = [
        cell in UNOBSERVED_MARKS or bool(numbers_in(cell)) or (at, cell) in below
        for at, cell in enumerate(header)
        if cell
    ]
    return None if 2 * sum(like_values) > len(like_values) else index
