"""The `Mapper`, with which files, HTTP and Kafka alike turn a record into an event.

    mapper = Mapper(read_mappings(paths), registry).for_models({name: network.states, ...})
    match mapper.map(topic, value, headers, key):
        case Mapped(model, event, traceparent): ...  # orjson.dumps(event) is a native event
        case Skipped(reason): ...                    # count it: tombstone, delete or filtered
        case Unmappable(code, reason, path): ...     # a dead letter

`map` raises nothing but `RegistryError`, after which the caller waits and maps the same record
again. Its outcome depends only on its arguments and the schemas. It does no I/O, except that it
waits for the registry on the first record of each schema. So if there is a registry, an event loop
should call it in a thread.

The mapper does not check the findings. The model does, as for a native event, and `path_behind`
then tells which path gave the finding that was rejected.
"""

import codecs
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import orjson

from beliefstream.common.errors import listing, quoted, suggestion
from beliefstream.common.options import MAX_EVENT_BYTES, format_size
from beliefstream.io.mappings.debezium import without_placeholders
from beliefstream.io.mappings.envelopes import ENVELOPE_KEYS, Opened, opened
from beliefstream.io.mappings.extended_json import may_have_wrappers, unwrapped
from beliefstream.io.mappings.outcomes import (
    Mapped,
    MappingError,
    Outcome,
    RecordError,
    Skipped,
    Unmappable,
)
from beliefstream.io.mappings.paths import Steps
from beliefstream.io.mappings.streams import Stream
from beliefstream.io.mappings.survey import MappingSurvey
from beliefstream.io.mappings.tracing import valid_traceparent
from beliefstream.io.mappings.values import shown

_VALUE_SCHEMA_HEADER = "__value_schema_id"
_KEY_SCHEMA_HEADER = "__key_schema_id"
# Under these names, paths reach what is around the record.
KEY = "_key"
HEADERS = "_headers"
ENVELOPE = "_envelope"
_SURROUNDINGS = (KEY, HEADERS, ENVELOPE)

Headers = Iterable[tuple[str, bytes | None]]

_FILTERED = Skipped("filtered")
# Stands for every record that has no envelope, which saves making an `Opened` for each.
_NO_ENVELOPE = Opened(None)
_NO_HEADERS: dict[str, str] = {}


class Decoder(Protocol):
    """Decodes records whose schemas are in a registry. See `registry.Registry`."""

    def decode(
        self, value: bytes, schema_header: bytes | None, subject: str | None, steps: Steps
    ) -> Any: ...


