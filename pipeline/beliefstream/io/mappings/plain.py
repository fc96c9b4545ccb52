"""Writes typed data as plain JSON, so that a mapping means the same in every format."""

import base64
from datetime import timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import orjson

_LARGEST_FRACTION = 2**23  # from here on, a 32-bit float is a whole number


def as_json(value: Any, has_short_floats: bool = False) -> bytes:
    """Encode a value as JSON. Times become ISO text, decimals numbers, bytes base64, and NaN null.

    `has_short_floats` says that some of its floats may have been stored in 32 bits.
    """
    if has_short_floats:
        value = _narrowed(value)
    options = orjson.OPT_NON_STR_KEYS | orjson.OPT_SERIALIZE_NUMPY
    return orjson.dumps(value, default=_plain, option=options)


def _narrowed(value: Any) -> Any:
    """Turn the floats that fit in 32 bits back into such floats, at any depth.

    Libraries widen them, so that 37.8 turns into 37.799999237 and falls below a threshold of 37.8.
    """
    if type(value) is dict:
        return {key: _narrowed(member) for key, member in value.items()}
    if type(value) is list:
        return [_narrowed(member) for member in value]
    if type(value) is float and abs(value) < _LARGEST_FRACTION:
        short = np.float32(value)
        if float(short) == value:
            return short
    return value


def _plain(value: Any) -> Any:
    """Convert a value of a type that orjson does not know."""
    if isinstance(value, Decimal):
        is_integer = value.is_finite() and abs(value) < 2**63 and value == int(value)
        return int(value) if is_integer else float(value)
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, timedelta):
        return value.total_seconds()
    return str(value)
