"""Turns the body of a post into events.

A body may hold native events, flat records like the rows of a log, or records that a mapping reads.
"""

import codecs
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import orjson

from beliefstream.cases.decoding import UNMAPPABLE, decode
from beliefstream.cases.payloads import Unreadable
from beliefstream.common.errors import CaseError, listing
from beliefstream.common.options import MAX_EVENT_BYTES
from beliefstream.io.logs.header import TOP_ROWS
from beliefstream.io.logs.log_entry import Layout, Vocabulary
from beliefstream.io.logs.records import Records, is_event
from beliefstream.io.mappings.mapper import Headers, Mapper
from beliefstream.io.mappings.outcomes import Mapped, Skipped
from beliefstream.network.spelling import Names


@dataclass
class Post:
    """What was read from one post.

    All `events` are to be stored. `refused` has, by their index, the errors of those that are
    already known to become dead letters. `skipped` counts the records that the mapping left out.
    """

    events: list[bytes] = field(default_factory=list)
    refused: dict[int, CaseError] = field(default_factory=dict)
    skipped: int = 0
    warnings: list[str] = field(default_factory=list)

    def answer(self) -> dict[str, Any]:
        """The body of the reply to the post."""
        answer: dict[str, Any] = {"accepted": len(self.events)}
        if self.skipped:
            answer["skipped"] = self.skipped
        if self.warnings:
            answer["warnings"] = self.warnings
        return answer


@dataclass(frozen=True)
class PostReader:
    """Reads the posts to one model. It may block, if its `mapper` has to ask a schema registry."""

    states: Vocabulary
    mapper: Mapper | None = None
    headers: Headers = ()
    #: The key of a flat record that names its member.
    by: str | None = None

    def read(self, body: bytes, is_json_lines: bool, most: int) -> Post:
        """Read a post of at most `most` events.

        A body with no valid case in it is refused, unless it is declared as JSON Lines. Its lines
        then become dead letters.
        """
        body = body.removeprefix(codecs.BOM_UTF8)
        values = _split_body(body, is_json_lines, most, may_be_framed=self.mapper is not None)
        post = self._to_post(values, most)
        if post.skipped or (is_json_lines and body.strip()):
            return post
        # This is lazy, so that decoding stops at the first valid event.
        errors = (
            post.refused.get(index) or _error_in(event) for index, event in enumerate(post.events)
        )
        first_error = next(errors, None)
        if first_error is None or not all(errors):
            return post
        if len(values) == 1 or post.refused:
            raise first_error
        raise CaseError(
            "no line of the body is a case event. Post one JSON event, or one on each line",
            "malformed",
        )

    def question(self, body: bytes) -> bytes:
        """Read the one event that a query is about."""
        post = self._to_post([body], most=None)
        if post.refused:
            raise post.refused[0]
        if not post.events:
            raise CaseError(
                "the record holds no case, or the mapping skips it. Post another", "unmappable"
            )
        return post.events[0]

    def _to_post(self, values: Sequence[bytes], most: int | None) -> Post:
        """Make events of the values, and refuse more than `most`. With None, take the first."""
        post = Post()
        events = (
            self._mapped_events(values, self.mapper, post)
            if self.mapper
            else self._unmapped_events(values, post)
        )
        for event in islice(events, 1 if most is None else most + 1):
            if isinstance(event, Unreadable):
                post.refused[len(post.events)] = event.error
                post.events.append(_with_reason(event))
            else:
                post.events.append(event)
        if most is not None and len(post.events) > most:
            raise _too_many(most)
        return post

    def _mapped_events(
        self, values: Sequence[bytes], mapper: Mapper, post: Post
    ) -> Iterator[bytes | Unreadable]:
        for value in values:
            if mapper.is_native(value):
                yield value
                continue
            outcome = mapper.map(None, value, self.headers)
            if isinstance(outcome, Mapped):
                yield orjson.dumps(outcome.event)
            elif isinstance(outcome, Skipped):
                post.skipped += 1
            else:
                yield Unreadable(value, outcome.error())

    def _unmapped_events(self, values: Sequence[bytes], post: Post) -> Iterator[bytes | Unreadable]:
        """Pass native events on as they are, and make events of flat records.

        As in a log, the first values decide whether the post has flat records at all. It has none
        if one of them is an event, or if none of their keys names a node.
        """
        sample = []
        for record in map(_record, values[:TOP_ROWS]):
            if is_event(record):
                yield from values
                return
            sample.append(record)
        names = Names(self.states)
        if not any(names.matching(key) for record in sample for key in record):
            yield from values
            return
        layout = Layout(by=self.by)
        records = Records(self.states, "the post", layout, sample, post.warnings.append)
        for value in values:
            record = _record(value)
            has_event_key = "sent_as" in record or (
                "evidence" in record and "evidence" not in self.states
            )
            if not record or has_event_key:
                yield value
                continue
            for event in records.events(record, value):
                yield event if isinstance(event, Unreadable) else _serialized(event, fallback=value)
        if layout.ignored:
            post.warnings.append(
                f"ignoring the keys {listing(layout.ignored)}, which match no node"
            )


def _split_body(body: bytes, is_json_lines: bool, most: int, may_be_framed: bool) -> list[bytes]:
    """Split a body into its lines, or into the objects of a JSON array, or keep it whole.

    With `may_be_framed`, a body that starts with a zero byte is one binary record in a schema
    registry's framing.
    """
    if may_be_framed and body.startswith(b"\0") and not is_json_lines:
        return [body]
    if body.count(b"\n") > most:
        raise _too_many(most)
    lines = [line.removesuffix(b"\r") for line in body.split(b"\n") if line.strip()]
    if is_json_lines and lines:
        return lines
    try:
        parsed = orjson.loads(body)
    except orjson.JSONDecodeError:
        return lines if len(lines) > 1 else [body]
    if type(parsed) is list and parsed and all(type(element) is dict for element in parsed):
        if len(parsed) > most:
            raise _too_many(most)
        with suppress(TypeError):  # nested too deeply
            return list(map(orjson.dumps, parsed))
    return [body.strip()]


def _too_many(most: int) -> CaseError:
    return CaseError(
        f"the request has more lines than the backlog's limit of {most:,}. Split it", "too_large"
    )


def _record(value: bytes) -> dict[str, Any]:
    """Parse a JSON object. Anything else, or anything too large, gives an empty one."""
    if len(value) > MAX_EVENT_BYTES:
        return {}
    try:
        record = orjson.loads(value)
    except orjson.JSONDecodeError:
        return {}
    return record if type(record) is dict else {}


def _serialized(event: Any, fallback: bytes) -> bytes:
    try:
        return orjson.dumps(event)
    except TypeError:  # nested too deeply
        return fallback


def _error_in(event: bytes) -> CaseError | None:
    return decode([event], [0]).error[0]


def _with_reason(record: Unreadable) -> bytes:
    """Add a key to the record that says why it is unreadable, for its dead letter.

    Only a JSON object can take the key. Anything else is stored as it is, and is later rejected as
    malformed.
    """
    if not _record(record.text):
        return record.text
    without_closing_brace = record.text.rstrip()[:-1]
    reason = orjson.dumps(str(record.error))
    return b'%b,"%b":%b}' % (without_closing_brace, UNMAPPABLE.encode(), reason)
