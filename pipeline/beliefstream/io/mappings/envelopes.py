"""Opens the envelopes of Kafka Connect, Debezium and CloudEvents."""

import base64
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from beliefstream.common.errors import quoted
from beliefstream.io.mappings import values
from beliefstream.io.mappings.connect import with_decimals
from beliefstream.io.mappings.debezium import (
    has_log_position_as_id,
    row_digest,
    without_placeholders,
)
from beliefstream.io.mappings.outcomes import RecordError, Skipped
from beliefstream.io.mappings.schema import Envelope, TimeEntry

# A record with none of these keys is in no envelope.
TELLTALES = frozenset({"payload", "op", "specversion", "__deleted"})

_SKIPS = {"d": Skipped("delete"), "t": Skipped("delete"), "m": Skipped("filtered")}
_ATTRIBUTES = {
    "id": values.label,
    "source": values.label,
    "time": values.time_in(TimeEntry.model_validate({"from": "time"})),
}
_NAMES = {
    "debezium": "a Debezium change",
    "connect": "in a Connect envelope",
    "cloudevents": "a CloudEvent",
}


class Opened(NamedTuple):
    """`envelope` holds the envelopes' own fields, and `defaults` what a CloudEvent says of the case."""

    record: Any
    envelope: Mapping[str, Any] | None = None
    defaults: Mapping[str, Any] | None = None


def opened(
    record: Any, expected: Envelope, headers: Mapping[str, str], decode: Callable[[bytes], Any]
) -> Opened | Skipped:
    """They may be nested, as Debezium's changes are in either of the others. `decode` reads a CloudEvent's data."""
    if expected == "none":
        return Opened(without_placeholders(record))
    found = set[str]()
    envelope = dict[str, Any]()
    defaults = None
    if "ce_specversion" in headers or "ce-specversion" in headers:
        envelope = {
            name[3:]: value for name, value in headers.items() if name.startswith(("ce_", "ce-"))
        }
    elif _has(record, "specversion", "id", "source", "type"):
        envelope = record
        record = _data(record, decode)
    if envelope:
        found.add("cloudevents")
        defaults = _defaults(envelope)
    if (
        _has(record, "schema", "payload")
        and len(record) == 2
        and not isinstance(record["schema"], str)
    ):
        found.add("connect")
        record = with_decimals(record["payload"], record["schema"])
    if record is None and found:
        return Skipped("tombstone")
    record = without_placeholders(record)
    if _has(record, "op", "source") and (
        "after" in record or "before" in record or record["op"] in ("t", "m")
    ):
        found.add("debezium")
        skip = _SKIPS.get(str(record["op"]))
        if skip:
            return skip
        envelope = envelope | record
        record = _row_after(record, decode)
    elif _has(record, "__deleted") and record["__deleted"] in (
        True,
        "true",
    ):  # a change that was flattened
        return Skipped("delete")
    elif _has(envelope, "iodebeziumop") and _has(
        record, "after"
    ):  # Debezium's own kind of CloudEvent
        found.add("debezium")
        skip = _SKIPS.get(str(envelope["iodebeziumop"]))
        if skip:
            return skip
        record = _row_after(record, decode)
    if defaults and has_log_position_as_id(envelope):
        defaults["dated"] = row_digest(envelope, record)
    if expected != "auto" and expected not in found:
        raise RecordError(
            f"the record is not {_NAMES[expected]}. Check the mapping's `envelope`", "malformed"
        )
    return Opened(record, envelope, defaults)


def _has(record: Any, *keys: str) -> bool:
    return type(record) is dict and all(key in record for key in keys)


def _row_after(change: Mapping[str, Any], decode: Callable[[bytes], Any]) -> Any:
    row = change.get("after")
    return (
        decode(row.encode()) if isinstance(row, str) else row
    )  # MongoDB's documents come as JSON text


def _data(event: Mapping[str, Any], decode: Callable[[bytes], Any]) -> Any:
    encoded = event.get("data_base64")
    if encoded is not None:
        try:
            return decode(base64.b64decode(encoded, validate=True))
        except RecordError:
            raise
        except (ValueError, TypeError):
            raise RecordError(
                "the CloudEvent's `data_base64` is not base64. Encode it", "malformed"
            ) from None
    data = event.get("data")
    return decode(data.encode()) if isinstance(data, str) else data


def _defaults(attributes: Mapping[str, Any]) -> dict[str, Any]:
    defaults = {}
    for name, convert in _ATTRIBUTES.items():
        try:
            value = attributes.get(name)
            if value is not None and (value := convert(value)) is not None:
                defaults[name] = value
        except ValueError as error:
            cause = f"the CloudEvent's {quoted(name)} is {values.shown(attributes[name])}. Expected {error}"
            raise RecordError(cause, "malformed") from None
    return defaults
