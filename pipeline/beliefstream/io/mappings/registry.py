"""Decodes Avro, JSON Schema and Protobuf in Confluent's wire format, with schemas from a registry.

    Mapper(streams, Registry(RegistryClient(url)))

Each record is read with the schema that it was written with, so schemas may evolve in any way.
"""

from collections.abc import Callable
from functools import lru_cache
from importlib import import_module
from threading import Lock
from typing import Any
from uuid import UUID

import orjson
from cachetools import TTLCache

from beliefstream.common.errors import quoted
from beliefstream.io.mappings.outcomes import RecordError, RegistryError
from beliefstream.io.mappings.paths import Steps
from beliefstream.io.mappings.registry_client import RegistryClient, Schema

_SCHEMAS_KEPT = 1000
# Short, since the records of a schema that is registered within this time become dead letters.
_REFUSAL_SECONDS = 2.0
# For each type of schema, the name of both its module here and the extra that installs its library.
_EXTRAS = {"AVRO": "avro", "PROTOBUF": "protobuf"}

#: Decodes a payload into JSON text. Its second argument is None if the schema's id came before the
#: payload. If the id was in a header, it is the rest of that header.
Reader = Callable[[bytes, bytes | None, Steps], bytes]


class Registry:
    """Decodes records, and caches a reader for each schema. Any thread may call it."""

    def __init__(self, client: RegistryClient) -> None:
        self._client = client
        self._reader = lru_cache(_SCHEMAS_KEPT)(self._new_reader)
        self._refusals: TTLCache[tuple[int | str, str | None], str] = TTLCache(
            _SCHEMAS_KEPT, _REFUSAL_SECONDS
        )
        self._refusals_lock = Lock()  # posts are mapped on several threads

    def decode(
        self,
        value: bytes,
        schema_header: bytes | None = None,
        subject: str | None = None,
        steps: Steps = frozenset(),
    ) -> Any:
        """Decode a record into plain JSON data.

        It raises `RecordError` if the record is at fault, and `RegistryError` if it is not.

        Parameters
        ----------
        value
            The record's bytes. They start with the schema's id, unless that is in a header.
        schema_header
            The header that names the schema, if there is one.
        subject
            The subject under which the schema is expected, such as `visits-value`.
        steps
            Those of the mapping's paths. A date or a decimal that has fields of its own becomes one
            value, unless a step leads into it.
        """
        identity, rest = _split_schema_id(value if schema_header is None else schema_header)
        is_guid = isinstance(identity, str)  # a GUID is the same under every subject
        reader = self._reader(identity, None if is_guid else subject)
        if isinstance(reader, str):
            raise RecordError(reader, "unknown_schema")
        try:
            if schema_header is None:
                return orjson.loads(reader(rest, None, steps))
            return orjson.loads(reader(value, rest, steps))
        except Exception as error:  # damaged bytes make these libraries raise nearly anything
            raise RecordError(
                f"the record does not fit its schema, {identity}: {_cause(error)}. "
                "Check its producer",
                "malformed",
            ) from None

    def _schema(self, identity: int | str, subject: str | None) -> Schema:
        """Fetch a schema.

        A refusal is remembered for a moment, so that bad records do not flood the registry.
        """
        with self._refusals_lock:
            refusal = self._refusals.get((identity, subject))
        if refusal is not None:
            raise RecordError(refusal, "unknown_schema")
        try:
            return self._client.schema(identity, subject)
        except RecordError as error:
            with self._refusals_lock:
                self._refusals[identity, subject] = str(error)
            raise

    def _new_reader(self, identity: int | str, subject: str | None) -> Reader | str:
        """Make a schema's reader, or give the reason why it can have none. Either is cached."""
        schema = self._schema(identity, subject)
        if schema.kind == "JSON":
            return lambda payload, _in_header, _steps: payload
        if schema.kind not in _EXTRAS:
            return (
                f"schema {identity} is of the type {quoted(schema.kind)}. "
                "Use Avro, JSON Schema or Protobuf"
            )
        make_reader = _import_reader_factory(_EXTRAS[schema.kind])
        try:
            return make_reader(schema)
        except (OSError, MemoryError) as error:
            raise RegistryError(
                f"cannot load schema {identity}: {_cause(error)}. Free disk or memory"
            ) from None
        except Exception as error:
            return (
                f"schema {identity} cannot be used: {_cause(error)}. "
                "Register a valid one, with its references"
            )


def _import_reader_factory(extra: str) -> Callable[[Schema], Reader]:
    try:
        module = import_module(f"beliefstream.io.mappings.{extra}")
    except ImportError as error:
        remedy = f"Install the extra: pip install 'beliefstream[{extra}]'"
        raise RegistryError(f"reading {extra.title()} needs {error.name}. {remedy}") from None
    make_reader: Callable[[Schema], Reader] = module.reader
    return make_reader


def _split_schema_id(framed: bytes) -> tuple[int | str, bytes]:
    """Split off the schema's identity: byte 0 and an id of 4 bytes, or byte 1 and a GUID of 16."""
    if len(framed) >= 5 and framed[0] == 0:
        return int.from_bytes(framed[1:5]), framed[5:]
    if len(framed) >= 17 and framed[0] == 1:
        return str(UUID(bytes=framed[1:17])), framed[17:]
    raise RecordError(
        "the record's header holds neither a schema's id nor its GUID. Check its producer",
        "malformed",
    )


def _cause(error: Exception) -> str:
    return quoted(str(error) or type(error).__name__)
