"""Typed data as JSON would hold it, so that a mapping means the same in every format."""

import base64
from datetime import timedelta
from decimal import Decimal
from typing import Any

import orjson


def as_json(value: Any) -> bytes:
    """Times become ISO text, decimals numbers, bytes base64, and NaN null."""
    return orjson.dumps(value, default=_plain, option=orjson.OPT_NON_STR_KEYS)


def _plain(value: Any) -> Any:
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and abs(value) < 2**63 and value == int(value) else float(value)
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, timedelta):
        return value.total_seconds()
    return str(value)
