"""Handles two features of Debezium's records that would spoil cases.

A placeholder for a column's value would be taken for a finding. An id that many rows share would
make them look like retries of one event.
"""

import base64
from collections.abc import Mapping
from hashlib import blake2b, md5
from typing import Any
from uuid import UUID

import orjson

from beliefstream.io.mappings.outcomes import RecordError

#: What a digest of `row_digest` starts with.
ROW_DIGEST_PREFIX = "debezium-row:"

# Debezium writes this for a large column that an update left unchanged, in a form that suits the
# column's type.
_PLACEHOLDER = "__debezium_unavailable_value"
_PLACEHOLDER_BYTES = _PLACEHOLDER.encode()
_PLACEHOLDER_TEXTS = frozenset(
    {
        _PLACEHOLDER,
        base64.b64encode(_PLACEHOLDER_BYTES).decode(),  # a binary column
        _PLACEHOLDER_BYTES.hex(),
        str(UUID(bytes=md5(_PLACEHOLDER_BYTES, usedforsecurity=False).digest(), version=3)),
        orjson.dumps({_PLACEHOLDER: _PLACEHOLDER}).decode(),  # an hstore
    }
)
_PLACEHOLDER_ARRAYS = [list(_PLACEHOLDER_BYTES), *([text] for text in _PLACEHOLDER_TEXTS)]
# The fields under which an envelope holds a row.
_ROW_HOLDERS = frozenset({"payload", "data", "before", "after"})
# Within a CloudEvent, a Connect envelope and a change.
_DEEPEST_ROW = 3

# With the row itself, these attributes of a CloudEvent tell apart the changes at one position of
# the database's log.
_ROW_ATTRIBUTES = (
    "time",
    "iodebeziumdb",
    "iodebeziumschema",
    "iodebeziumtable",
    "iodebeziumcollection",
    "iodebeziumrow",
)


def without_placeholders(record: Any, depth: int = 0) -> Any:
    """Replace each placeholder by null, in a row or in the envelopes around it."""
    if type(record) is not dict:
        return record
    # Every record comes here, and this test settles a flat one several times as fast as the loop.
    try:
        if _PLACEHOLDER_TEXTS.isdisjoint(record.values()):
            return record
    except TypeError:  # it holds a list or a map
        pass
    changes: dict[str, Any] = {}
    for name, value in record.items():
        kind = type(value)
        if kind is str:
            if value in _PLACEHOLDER_TEXTS:
                changes[name] = None
        elif kind is list:
            if value in _PLACEHOLDER_ARRAYS:
                changes[name] = None
        elif kind is dict:
            if _PLACEHOLDER in value:
                changes[name] = None
            elif name in _ROW_HOLDERS and depth < _DEEPEST_ROW:
                changes[name] = without_placeholders(value, depth + 1)
    return record | changes if changes else record


def has_log_position_as_id(attributes: Mapping[str, Any]) -> bool:
    """Whether a CloudEvent has an id like `name:db;file:mysql-bin.000003;pos:154`.

    All the rows of a snapshot share such an id, and so may those of one statement.
    """
    source = str(attributes.get("source"))
    is_from_debezium = "iodebeziumop" in attributes or source.startswith("/debezium/")
    return is_from_debezium and str(attributes.get("id")).startswith("name:")


def row_digest(attributes: Mapping[str, Any], row: Any) -> str:
    """Hash a change, for deduplication.

    The digest is the same when the change is delivered again, and differs for another row under the
    same id.
    """
    # As text, since a header holds "0" where JSON holds 0.
    place = [str(attributes.get(name)) for name in _ROW_ATTRIBUTES]
    try:
        content = orjson.dumps([place, row], option=orjson.OPT_SORT_KEYS)
    except orjson.JSONEncodeError:
        raise RecordError("the row is nested too deep. Flatten it", "malformed") from None
    return ROW_DIGEST_PREFIX + blake2b(content, digest_size=16).hexdigest()
