"""Typed values as the text that a CSV would hold, so that all tables are read by the same code."""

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
    return enumerate(
        map(list, chain.from_iterable(zip(*columns, strict=True) for columns in batches)), start=1
    )


def cells_of(values: Iterable[Any], type_name: str) -> Cells:
    """A column's cells. Libraries widen short floats as they hand them out, so that 37.8 turns into 37.799999237."""
    short = next((kind for kind, name in _SHORT_FLOATS.items() if name.search(type_name)), None)
    return [value if type(value) is str else cell_of(value, short) for value in values]


def cell_of(value: Any, short: type | None = None) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int):
        return str(value)
    if isinstance(value, float | np.floating | Decimal):
        return _number(value, short)
    if is_null(value):
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, Mapping):
        return _map(plain_map(value), short)
    if isinstance(value, list | tuple | set | frozenset) or (
        isinstance(value, np.ndarray) and value.ndim
    ):
        if len(value) and all(
            isinstance(item, tuple) and len(item) == 2 for item in value
        ):  # a map of Arrow's
            return cell_of(dict(value), short)
        return json.dumps([cell_of(item, short) for item in value], ensure_ascii=False)
    return str(value)


def plain_map(value: Mapping[Any, Any]) -> Mapping[Any, Any] | str | None:
    """The finding in a struct. It has a field for each key of its column, which is null where the row has none."""
    if value.keys() >= _INTERVAL_KEYS and value["closed"] in ("left", "right", "both", "neither"):
        # A pandas interval. JSON has null for an infinite end.
        low = cell_of(value["left"]) or "-inf"
        high = cell_of(value["right"]) or "inf"
        has_low, has_high = (value["closed"] in (end, "both") for end in ("left", "right"))
        return f"{'[' if has_low else '('}{low}, {high}{']' if has_high else ')'}"
    return {key: weight for key, weight in value.items() if weight is not None} or (
        None if value else value
    )


def _map(finding: Mapping[Any, Any] | str | None, short: type | None) -> str:
    if not isinstance(finding, Mapping):
        return finding or ""
    states = (json.dumps(cell_of(state), ensure_ascii=False) for state in finding)
    weights = (cell_of(weight, short) or "NaN" for weight in finding.values())
    return "{" + ", ".join(map("{}: {}".format, states, weights)) + "}"


def _number(value: Any, short: type | None) -> str:
    if value != value:
        return ""
    if (
        short
        and isinstance(value, float)
        and abs(value) <= float(np.finfo(short).max)
        and float(short(value)) == value
    ):
        value = short(value)
    text = str(value)
    # A further 0 keeps 1.234 from being taken for 1234 in a table with decimal commas.
    return f"{text}0" if text[-4:-3] == "." and _LIKE_THOUSANDS.fullmatch(text) else text
