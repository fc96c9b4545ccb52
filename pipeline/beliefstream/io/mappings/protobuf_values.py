"""Makes plain data of a Protobuf message."""

from collections.abc import Callable
from contextlib import suppress
from datetime import date, time
from decimal import Decimal
from typing import Any

import numpy as np
from google.protobuf import json_format
from google.protobuf.descriptor import FieldDescriptor

from beliefstream.io.mappings.decimals import VARIABLE_SCALE, scaled
from beliefstream.io.mappings.paths import Steps, leads_into

_Conversion = Callable[[Any], Any]


def _scaled_decimal(message: Any) -> Decimal:
    return scaled(message.value, message.scale)


def _google_decimal(message: Any) -> Decimal:
    return Decimal(message.value or 0)


def _date(message: Any) -> date | None:
    if not (message.year or message.month or message.day):
        return None
    return date(message.year, message.month, message.day)


def _time_of_day(message: Any) -> time:
    return time(message.hours, message.minutes, message.seconds, message.nanos // 1000)


def _seconds(message: Any) -> float:
    return float(message.seconds + message.nanos / 1e9)


# The messages that stand for one value.
_CONVERSIONS: dict[str, _Conversion] = {
    "confluent.type.Decimal": _scaled_decimal,
    "google.protobuf.Duration": _seconds,
    "google.type.Date": _date,
    "google.type.Decimal": _google_decimal,
    "google.type.TimeOfDay": _time_of_day,
    "google.protobuf.Timestamp": json_format.MessageToDict,
}


def plain_message(message: Any, steps: Steps, name: str = "") -> Any:
    """Convert a message into maps, lists and scalars.

    Unlike Protobuf's own JSON, it keeps long numbers as numbers, and the zeros that the wire leaves
    out. A date or a decimal becomes one value, unless one of the `steps` leads into it. `name` is
    that of the field which holds the message.
    """
    descriptor = message.DESCRIPTOR
    if descriptor.file.name == "google/protobuf/wrappers.proto":
        return _plain_value(message.value, descriptor.fields[0], steps, name)
    if descriptor.file.name == "google/protobuf/struct.proto":
        return json_format.MessageToDict(message)
    convert = _CONVERSIONS.get(descriptor.full_name)
    if descriptor.name == VARIABLE_SCALE:  # Debezium declares it within each table's own package
        convert = _scaled_decimal
    if convert and not leads_into(steps, name, descriptor.fields_by_name):
        # One that is out of range or partial, such as a date with no year, keeps its fields.
        with suppress(ValueError, ArithmeticError, AttributeError, TypeError, json_format.Error):
            return convert(message)
    return {field.name: _plain_field(message, field, steps) for field in descriptor.fields}


def _plain_field(message: Any, field: Any, steps: Steps) -> Any:
    if field.has_presence and not message.HasField(field.name):
        return None
    value = getattr(message, field.name)
    if field.message_type and field.message_type.GetOptions().map_entry:
        value_field = field.message_type.fields_by_name["value"]
        return {
            key: _plain_value(member, value_field, steps, str(key)) for key, member in value.items()
        }
    if field.is_repeated:
        return [_plain_value(member, field, steps, field.name) for member in value]
    return _plain_value(value, field, steps, field.name)


def _plain_value(value: Any, field: Any, steps: Steps, name: str) -> Any:
    if field.message_type:
        return plain_message(value, steps, name)
    if field.enum_type:
        named = field.enum_type.values_by_number.get(value)
        return named.name if named else value
    return np.float32(value) if field.type == FieldDescriptor.TYPE_FLOAT else value
