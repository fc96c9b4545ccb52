"""The one call by which every shell makes an event of a record.

    mapper = Mapper(read_mappings(paths), registry).for_models({name: network.states, ...})
    match mapper.map(topic, value, headers, key):
        case Mapped(model, event, traceparent): ...  # orjson.dumps(event) is a native event
        case Skipped(reason): ...                    # count it: tombstone, delete or filtered
        case Unmappable(code, reason, path): ...     # a dead letter

`map` raises nothing but `RegistryError`, for which the caller waits and maps the same record again. Its outcome
depends on nothing but its arguments and the schemas. It does no I/O, except that it waits for the registry on the
first record of each schema, so an event loop should call it in a thread if there is a registry.

The model judges the findings, as it does a native event's. `path_behind` gives the path for its rejection.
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
from beliefstream.io.mappings.envelopes import TELLTALES, Opened, opened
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
# Paths reach what is around the record under these names.
KEY, HEADERS, ENVELOPE = _SURROUNDINGS = ("_key", "_headers", "_envelope")

Headers = Iterable[tuple[str, bytes | None]]

_FILTERED = Skipped("filtered")
_BARE = Opened(None)
_NO_HEADERS: dict[str, str] = {}


class Decoder(Protocol):
    """`registry.Registry` is one."""

    def decode(
        self, value: bytes, schema_header: bytes | None, subject: str | None, steps: Steps
    ) -> Any: ...


class Mapper:
    """A record goes to the first of its topic's streams whose `where` holds and whose findings it has."""

    def __init__(
        self, streams: Sequence[Stream], registry: Decoder | None = None, model: str | None = None
    ) -> None:
        """`model` is for the streams that name none."""
        self.streams = streams
        self._registry = registry
        self._model = model
        #: The topics to read.
        self.topics = list(dict.fromkeys(topic for stream in streams for topic in stream.topics))
        self._by_topic: dict[str | None, Sequence[Stream]] = {
            topic: [stream for stream in streams if topic in stream.topics] for topic in self.topics
        }
        self._by_topic[None] = streams
        paths = [path for stream in streams for _, path in stream.paths()]
        names = {name for path in paths for name in path.names}
        self._steps: Steps = frozenset(step for path in paths for step in path.steps)
        self._surroundings = names.intersection(_SURROUNDINGS)
        self._reads_evidence = "evidence" in names
        self.has_registry = registry is not None
        self._only: str | None = None
        self.survey: MappingSurvey | None = None

    def for_models(self, nodes: Mapping[str, Mapping[str, Any]]) -> "Mapper":
        """Check the mapping against the nodes of each served model. A lone model need not be named."""
        lone = next(iter(nodes)) if len(nodes) == 1 else None
        for stream in self.streams:
            if stream.model is not None and stream.model not in nodes:
                raise MappingError(
                    f"{stream.place('model')}: unknown model {quoted(stream.model)}. {suggestion(stream.model, nodes)}"
                )
            if stream.finds_model:
                continue
            model = stream.model or lone
            if model:
                stream.require_nodes(nodes[model])
            elif stream.topics:
                raise MappingError(
                    f"{stream.place('model')}: several models are served. Name one of {listing(nodes)}"
                )
        return Mapper(self.streams, self._registry, lone)

    def require_nodes(self, nodes: Mapping[str, Any]) -> None:
        for stream in self.streams:
            if not stream.finds_model:  # else its nodes may be those of other models
                stream.require_nodes(nodes)

    def only_for(self, model: str) -> "Mapper":
        """For records that are all meant for one model. Those that name another are filtered out."""
        mapper = Mapper(
            [it for it in self.streams if it.model in (None, model)], self._registry, model
        )
        mapper._only = model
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
        return is_event and (not self._reads_evidence or "sent_as" in fields)

    def record_in(self, value: bytes) -> dict[str, Any] | None:
        """The record within any envelope, or None if there is none."""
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
        """`topic` is one of `topics`, or None for a record from elsewhere, which any stream may take."""
        if value is None:
            return Skipped("tombstone")
        try:
            if not headers:
                return self._outcome(topic, self._decoded(value, topic), _NO_HEADERS, key)
            raw = {name.lower(): it for name, it in headers if it is not None}
            texts = {name: it.decode(errors="replace") for name, it in raw.items()}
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
        """`part` says whether the bytes are the record's `value` or its `key`."""
        subject = (
            f"{topic}-{part}" if topic else None
        )  # as Confluent's serializers name it by default
        data = self._parsed(value, subject, schema_header)
        return unwrapped(data, self._steps) if may_have_wrappers(value) else data

    def _parsed(self, value: bytes, subject: str | None, schema_header: bytes | None) -> Any:
        if len(value) > MAX_EVENT_BYTES:
            cause = f"the record is larger than the limit of {format_size(MAX_EVENT_BYTES)}. Send one case per record"
            raise RecordError(cause, "too_large")
        if schema_header is not None or (len(value) >= 5 and value[0] == 0):
            if self._registry is None:
                cause = "the record starts like one whose schema is in a registry. Name the registry with --registry"
                raise RecordError(cause, "unknown_schema")
            return self._registry.decode(value, schema_header, subject, self._steps)
        try:
            return orjson.loads(value.removeprefix(codecs.BOM_UTF8))
        except orjson.JSONDecodeError as error:
            cause = f"the record is not valid JSON at character {error.pos + 1}: {error.msg}. Send JSON in UTF-8"
            raise RecordError(cause, "malformed") from None

    def _outcome(
        self,
        topic: str | None,
        value: Any,
        headers: Mapping[str, str],
        key: bytes | None,
        key_schema: bytes | None = None,
    ) -> Outcome:
        if value is None:
            return Skipped("tombstone")
        is_bare = not headers and type(value) is dict and TELLTALES.isdisjoint(value)
        if is_bare:  # it may be a change that was flattened
            value = without_placeholders(value)
        unfit: list[tuple[Stream, Any, Opened]] = []
        for stream in self._by_topic[topic]:
            inside = _BARE
            record = value
            if not (is_bare and stream.envelope == "auto"):
                found = opened(value, stream.envelope, headers, partial(self._decoded, topic=topic))
                if isinstance(found, Skipped):
                    return found
                inside = found
                record = inside.record
                if type(record) is not dict:
                    raise RecordError(
                        f"the record is {shown(record)}. Expected a map of fields", "malformed"
                    )
            if self._surroundings:
                record = record | {
                    HEADERS: headers,
                    ENVELOPE: inside.envelope,
                    KEY: self._key(key, topic, key_schema),
                }
            if stream.takes(record):
                if stream.fits(record):
                    return self._mapped(stream, record, inside, headers)
                unfit.append((stream, record, inside))
        if not unfit:
            return _FILTERED
        for stream, record, inside in unfit:  # a piece may do no more than close its case
            if stream.says_if_open(record):
                return self._mapped(stream, record, inside, headers)
        stream, record, inside = unfit[0]
        if self.survey:
            self.survey.note_record(stream, record)
        own = value if inside is _BARE else inside.record
        fields = f"its fields are {listing(own)}" if own else "it is empty"
        raise stream.finding_paths[0].error(
            f"the record has neither this nor any other finding: {fields}. Correct the paths, or skip it with `where`"
        )

    def _mapped(
        self, stream: Stream, record: Any, inside: Opened, headers: Mapping[str, str]
    ) -> Mapped | Skipped:
        if self.survey:
            self.survey.note_record(stream, record)
        model = (stream.model_of(record) if stream.finds_model else stream.model) or self._model
        if stream.finds_model and self._only not in (None, model):
            return _FILTERED
        trace = headers.get("traceparent") or (
            inside.envelope and inside.envelope.get("traceparent")
        )
        return Mapped(model, stream.event(record, inside.defaults), valid_traceparent(trace))

    def _key(self, key: bytes | None, topic: str | None, schema_header: bytes | None) -> Any:
        """What the key holds if it is JSON or has a schema, and otherwise its text."""
        if key is None or KEY not in self._surroundings:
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
        inside = opened(
            self._decoded(key, topic, schema_header, "key"), "auto", _NO_HEADERS, self._decoded
        )
        return inside.record if isinstance(inside, Opened) else None
