"""Opens the envelopes of Kafka Connect, Debezium and CloudEvents."""

import base64
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

from beliefstream.errors import quoted
from beliefstream.mappings import values
from beliefstream.mappings.outcomes import RecordError, Skipped
from beliefstream.mappings.schema import Envelope, TimeEntry

# A record with none of these keys is in no envelope.
TELLTALES = frozenset({"payload", "op", "specversion", "__deleted"})

_CONNECT_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_DEBEZIUM_DECIMAL = "io.debezium.data.VariableScaleDecimal"
_SKIPS = {"d": Skipped("delete"), "t": Skipped("delete"), "m": Skipped("filtered")}
_ATTRIBUTES = {
    "id": values.label,
    "source": values.label,
    "time": values.time_in(TimeEntry.model_validate({"from": "time"})),
}
_NAMES = {"debezium": "a Debezium change", "connect": "in a Connect envelope", "cloudevents": "a CloudEvent"}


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
        return Opened(record)
    found, envelope, defaults = set[str](), dict[str, Any](), None
    if "ce_specversion" in headers or "ce-specversion" in headers:
        envelope = {name[3:]: value for name, value in headers.items() if name.startswith(("ce_", "ce-"))}
    elif _has(record, "specversion", "id", "source", "type"):
        envelope, record = record, _data(record, decode)
    if envelope:
        found.add("cloudevents")
        defaults = _defaults(envelope)
    if _has(record, "schema", "payload") and len(record) == 2 and not isinstance(record["schema"], str):
        found.add("connect")
        record = _with_decimals(record["payload"], record["schema"])
    if record is None and found:
        return Skipped("tombstone")
    if _has(record, "op", "source") and ("after" in record or "before" in record or record["op"] in ("t", "m")):
        found.add("debezium")
        if skip := _SKIPS.get(str(record["op"])):
            return skip
        envelope, record = envelope | record, record.get("after")
        if isinstance(record, str):  # MongoDB's documents come as JSON text
            record = decode(record.encode())
    elif _has(record, "__deleted") and record["__deleted"] in (True, "true"):  # a change that was flattened
        return Skipped("delete")
    elif _has(envelope, "iodebeziumop") and _has(record, "after"):  # Debezium's own kind of CloudEvent
        found.add("debezium")
        if skip := _SKIPS.get(str(envelope["iodebeziumop"])):
            return skip
        record = record["after"]
    if expected != "auto" and expected not in found:
        raise RecordError(f"the record is not {_NAMES[expected]}. Check the mapping's `envelope`", "malformed")
    return Opened(record, envelope, defaults)


def _has(record: Any, *keys: str) -> bool:
    return type(record) is dict and all(key in record for key in keys)


def _data(event: Mapping[str, Any], decode: Callable[[bytes], Any]) -> Any:
    if (encoded := event.get("data_base64")) is not None:
        try:
            return decode(base64.b64decode(encoded, validate=True))
        except RecordError:
            raise
        except (ValueError, TypeError):
            raise RecordError("the CloudEvent's `data_base64` is not base64. Encode it", "malformed") from None
    data = event.get("data")
    return decode(data.encode()) if isinstance(data, str) else data


def _defaults(attributes: Mapping[str, Any]) -> dict[str, Any]:
    defaults = {}
    for name, convert in _ATTRIBUTES.items():
        try:
            if (value := attributes.get(name)) is not None and (value := convert(value)) is not None:
                defaults[name] = value
        except ValueError as error:
            cause = f"the CloudEvent's {quoted(name)} is {values.shown(attributes[name])}. Expected {error}"
            raise RecordError(cause, "malformed") from None
    return defaults


def _with_decimals(value: Any, schema: Any) -> Any:
    """Connect writes a decimal as the base64 of its digits, and its scale in the schema."""
    if type(schema) is not dict:
        return value
    with suppress(LookupError, TypeError, ValueError, ArithmeticError, RecursionError):
        if schema.get("name") == _CONNECT_DECIMAL and type(value) is str:
            return _decimal(value, schema["parameters"]["scale"])
        if schema.get("name") == _DEBEZIUM_DECIMAL:
            return _decimal(value["value"], value["scale"])
        if schema.get("type") == "struct" and type(value) is dict:
            fields = (it for it in schema["fields"] if it["type"] in ("bytes", "struct") and it["field"] in value)
            return value | {it["field"]: _with_decimals(value[it["field"]], it) for it in fields}
    return value


def _decimal(encoded: str, scale: str | int) -> float:
    digits = int.from_bytes(base64.b64decode(encoded, validate=True), signed=True)
    if digits.bit_length() > 256 or abs(int(scale)) > 100:
        raise ValueError("no reading is this large")
    return float(Decimal(digits).scaleb(-int(scale)))
