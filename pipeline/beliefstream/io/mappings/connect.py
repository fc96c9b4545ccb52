"""Reads a payload of Kafka Connect's JSON converter with the help of the schema that comes with it."""

import base64
from contextlib import suppress
from typing import Any

from beliefstream.io.mappings.decimals import VARIABLE_SCALE, scaled

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_VARIABLE_DECIMAL = f"io.debezium.data.{VARIABLE_SCALE}"
_MAY_HOLD_DECIMALS = ("bytes", "struct", "array", "map")


def with_decimals(value: Any, schema: Any) -> Any:
    """Connect writes a decimal as the base64 of its digits, and its scale in the schema.

    What does not fit its schema stays as it is.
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
            fields = (
                it
                for it in schema["fields"]
                if it["type"] in _MAY_HOLD_DECIMALS and it["field"] in value
            )
            return value | {it["field"]: with_decimals(value[it["field"]], it) for it in fields}
        if kind == "array" and type(value) is list:
            return [with_decimals(member, schema["items"]) for member in value]
        if kind == "map" and type(value) is dict:
            return {key: with_decimals(member, schema["values"]) for key, member in value.items()}
        if kind == "map" and type(value) is list:  # one whose keys are not text is a list of pairs
            return [
                [with_decimals(key, schema["keys"]), with_decimals(it, schema["values"])]
                for key, it in value
            ]
    return value


def _number(encoded: str, scale: str | int) -> float:
    return float(scaled(base64.b64decode(encoded, validate=True), int(scale)))
