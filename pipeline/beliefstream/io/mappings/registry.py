"""Decodes records whose schemas are in a registry: Avro, JSON Schema and Protobuf, in Confluent's wire format.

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
_EXTRAS = {"AVRO": "avro", "PROTOBUF": "protobuf"}

# Takes the payload, what followed the schema's id if that was in a header, and the mapping's steps. Gives JSON.
Reader = Callable[[bytes, bytes | None, Steps], bytes]


class Registry:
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
        """Plain JSON data. Raises `RecordError` if the record is at fault, and `RegistryError` if it is not.

        `subject` is the one under which the schema is expected, such as `visits-value`. A date or a decimal that
        has fields of its own becomes one value, unless one of the `steps` leads into it.
        """
        identity, rest = _identity(value if schema_header is None else schema_header)
        is_guid = isinstance(identity, str)  # which is the same in every context
        reader = self._reader(identity, None if is_guid else subject)
        if isinstance(reader, str):
            raise RecordError(reader, "unknown_schema")
        try:
            return orjson.loads(
                reader(rest, None, steps) if schema_header is None else reader(value, rest, steps)
            )
        except Exception as error:  # damaged bytes make these libraries raise nearly anything
            cause = f"the record does not fit its schema, {identity}: {_cause(error)}. Check its producer"
            raise RecordError(cause, "malformed") from None

    def _schema(self, identity: int | str, subject: str | None) -> Schema:
        """A refusal is remembered for a moment, so that a run of bad records does not flood the registry."""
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
        """Or why there can be none."""
        schema = self._schema(identity, subject)
        if schema.kind == "JSON":
            return lambda payload, _in_header, _steps: payload
        if schema.kind not in _EXTRAS:
            return f"schema {identity} is of the type {quoted(schema.kind)}. Use Avro, JSON Schema or Protobuf"
        make_reader = _maker(_EXTRAS[schema.kind])
        try:
            return make_reader(schema)
        except (OSError, MemoryError) as error:
            raise RegistryError(
                f"cannot load schema {identity}: {_cause(error)}. Free disk or memory"
            ) from None
        except Exception as error:
            return f"schema {identity} cannot be used: {_cause(error)}. Register a valid one, with its references"


def _maker(extra: str) -> Callable[[Schema], Reader]:
    try:
        make_reader: Callable[[Schema], Reader] = import_module(
            f"beliefstream.io.mappings.{extra}"
        ).reader
    except ImportError as error:
        remedy = f"Install the extra: pip install 'beliefstream[{extra}]'"
        raise RegistryError(f"reading {extra.title()} needs {error.name}. {remedy}") from None
    return make_reader


def _identity(framed: bytes) -> tuple[int | str, bytes]:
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
