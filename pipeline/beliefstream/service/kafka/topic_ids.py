"""Tells a topic from a later one of the same name, where stored offsets would mean other records.

Brokers give each topic an id, from version 10 of the metadata request on (Kafka 2.8). aiokafka
stops at version 5, so that request is spelled out here.
"""

from collections.abc import Collection
from typing import Any

from aiokafka.errors import IncompatibleBrokerVersion
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import (
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    TaggedFields,
)

from beliefstream.common.errors import BeliefstreamError
from beliefstream.service.kafka.connection.failures import patiently

_METADATA_API_KEY = 3
_VERSION = 10
_TEXT = CompactString("utf-8")
_NUMBERS = CompactArray(Int32)
_ID = ("id_high", Int64), ("id_low", Int64)
_TAGS = "tags", TaggedFields


class _Response(Response):  # type: ignore[misc]
    API_KEY = _METADATA_API_KEY
    API_VERSION = _VERSION
    _BROKERS = CompactArray(
        ("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS
    )
    _PARTITIONS = CompactArray(
        ("error_code", Int16),
        ("partition", Int32),
        ("leader", Int32),
        ("leader_epoch", Int32),
        ("replicas", _NUMBERS),
        ("in_sync_replicas", _NUMBERS),
        ("offline_replicas", _NUMBERS),
        _TAGS,
    )
    _TOPICS = CompactArray(
        ("error_code", Int16),
        ("name", _TEXT),
        *_ID,
        ("is_internal", Boolean),
        ("partitions", _PARTITIONS),
        ("authorized_operations", Int32),
        _TAGS,
    )
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", _BROKERS),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", _TOPICS),
        ("authorized_operations", Int32),
        _TAGS,
    )


class _RequestStruct(RequestStruct):  # type: ignore[misc]
    API_KEY = _METADATA_API_KEY
    API_VERSION = _VERSION
    FLEXIBLE_VERSION = True
    RESPONSE_TYPE = _Response
    SCHEMA = Schema(
        ("topics", CompactArray(*_ID, ("name", _TEXT), _TAGS)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_authorized_operations", Boolean),
        ("include_topic_authorized_operations", Boolean),
        _TAGS,
    )


class _Request(Request[_RequestStruct]):  # type: ignore[misc]
    API_KEY = _METADATA_API_KEY

    def __init__(self, topics: Collection[str]) -> None:
        self._topics = topics

    def build(self, request_struct_class: Any) -> Any:
        # Each topic is asked for by name, so its id is zero. The flags are those of the schema.
        topics: list[Any] = [(0, 0, name, {}) for name in self._topics]
        return request_struct_class(topics, False, False, False, {})


async def topic_ids(admin: Any, topics: Collection[str]) -> dict[str, str]:
    """The id of each topic, as `CLUSTER/TOPIC`. One that is missing or has no id is left out."""

    async def ask() -> Any:
        try:
            return await admin._send_request(_Request(topics))
        except (NotImplementedError, IncompatibleBrokerVersion):  # the broker is older
            return None

    reply = await patiently(ask)
    ids = {}
    for error, name, high, low, *_ in reply.topics if reply else ():
        if not error and (high or low):
            # The halves of the id were read as signed numbers.
            ids[name] = f"{reply.cluster_id}/{high % 2**64:016x}{low % 2**64:016x}"
    return ids


def require_same_topic(name: str, stored: str | None, found: str | None) -> None:
    """Raise if the id that was `stored` and the one `found` now show that a topic was recreated."""
    if not stored or not found or stored == found:
        return
    # Ids of two clusters say nothing: whoever moves an application copies its topics and offsets.
    is_same_cluster = stored.rpartition("/")[0] == found.rpartition("/")[0]
    if is_same_cluster:
        raise BeliefstreamError(
            f"{name} was deleted and recreated since it was last read, so the stored offsets "
            "would pass over its new records. What was learned is kept. `export` each model and "
            "serve those files under a new --app"
        )
