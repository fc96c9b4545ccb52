"""Turns typed values into the text that a CSV would hold, so that one code reads all tables."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal
from itertools import chain
from typing import Any

import numpy as np

from beliefstream.io.logs.header import Cells
from beliefstream.io.logs.log_entry import TableRow
from beliefstream.network.spelling import is_null

ROWS_PER_BATCH = 4096

_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
# As NumPy, pandas, polars and Arrow name them, also within the name of a list or a struct.
_SHORT_FLOATS = {
    np.float16: re.compile(r"[Ff]loat16|halffloat"),
    np.float32: re.compile(r"[Ff]loat32|\bfloat\b"),
}
_INTERVAL_KEYS = {"left", "right", "closed"}


def rows_of(batches: Iterable[Sequence[Cells]]) -> Iterator[TableRow]:
    """The numbered rows of a table that comes in batches of columns."""
    rows = chain.from_iterable(zip(*columns, strict=True) for columns in batches)
    return enumerate(map(list, rows), start=1)


def cells_of(values: Iterable[Any], type_name: str) -> Cells:
    """The cells of a column, whose type has this name in its library.

    The name tells if it holds short floats. Libraries widen those as they hand them out, so that
    37.8 would turn into 37.799999237.
    """
    short = next((kind for kind, name in _SHORT_FLOATS.items() if name.search(type_name)), None)
    return [value if type(value) is str else cell_of(value, short) for value in values]


def cell_of(value: Any, short: type | None = None) -> str:
    """One value's text. A null is empty, and a list or a map is JSON.

    `short` is the NumPy type in which its floats were stored, if that has fewer than 64 bits.
    """
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int):
        return str(value)
    if isinstance(value, float | np.floating | Decimal):
        return _number_cell(value, short)
    if is_null(value):
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, Mapping):
        return _map_cell(plain_map(value), short)
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    if is_array or isinstance(value, list | tuple | set | frozenset):
        are_pairs = all(isinstance(item, tuple) and len(item) == 2 for item in value)
        if len(value) and are_pairs:  # Arrow gives a map in this form
            return cell_of(dict(value), short)
        return json.dumps([cell_of(item, short) for item in value], ensure_ascii=False)
    return str(value)


def plain_map(value: Mapping[Any, Any]) -> Mapping[Any, Any] | str | None:
    """The finding in a struct: a weight for each state, the text of an interval, or None.

    A struct has a field for every key in its column, so the fields that are null are dropped.
    """
    if value.keys() >= _INTERVAL_KEYS and value["closed"] in ("left", "right", "both", "neither"):
        # A pandas interval. JSON has null for an infinite end.
        low = cell_of(value["left"]) or "-inf"
        high = cell_of(value["right"]) or "inf"
        opening = "[" if value["closed"] in ("left", "both") else "("
        closing = "]" if value["closed"] in ("right", "both") else ")"
        return f"{opening}{low}, {high}{closing}"
    if not value:
        return value
    weights = {key: weight for key, weight in value.items() if weight is not None}
    return weights or None


def _map_cell(finding: Mapping[Any, Any] | str | None, short: type | None) -> str:
    if not isinstance(finding, Mapping):
        return finding or ""
    entries = []
    for state, weight in finding.items():
        key = json.dumps(cell_of(state), ensure_ascii=False)
        entries.append(f"{key}: {cell_of(weight, short) or 'NaN'}")
    return "{" + ", ".join(entries) + "}"


def _number_cell(value: Any, short: type | None) -> str:
    if value != value:  # NaN
        return ""
    if short and isinstance(value, float):
        is_in_range = abs(value) <= float(np.finfo(short).max)
        if is_in_range and float(short(value)) == value:
            value = short(value)
    text = str(value)
    # A further 0 keeps 1.234 from being taken for 1234 in a table with decimal commas.
    return f"{text}0" if text[-4:-3] == "." and _LIKE_THOUSANDS.fullmatch(text) else text
