"""Writes many lines of one shape, such as results, from columns of values.

orjson writes a whole column in one call, and `%` puts each value in its place. Building a dict for
each line would take longer than learning its case.
"""

from collections.abc import Sequence

import numpy as np
import orjson
from numpy.typing import NDArray

#: In a template, the place of a value. JSON holds no bare NUL.
SLOT = b"\0"

# JSON holds no bare line feed either, so this parts the values of a list.
_SEPARATOR = orjson.Fragment(b"\n")


def json_column(values: Sequence[object], sort_keys: bool = False) -> list[bytes]:
    """Each value as JSON."""
    parted: list[object] = [_SEPARATOR] * (2 * len(values) + 1)
    parted[1::2] = values
    option = orjson.OPT_SORT_KEYS if sort_keys else None
    return orjson.dumps([0, *parted, 0], option=option).split(b",\n,")[1:-1]


def json_number_columns(numbers: NDArray[np.number]) -> list[list[bytes]]:
    """Each number as JSON, column by column.

    The array has a row for each line, and at least one.
    """
    width = numbers.size // len(numbers)
    text = orjson.dumps(numbers.ravel(), option=orjson.OPT_SERIALIZE_NUMPY)
    cells = text[1:-1].split(b",")
    return [cells[column::width] for column in range(width)]


def filled(template: bytes, columns: Sequence[Sequence[bytes]]) -> list[bytes]:
    """The template once for each line, with that line's cell of each column in its slots."""
    line_format = template.replace(b"%", b"%%").replace(SLOT, b"%b")
    return list(map(line_format.__mod__, zip(*columns, strict=True)))
