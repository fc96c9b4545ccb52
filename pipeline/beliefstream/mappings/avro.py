"""Avro's binary encoding, through fastavro."""

import json
from io import BytesIO
from typing import Any

import fastavro

from beliefstream.mappings.plain import as_json
from beliefstream.mappings.registry import Reader
from beliefstream.mappings.registry_client import Schema


def reader(schema: Schema) -> Reader:
    named: dict[str, Any] = {}
    for text in schema.references.values():
        fastavro.parse_schema(json.loads(text), named)
    # A record around it adds no byte, and keeps the references' names even if the schema is a union of them.
    holder = {"type": "record", "name": "_Holder", "fields": [{"name": "it", "type": json.loads(schema.text)}]}
    parsed = fastavro.parse_schema(holder, named)
    has_short_floats = any('"float"' in text for text in (schema.text, *schema.references.values()))

    def read(payload: bytes, _: bytes | None) -> bytes:
        data = BytesIO(payload)
        held: Any = fastavro.schemaless_reader(data, parsed, None)
        if data.read(1):
            raise ValueError("bytes are left over")
        return as_json(held["it"], has_short_floats)

    return read
