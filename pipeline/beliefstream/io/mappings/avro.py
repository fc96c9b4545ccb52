"""Decodes Avro's binary encoding, through fastavro."""

import json
from io import BytesIO
from typing import Any

import fastavro
from fastavro.read import LOGICAL_READERS

from beliefstream.io.mappings.decimals import VARIABLE_SCALE, scaled
from beliefstream.io.mappings.paths import Steps
from beliefstream.io.mappings.plain import as_json
from beliefstream.io.mappings.registry import Reader
from beliefstream.io.mappings.registry_client import Schema

# fastavro's table of logical types is global. Ours stands in for every other type in our schemas,
# so that other users of fastavro in the process are not affected.
_LENIENT = "beliefstream-lenient"
_STATED_TYPE = "beliefstream-stated-type"


def reader(schema: Schema) -> Reader:
    """Make the function that decodes payloads of this Avro schema into JSON."""
    named_types: dict[str, Any] = {}
    for text in schema.references.values():
        fastavro.parse_schema(_lenient_schema(json.loads(text)), named_types)
    # A record around the schema adds no byte to the encoding. It makes fastavro keep the
    # references' names, even if the schema is only a union of them.
    holder = {
        "type": "record",
        "name": "_Holder",
        "fields": [{"name": "it", "type": json.loads(schema.text)}],
    }
    parsed = fastavro.parse_schema(_lenient_schema(holder), named_types)
    has_short_floats = any('"float"' in text for text in (schema.text, *schema.references.values()))

    def read(payload: bytes, _in_header: bytes | None, _steps: Steps) -> bytes:
        data = BytesIO(payload)
        record: Any = fastavro.schemaless_reader(data, parsed, None)
        if data.read(1):
            raise ValueError("bytes are left over")
        return as_json(record["it"], has_short_floats)

    return read


def _lenient_schema(schema: Any) -> Any:
    """Copy a schema, or a field of one, without what fastavro would needlessly refuse.

    Defaults are dropped: a record that is read with its own schema needs none, and registries
    accept some that do not fit their type. Logical types are replaced by our lenient one.
    """
    if isinstance(schema, list):
        return [_lenient_schema(member) for member in schema]
    if not isinstance(schema, dict):
        return schema
    result = {key: value for key, value in schema.items() if key != "default"}
    for key in ("type", "fields", "items", "values"):
        if key in schema:
            result[key] = _lenient_schema(schema[key])
    short_name = str(schema.get("name")).rpartition(".")[2]
    if "logicalType" in schema:
        result |= {"logicalType": _LENIENT, _STATED_TYPE: schema["logicalType"]}
    elif schema.get("type") == "record" and short_name == VARIABLE_SCALE:
        result |= {"logicalType": _LENIENT, _STATED_TYPE: VARIABLE_SCALE}
    return result


def _read_leniently(value: Any, schema: Any, reader_schema: Any) -> Any:
    """Convert a value to its logical type.

    A value that the type cannot hold, such as an empty uuid, does not spoil the rest of its record.
    """
    try:
        if schema[_STATED_TYPE] == VARIABLE_SCALE:
            return scaled(value["value"], value["scale"])
        convert: Any = LOGICAL_READERS.get(f"{schema['type']}-{schema[_STATED_TYPE]}")
        return convert(value, schema, reader_schema) if convert else value
    except (ValueError, ArithmeticError, LookupError, TypeError):
        # A time beyond the calendar means "never". Left as a number, it would pass for a time in a
        # finer unit.
        is_time = schema["type"] in ("int", "long")
        return None if is_time else value


for _type in ("int", "long", "string", "bytes", "fixed", "record"):
    LOGICAL_READERS[f"{_type}-{_LENIENT}"] = _read_leniently
