"""Reads MongoDB's Extended JSON, which wraps a typed value in a map, as in `{"$numberLong": "7"}`.

It takes the canonical form, the relaxed one, and the older one that Debezium writes.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from beliefstream.io.mappings.paths import Steps, leads_into

_DOLLAR = ord("$")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def _whole_number(text: str) -> int:
    number = int(text)
    if not -(2**63) <= number < 2**63:
        raise ValueError("it has more than 64 bits")
    return number


def _finite_number(text: str) -> float | None:
    number = float(text)
    return number if math.isfinite(number) else None


def _time(stated: Any) -> str | None:
    """A date as ISO text. It comes as such, or as milliseconds since 1970, perhaps wrapped."""
    if type(stated) is str:
        return stated
    milliseconds = int(stated["$numberLong"]) if type(stated) is dict else stated
    try:
        return (_EPOCH + timedelta(milliseconds=milliseconds)).isoformat()
    except OverflowError:  # a time beyond the calendar means "never"
        return None


def _base64(stated: Any) -> Any:
    return stated["base64"] if type(stated) is dict else stated


def _text(stated: Any) -> str:
    if type(stated) is not str:
        raise TypeError("it is not text")
    return stated


_CONVERSIONS: dict[str, Callable[[Any], Any]] = {
    "$numberInt": _whole_number,
    "$numberLong": _whole_number,
    "$numberDouble": _finite_number,
    "$numberDecimal": _finite_number,
    "$date": _time,
    "$oid": _text,
    "$uuid": _text,
    "$symbol": _text,
    "$binary": _base64,
    "$undefined": lambda _: None,
}


def may_have_wrappers(text: bytes) -> bool:
    """A quick test that spares most records the walk of `unwrapped`."""
    # One byte is found far faster than two, so the first test is no waste.
    return _DOLLAR in text and b'"$' in text


def unwrapped(document: Any, steps: Steps) -> Any:
    """Copy a document with a plain value in place of each wrapper.

    A wrapper stays if it is damaged, or if one of the mapping's `steps` leads into it.
    """
    if type(document) is not dict:
        return document
    try:
        return _unwrapped_fields(document, steps)
    except RecursionError:  # far deeper than MongoDB allows
        return document


def _unwrapped_fields(fields: dict[str, Any], steps: Steps) -> dict[str, Any]:
    return {name: _unwrapped_value(value, name, steps) for name, value in fields.items()}


def _unwrapped_value(value: Any, name: str, steps: Steps) -> Any:
    if type(value) is list:
        return [_unwrapped_value(member, name, steps) for member in value]
    if type(value) is not dict:
        return value
    keys = value.keys() - {"$type"}  # the older form puts a binary's subtype beside it
    if len(keys) == 1 and not leads_into(steps, name, value):
        key = keys.pop()
        if key in _CONVERSIONS:
            with suppress(LookupError, TypeError, ValueError):
                return _CONVERSIONS[key](value[key])
    return _unwrapped_fields(value, steps)
