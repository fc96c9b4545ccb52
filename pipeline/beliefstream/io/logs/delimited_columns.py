"""Has Arrow parse many lines of a text table at once, straight into columns.

That is several times as fast as a row at a time, since no object is made for each cell. Arrow knows
none of the oddities that `delimited.py` puts up with, so lines that have any are handed back.
"""

import csv
from collections.abc import Sequence
from typing import Any

import numpy as np

from beliefstream.io.logs.log_entry import Column


def regular_columns(lines: Sequence[str], delimiter: str, width: int) -> list[Column] | None:
    """The columns of these lines, or None unless each is plainly one row of `width` cells."""
    text = "".join(lines)
    if text.startswith("\ufeff") or max(map(len, lines)) >= csv.field_size_limit():
        return None
    # A quote that is left open swallows this row too, which shows in the number of rows.
    last_row = delimiter.join("x" * width)
    table = _parsed(text.removesuffix("\n") + "\n" + last_row, delimiter, width)
    if table is None or len(table) != len(lines) + 1:
        return None
    columns = list(map(_without_last_row, table.columns))
    if any(map(_has_leading_space, columns)) or _has_blank_row(columns):
        return None
    return columns


def _parsed(text: str, delimiter: str, width: int) -> Any:
    """An Arrow table of dictionary-encoded text, or None if a row or a character is amiss."""
    import pyarrow.csv  # only a long log is worth the wait for it

    names = list(map(str, range(width)))
    types = dict.fromkeys(names, pyarrow.dictionary(pyarrow.int32(), pyarrow.string()))
    try:
        data = text.encode()
        return pyarrow.csv.read_csv(
            pyarrow.py_buffer(data),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=types, check_utf8=False),
            memory_pool=pyarrow.system_memory_pool(),
        )
    except ValueError:  # which Arrow's own errors and a UnicodeError both are
        return None


def _without_last_row(column: Any) -> Column:
    coded = column.combine_chunks()
    indices = np.from_dlpack(coded.indices)[:-1]
    # The dictionary is in the order of first appearance, so only its last cell can be unused.
    return Column(coded.dictionary[: indices.max() + 1].to_pylist(), indices)


def _has_leading_space(column: Column) -> bool:
    """Such a space is skipped, and a quote after it still opens a cell."""
    return "\n " in "\n".join(["", *column.cells])


def _has_blank_row(columns: Sequence[Column]) -> bool:
    is_blank = np.ones(len(columns[0].indices), dtype=np.bool_)
    for cells, indices in columns:
        is_blank &= np.array([not cell.strip() for cell in cells])[indices]
        if not is_blank.any():
            return False
    return True