class Mapper:
    """Turns records into events, by the streams of one or more mapping files.

    A record goes to the first of its topic's streams whose `where` holds and whose findings it has.

    Parameters
    ----------
    streams
        The kinds of record, in the order in which they are tried.
    registry
        Decodes the records that are not plain JSON.
    model
        The model for the streams that name none.
    """

    def __init__(
        self, streams: Sequence[Stream], registry: Decoder | None = None, model: str | None = None
    ) -> None:
        self.streams = streams
        self.has_registry = registry is not None
        #: The topics to read.
        self.topics = list(dict.fromkeys(topic for stream in streams for topic in stream.topics))
        #: If it is set, it is shown each record that a stream takes.
        self.survey: MappingSurvey | None = None
        self._registry = registry
        self._default_model = model
        self._only_model: str | None = None
        self._by_topic: dict[str | None, Sequence[Stream]] = {
            topic: [stream for stream in streams if topic in stream.topics] for topic in self.topics
        }
        self._by_topic[None] = streams

        paths = [path for stream in streams for _, path in stream.paths()]
        field_names = {name for path in paths for name in path.names}
        self._steps: Steps = frozenset(step for path in paths for step in path.steps)
        self._surroundings_read = field_names.intersection(_SURROUNDINGS)
        self._reads_evidence = "evidence" in field_names

    def for_models(self, nodes: Mapping[str, Mapping[str, Any]]) -> "Mapper":
        """Check the mapping against the served models, and return a mapper for them.

        `nodes` has each model's nodes. If there is only one model, streams need not name it.
        """
        lone_model = next(iter(nodes)) if len(nodes) == 1 else None
        for stream in self.streams:
            if stream.model is not None and stream.model not in nodes:
                raise MappingError(
                    f"{stream.place('model')}: unknown model {quoted(stream.model)}. "
                    f"{suggestion(stream.model, nodes)}"
                )
            if stream.finds_model:
                continue
            model = stream.model or lone_model
            if model:
                stream.require_nodes(nodes[model])
            elif stream.topics:
                raise MappingError(
                    f"{stream.place('model')}: several models are served. "
                    f"Name one of {listing(nodes)}"
                )
        return Mapper(self.streams, self._registry, lone_model)

    def require_nodes(self, nodes: Mapping[str, Any]) -> None:
        """Raise `MappingError` if the mapping names a node that is not among these."""
        for stream in self.streams:
            if not stream.finds_model:  # else its nodes may be those of other models
                stream.require_nodes(nodes)

    def only_for(self, model: str) -> "Mapper":
        """Make a mapper for one model, which filters out the records that name another."""
        streams = [stream for stream in self.streams if stream.model in (None, model)]
        mapper = Mapper(streams, self._registry, model)
        mapper._only_model = model
        return mapper

    def is_native(self, value: bytes) -> bool:
        """Whether a record of a log or a post is an event already, such as `send` makes."""
        if b'"evidence"' not in value or len(value) > MAX_EVENT_BYTES:
            return False
        try:
            fields = orjson.loads(value.removeprefix(codecs.BOM_UTF8))
        except orjson.JSONDecodeError:
            return False
        is_event = type(fields) is dict and type(fields.get("evidence")) is dict
        # If the mapping itself reads a field `evidence`, only the stamp of `send` tells them apart.
        return is_event and (not self._reads_evidence or "sent_as" in fields)

    def record_in(self, value: bytes) -> dict[str, Any] | None:
        """Decode a record and open its envelopes. Give None if that yields no map of fields."""
        with suppress(RecordError):
            inside = opened(self._decoded(value), "auto", _NO_HEADERS, self._decoded)
            if isinstance(inside, Opened) and type(inside.record) is dict:
                return inside.record
        return None

    def map(
        self,
        topic: str | None,
        value: bytes | None,
        headers: Headers = (),
        key: bytes | None = None,
    ) -> Outcome:
        """Turn one record into an event, or say why it gives none.

        `topic` is one of `topics`. It is None for a record from a file or a post, which any stream
        may take.
        """
        if value is None:
            return Skipped("tombstone")
        try:
            if not headers:
                return self._outcome(topic, self._decoded(value, topic), _NO_HEADERS, key)
            raw = {name.lower(): data for name, data in headers if data is not None}
            texts = {name: data.decode(errors="replace") for name, data in raw.items()}
            decoded = self._decoded(value, topic, raw.get(_VALUE_SCHEMA_HEADER))
            return self._outcome(topic, decoded, texts, key, raw.get(_KEY_SCHEMA_HEADER))
        except RecordError as error:
            return Unmappable(error.code, str(error), error.path)

    def path_behind(self, reason: str, topic: str | None = None) -> str | None:
        """The path of the finding for which a model rejected a mapped event."""
        for stream in self._by_topic.get(topic, ()):
            for node, value in stream.evidence.items():
                if value.path and reason.startswith(f"node {quoted(node)}"):
                    return value.path.text
            if stream.lists and reason.startswith("unknown node"):
                return stream.lists[0].path.text
        return None

    def _decoded(
        self,
        value: bytes,
        topic: str | None = None,
        schema_header: bytes | None = None,
        part: str = "value",
    ) -> Any:
        """Decode bytes into plain JSON data. `part` says if they are the `value` or the `key`."""
        # This is how Confluent's serializers name a subject by default.
        subject = f"{topic}-{part}" if topic else None
        data = self._parsed(value, subject, schema_header)
        return unwrapped(data, self._steps) if may_have_wrappers(value) else data

    def _parsed(self, value: bytes, subject: str | None, schema_header: bytes | None) -> Any:
        if len(value) > MAX_EVENT_BYTES:
            raise RecordError(
                f"the record is larger than the limit of {format_size(MAX_EVENT_BYTES)}. "
                "Send one case per record",
                "too_large",
            )
        starts_with_schema_id = len(value) >= 5 and value[0] == 0
        if schema_header is not None or starts_with_schema_id:
            if self._registry is None:
                raise RecordError(
                    "the record starts like one whose schema is in a registry. "
                    "Name the registry with --registry",
                    "unknown_schema",
                )
            return self._registry.decode(value, schema_header, subject, self._steps)
        try:
            return orjson.loads(value.removeprefix(codecs.BOM_UTF8))
        except orjson.JSONDecodeError as error:
            raise RecordError(
                f"the record is not valid JSON at character {error.pos + 1}: {error.msg}. "
                "Send JSON in UTF-8",
                "malformed",
            ) from None

    def _outcome(
        self,
        topic: str | None,
        value: Any,
        headers: Mapping[str, str],
        key: bytes | None,
        key_schema: bytes | None = None,
    ) -> Outcome:
        """Choose the stream for a decoded record, and map the record with it."""
        if value is None:
            return Skipped("tombstone")
        has_no_envelope = not headers and type(value) is dict and ENVELOPE_KEYS.isdisjoint(value)
        if has_no_envelope:  # it may still be a Debezium change that was flattened to its row
            value = without_placeholders(value)

        # The streams whose `where` holds, but none of whose findings the record has.
        unfit: list[tuple[Stream, Any, Opened]] = []
        for stream in self._by_topic[topic]:
            inside = _NO_ENVELOPE
            record = value
            if not (has_no_envelope and stream.envelope == "auto"):
                found = opened(value, stream.envelope, headers, partial(self._decoded, topic=topic))
                if isinstance(found, Skipped):
                    return found
                inside = found
                record = inside.record
                if type(record) is not dict:
                    raise RecordError(
                        f"the record is {shown(record)}. Expected a map of fields", "malformed"
                    )
            if self._surroundings_read:
                record = record | {
                    HEADERS: headers,
                    ENVELOPE: inside.envelope,
                    KEY: self._decoded_key(key, topic, key_schema),
                }
            if stream.takes(record):
                if stream.has_findings_in(record):
                    return self._mapped(stream, record, inside, headers)
                unfit.append((stream, record, inside))
        if not unfit:
            return _FILTERED

        for stream, record, inside in unfit:  # a piece may do no more than close its case
            if stream.has_open_field_in(record):
                return self._mapped(stream, record, inside, headers)
        stream, record, inside = unfit[0]
        if self.survey:
            self.survey.note_record(stream, record)
        own_fields = value if inside is _NO_ENVELOPE else inside.record
        content = f"its fields are {listing(own_fields)}" if own_fields else "it is empty"
        raise stream.finding_paths[0].error(
            f"the record has neither this nor any other finding: {content}. "
            "Correct the paths, or skip it with `where`"
        )

    def _mapped(
        self, stream: Stream, record: Any, inside: Opened, headers: Mapping[str, str]
    ) -> Mapped | Skipped:
        if self.survey:
            self.survey.note_record(stream, record)
        named_model = stream.model_of(record) if stream.finds_model else stream.model
        model = named_model or self._default_model
        if stream.finds_model and self._only_model not in (None, model):
            return _FILTERED
        traceparent = headers.get("traceparent")
        if not traceparent and inside.envelope:
            traceparent = inside.envelope.get("traceparent")
        return Mapped(model, stream.event(record, inside.defaults), valid_traceparent(traceparent))

    def _decoded_key(
        self, key: bytes | None, topic: str | None, schema_header: bytes | None
    ) -> Any:
        """What the key holds if it is JSON or has a schema, and otherwise its text."""
        if key is None or KEY not in self._surroundings_read:
            return None
        if schema_header is not None and self._registry:
            try:
                return self._opened_key(key, topic, schema_header)
            except RecordError as error:
                raise RecordError(f"in the record's key: {error}", error.code) from None
        if key.startswith(b"{") or (key.startswith(b"\0") and self._registry):
            with suppress(RecordError):  # text or a number may start like this too
                return self._opened_key(key, topic, None)
        return key.decode(errors="backslashreplace")

    def _opened_key(self, key: bytes, topic: str | None, schema_header: bytes | None) -> Any:
        decoded = self._decoded(key, topic, schema_header, part="key")
        inside = opened(decoded, "auto", _NO_HEADERS, self._decoded)
        return inside.record if isinstance(inside, Opened) else None
