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

#: A record with none of these keys is in no envelope, unless its headers say so.
ENVELOPE_KEYS = frozenset({"payload", "op", "specversion", "__deleted"})

# Debezium's operations that bring no row: a delete, a truncation and a logical message.
_SKIPPED_OPERATIONS = {"d": Skipped("delete"), "t": Skipped("delete"), "m": Skipped("filtered")}
# The attributes of a CloudEvent that become fields of our event, each with its conversion.
_ATTRIBUTES = {
    "id": values.label,
    "source": values.label,
    "time": values.time_in(TimeEntry.model_validate({"from": "time"})),
}
_DESCRIPTIONS = {
    "debezium": "a Debezium change",
    "connect": "in a Connect envelope",
    "cloudevents": "a CloudEvent",
}


class Opened(NamedTuple):
    """A record that was taken out of its envelopes.

    `envelope` holds the envelopes' own fields. `defaults` holds the fields of the event that a
    CloudEvent supplies, such as its id and time.
    """

    record: Any
    envelope: Mapping[str, Any] | None = None
    defaults: Mapping[str, Any] | None = None


def opened(
    record: Any, expected: Envelope, headers: Mapping[str, str], decode: Callable[[bytes], Any]
) -> Opened | Skipped:
    """Take a record out of its envelopes, or give `Skipped` if they hold no case.

    Envelopes may be nested. From the outside in, they are a CloudEvent, Connect's envelope and a
    Debezium change. It raises `RecordError` if the `expected` one is not among them. `decode`
    parses a record that its envelope holds as text or bytes.
    """
    if expected == "none":
        return Opened(without_placeholders(record))
    found: set[str] = set()
    envelope: dict[str, Any] = {}
    defaults = None

    # A CloudEvent has its attributes either in the headers or around its data.
    if "ce_specversion" in headers or "ce-specversion" in headers:
        envelope = {
            name[3:]: value for name, value in headers.items() if name.startswith(("ce_", "ce-"))
        }
    elif _has(record, "specversion", "id", "source", "type"):
        envelope = record
        record = _cloud_event_data(record, decode)
    if envelope:
        found.add("cloudevents")
        defaults = _cloud_event_defaults(envelope)

    if _is_connect_envelope(record):
        found.add("connect")
        record = with_decimals(record["payload"], record["schema"])
    if record is None and found:
        return Skipped("tombstone")

    record = without_placeholders(record)
    if _is_debezium_change(record):
        found.add("debezium")
        skipped = _SKIPPED_OPERATIONS.get(str(record["op"]))
        if skipped:
            return skipped
        envelope = envelope | record
        record = _row_after(record, decode)
    elif _is_flattened_delete(record):
        return Skipped("delete")
    elif _has(envelope, "iodebeziumop") and _has(record, "after"):  # Debezium's own CloudEvent
        found.add("debezium")
        skipped = _SKIPPED_OPERATIONS.get(str(envelope["iodebeziumop"]))
        if skipped:
            return skipped
        record = _row_after(record, decode)

    if defaults and has_log_position_as_id(envelope):
        defaults["dated"] = row_digest(envelope, record)
    if expected != "auto" and expected not in found:
        raise RecordError(
            f"the record is not {_DESCRIPTIONS[expected]}. Check the mapping's `envelope`",
            "malformed",
        )
    return Opened(record, envelope, defaults)


def _has(record: Any, *keys: str) -> bool:
    return type(record) is dict and all(key in record for key in keys)


def _is_connect_envelope(record: Any) -> bool:
    if not _has(record, "schema", "payload"):
        return False
    return len(record) == 2 and not isinstance(record["schema"], str)


def _is_debezium_change(record: Any) -> bool:
    if not _has(record, "op", "source"):
        return False
    return "after" in record or "before" in record or record["op"] in ("t", "m")


def _is_flattened_delete(record: Any) -> bool:
    """Debezium can flatten a change to its row, and then marks a delete with a column."""
    return _has(record, "__deleted") and record["__deleted"] in (True, "true")


def _row_after(change: Mapping[str, Any], decode: Callable[[bytes], Any]) -> Any:
    row = change.get("after")
    if isinstance(row, str):  # MongoDB's documents come as JSON text
        return decode(row.encode())
    return row


def _cloud_event_data(event: Mapping[str, Any], decode: Callable[[bytes], Any]) -> Any:
    encoded = event.get("data_base64")
    if encoded is not None:
        try:
            return decode(base64.b64decode(encoded, validate=True))
        except RecordError:  # it is a ValueError too
            raise
        except (ValueError, TypeError):
            raise RecordError(
                "the CloudEvent's `data_base64` is not base64. Encode it", "malformed"
            ) from None
    data = event.get("data")
    return decode(data.encode()) if isinstance(data, str) else data


def _cloud_event_defaults(attributes: Mapping[str, Any]) -> dict[str, Any]:
    defaults = {}
    for name, convert in _ATTRIBUTES.items():
        stated = attributes.get(name)
        if stated is None:
            continue
        try:
            value = convert(stated)
        except ValueError as error:
            cause = f"the CloudEvent's {quoted(name)} is {values.shown(stated)}. Expected {error}"
            raise RecordError(cause, "malformed") from None
        if value is not None:
            defaults[name] = value
    return defaults
