"""Makes events of the body of a post: native ones, flat records as in a log, or records that a mapping reads."""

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
    """`events` are to be stored. Those in `refused`, by their index, will be dead letters."""

    events: list[bytes] = field(default_factory=list)
    refused: dict[int, CaseError] = field(default_factory=dict)
    skipped: int = 0
    warnings: list[str] = field(default_factory=list)

    def answer(self) -> dict[str, Any]:
        extras = {"skipped": self.skipped, "warnings": self.warnings}
        return {"accepted": len(self.events)} | {key: it for key, it in extras.items() if it}


@dataclass(frozen=True)
class PostReader:
    """For one model. With a `mapper` that has a registry, reading may wait for that."""

    states: Vocabulary
    mapper: Mapper | None = None
    headers: Headers = ()
    #: The key of a flat record that names its member.
    by: str | None = None

    def read(self, body: bytes, is_json_lines: bool, most: int) -> Post:
        """Unless it is declared as JSON Lines, a body with no case in it is refused."""
        values = _values(
            body.removeprefix(codecs.BOM_UTF8), is_json_lines, most, self.mapper is not None
        )
        post = self._post(values, most)
        if post.skipped or (is_json_lines and body.removeprefix(codecs.BOM_UTF8).strip()):
            return post
        errors = (post.refused.get(at) or _error_in(event) for at, event in enumerate(post.events))
        first = next(errors, None)
        if first is None or not all(errors):
            return post
        if len(values) == 1 or post.refused:
            raise first
        raise CaseError(
            "no line of the body is a case event. Post one JSON event, or one on each line",
            "malformed",
        )

    def question(self, body: bytes) -> bytes:
        """The one event that a query is about."""
        post = self._post([body], None)
        if post.refused:
            raise post.refused[0]
        if not post.events:
            raise CaseError(
                "the record holds no case, or the mapping skips it. Post another", "unmappable"
            )
        return post.events[0]

    def _post(self, values: Sequence[bytes], most: int | None) -> Post:
        post = Post()
        events = (
            self._mapped(values, self.mapper, post) if self.mapper else self._flat(values, post)
        )
        for event in islice(events, 1 if most is None else most + 1):
            if isinstance(event, Unreadable):
                post.refused[len(post.events)] = event.error
            post.events.append(_with_reason(event) if isinstance(event, Unreadable) else event)
        if most is not None and len(post.events) > most:
            raise _too_many(most)
        return post

    def _mapped(
        self, values: Sequence[bytes], mapper: Mapper, post: Post
    ) -> Iterator[bytes | Unreadable]:
        for value in values:
            if mapper.is_native(value):
                yield value
            elif isinstance(outcome := mapper.map(None, value, self.headers), Mapped):
                yield orjson.dumps(outcome.event)
            elif isinstance(outcome, Skipped):
                post.skipped += 1
            else:
                yield Unreadable(value, outcome.error())

    def _flat(self, values: Sequence[bytes], post: Post) -> Iterator[bytes | Unreadable]:
        """As in a log, the first values tell whether there are flat records. What is meant as an event is none."""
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
            if (
                not record
                or "sent_as" in record
                or ("evidence" in record and "evidence" not in self.states)
            ):
                yield value
                continue
            for event in records.events(record, value):
                yield event if isinstance(event, Unreadable) else _written(event, value)
        if layout.ignored:
            post.warnings.append(
                f"ignoring the keys {listing(layout.ignored)}, which match no node"
            )


def _values(body: bytes, is_json_lines: bool, most: int, may_be_framed: bool) -> list[bytes]:
    if may_be_framed and body.startswith(b"\0") and not is_json_lines:
        return [body]
    if body.count(b"\n") > most:
        raise _too_many(most)
    lines = [line.removesuffix(b"\r") for line in body.split(b"\n") if line.strip()]
    if is_json_lines and lines:
        return lines
    try:
        whole = orjson.loads(body)
    except orjson.JSONDecodeError:
        return lines if len(lines) > 1 else [body]
    if type(whole) is list and whole and all(type(it) is dict for it in whole):
        if len(whole) > most:
            raise _too_many(most)
        with suppress(TypeError):  # nested too deeply
            return list(map(orjson.dumps, whole))
    return [body.strip()]


def _too_many(most: int) -> CaseError:
    return CaseError(
        f"the request has more lines than the backlog's limit of {most:,}. Split it", "too_large"
    )


def _record(value: bytes) -> dict[str, Any]:
    with suppress(orjson.JSONDecodeError):
        if len(value) <= MAX_EVENT_BYTES and type(record := orjson.loads(value)) is dict:
            return record
    return {}


def _written(event: Any, value: bytes) -> bytes:
    try:
        return orjson.dumps(event)
    except TypeError:  # nested too deeply
        return value


def _error_in(event: bytes) -> CaseError | None:
    return decode([event], [0]).error[0]


def _with_reason(record: Unreadable) -> bytes:
    """What is no JSON object has no place for the reason, and becomes a dead letter as malformed."""
    if _record(record.text):
        return b'%b,"%b":%b}' % (
            record.text.rstrip()[:-1],
            UNMAPPABLE.encode(),
            orjson.dumps(str(record.error)),
        )
    return record.text
