"""Decodes the decimals in a payload of Kafka Connect's JSON converter, which carries its schema."""

import base64
from contextlib import suppress
from typing import Any

from beliefstream.io.mappings.decimals import VARIABLE_SCALE, scaled

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_VARIABLE_DECIMAL = f"io.debezium.data.{VARIABLE_SCALE}"
_MAY_HOLD_DECIMALS = ("bytes", "struct", "array", "map")


def with_decimals(value: Any, schema: Any) -> Any:
    """Copy a value with its decimals turned into numbers, at any depth.

    Connect writes a decimal as the base64 of its digits, and puts its scale in the schema. What
    does not fit its schema stays as it is.
    """
    if type(schema) is not dict:
        return value
    with suppress(LookupError, TypeError, ValueError, ArithmeticError, RecursionError):
        name = schema.get("name")
        kind = schema.get("type")
        if name == _DECIMAL and type(value) is str:
            return _number(value, schema["parameters"]["scale"])
        if name == _VARIABLE_DECIMAL:
            return _number(value["value"], value["scale"])
        if kind == "struct" and type(value) is dict:
            struct = dict(value)
            for field in schema["fields"]:
                if field["type"] in _MAY_HOLD_DECIMALS and field["field"] in value:
                    key = field["field"]
                    struct[key] = with_decimals(value[key], field)
            return struct
        if kind == "array" and type(value) is list:
            return [with_decimals(member, schema["items"]) for member in value]
        if kind == "map" and type(value) is dict:
            return {key: with_decimals(member, schema["values"]) for key, member in value.items()}
        if kind == "map" and type(value) is list:  # one whose keys are not text is a list of pairs
            return [
                [with_decimals(key, schema["keys"]), with_decimals(member, schema["values"])]
                for key, member in value
            ]
    return value


def _number(encoded: str, scale: str | int) -> float:
    return float(scaled(base64.b64decode(encoded, validate=True), int(scale)))
