"""Typed data as JSON would hold it, so that a mapping means the same in every format."""

import base64
from datetime import timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import orjson

_LARGEST_FRACTION = 2**23  # from here on, a 32-bit float is a whole number


def as_json(value: Any, has_short_floats: bool = False) -> bytes:
    """Times become ISO text, decimals numbers, bytes base64, and NaN null."""
    options = orjson.OPT_NON_STR_KEYS | orjson.OPT_SERIALIZE_NUMPY
    return orjson.dumps(
        _narrowed(value) if has_short_floats else value, default=_plain, option=options
    )


def _narrowed(value: Any) -> Any:
    """Libraries widen 32-bit floats, so that 37.8 turns into 37.799999237 and falls below a threshold of 37.8."""
    if type(value) is dict:
        return {key: _narrowed(it) for key, it in value.items()}
    if type(value) is list:
        return [_narrowed(it) for it in value]
    if (
        type(value) is float
        and abs(value) < _LARGEST_FRACTION
        and float(short := np.float32(value)) == value
    ):
        return short
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, Decimal):
        return (
            int(value)
            if value.is_finite() and abs(value) < 2**63 and value == int(value)
            else float(value)
        )
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, timedelta):
        return value.total_seconds()
    return str(value)
