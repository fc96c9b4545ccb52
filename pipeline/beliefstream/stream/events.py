"""What goes into a processor."""

import codecs
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from typing import Annotated, Any, NamedTuple

import orjson
from pydantic import (
    Field,
    SkipValidation,
    StrictBool,
    StrictFloat,
    StrictInt,
    StrictStr,
    TypeAdapter,
    ValidationError,
    WithJsonSchema,
)
from pydantic.json_schema import SkipJsonSchema

from beliefstream.cases.blocks import Block
from beliefstream.common.errors import CaseError, quoted
from beliefstream.common.options import MAX_EVENT_BYTES
from beliefstream.io.logs.log_entry import Payload, Unreadable, too_large
from beliefstream.network.marks import MAX_WEIGHT

MAX_NESTING = 16
MAX_ID_LENGTH = 256
#: A record that no event could be made of is logged with the reason in this field, which makes it a dead letter.
UNMAPPABLE = "_unmappable"

_STATE = {"type": ["string", "number", "boolean"]}
_FINDINGS = {
    "type": "object",
    "description": "For each node: a state, a map of likelihoods, a list of possible states, or null.",
    "additionalProperties": {
        "anyOf": [
            _STATE,
            {"type": "object", "additionalProperties": {"type": "number", "minimum": 0}},
            {"type": "array", "items": _STATE},
            {"type": "null"},
        ]
    },
}
_MEMBER = {
    "type": ["string", "integer", "null"],
    "description": "In a fleet, the site or asset. Else it is ignored.",
}
_EXPECTED = {
    "id": f"text of at most {MAX_ID_LENGTH} characters, or a whole number",
    "time": "a time like 2026-03-01T09:30:00Z",
    "open": "true or false",
    "learn": "true or false",
    "explain": "the name of a node",
    "reviewed": "true or false",
    "partial": "true or false",
    "weight": f"a number of cases from 0 to {MAX_WEIGHT:,}",
    "dated": f"true, false, or text of at most {MAX_ID_LENGTH} characters",
    "sent_as": 'the name of a run and a whole number, like ["monday", 17]',
}
_FIELDS = frozenset({*_EXPECTED, "evidence", "source", "member"})
_Name = Annotated[StrictStr, Field(max_length=MAX_ID_LENGTH)]
_BRACKET = ord("[")
_EXAMPLE = '{"evidence": {"node": "state"}}'


@dataclass(slots=True)
class CaseEvent:
    """A case, or a piece of one. On Kafka its key is the model's name. Other fields are ignored."""

    # The network's encoder checks the findings, as only it knows the names.
    evidence: Annotated[SkipValidation[dict[str, Any]], WithJsonSchema(_FINDINGS)]
    id: Annotated[
        _Name | StrictInt | None,
        Field(description="Comes back in the result, tells retries apart and joins pieces."),
    ] = None
    time: Annotated[
        datetime | None, Field(description="When the case was seen. UTC unless it says otherwise.")
    ] = None
    open: Annotated[StrictBool, Field(description="More findings will follow under this id.")] = (
        False
    )
    learn: Annotated[StrictBool, Field(description="False asks for a diagnosis only.")] = True
    explain: Annotated[
        StrictStr | None, Field(description="A node whose diagnosis the result is to explain.")
    ] = None
    reviewed: Annotated[
        StrictBool, Field(description="Learn the case however much its findings conflict.")
    ] = False
    # Many streams have a `source` of another shape, which is ignored like any unknown field.
    source: Annotated[
        SkipValidation[_Name | int | None],
        Field(description="Who made the id. Retries and pieces match on both."),
    ] = None
    member: Annotated[
        SkipValidation[str | None],
        WithJsonSchema(_MEMBER),
    ] = None
    partial: Annotated[
        StrictBool, Field(description="Blanks are not yet asked, and say nothing.")
    ] = False
    weight: Annotated[
        Annotated[StrictFloat, Field(ge=0, le=MAX_WEIGHT)] | None,
        Field(description="How many cases it counts for."),
    ] = None
    dated: Annotated[
        StrictBool | _Name,
        Field(
            description="The same id and findings at another `time`, or with other text here, are another case."
        ),
    ] = False
    sent_as: Annotated[
        tuple[_Name, Annotated[StrictInt, Field(ge=0, lt=2**63)]] | None,
        Field(
            description="A run and a rising number. An event that is not above its run's highest is dropped."
        ),
    ] = None
    # Worked out by `decode`: the time in seconds since 1970, and the names of the ignored fields.
    seconds: SkipJsonSchema[SkipValidation[float | None]] = None
    others: SkipJsonSchema[SkipValidation[tuple[str, ...]]] = ()


@cache
def _validator() -> Callable[[Any], CaseEvent]:
    return TypeAdapter(CaseEvent).validator.validate_python


class Command(NamedTuple):
    """An entry of the log that is no case. See commands.py."""

    body: bytes


class Decoded(NamedTuple):
    """An event that was decoded ahead of its turn. A dead letter would need its bytes."""

    text: bytes
    case: CaseEvent


class Event(NamedTuple):
    """`origin` is the partition and offset of an event that was copied here from another partition or topic."""

    position: int
    payload: Payload | Decoded | Command
    origin: tuple[int | str, int] | None = None


def one_by_one(event: Event) -> Iterable[Event]:
    """Those of a block, as they would have come by themselves."""
    block = event.payload
    if not isinstance(block, Block):
        return (event,)
    return (
        Event(*block.entry(at), block.origins[at] if block.origins else None)
        for at in range(len(block))
    )


def decoded_early(payload: bytes) -> Decoded | Unreadable:
    try:
        return Decoded(payload, decode(payload))
    except CaseError as error:
        return Unreadable(payload, error.with_traceback(None))


def decode(payload: Payload | Decoded) -> CaseEvent:
    if isinstance(payload, bytes):
        fields = _parse(payload)
    elif isinstance(payload, dict):
        fields = payload
    elif isinstance(payload, Decoded):
        return payload.case
    else:
        assert not isinstance(payload, Block), "only admission takes a block"
        raise payload.error
    if type(fields) is dict and UNMAPPABLE in fields:
        raise CaseError(str(fields[UNMAPPABLE])[:1000], "unmappable")
    if type(fields) is not dict or type(evidence := fields.get("evidence")) is not dict:
        raise CaseError(
            f"the event has no `evidence` object. Write it like {_EXAMPLE}", "malformed"
        )
    if len(fields) == 1:
        return CaseEvent(evidence)
    # The commonest event needs no validator.
    if len(fields) == 2 and (
        type(label := fields.get("id")) is int
        or (type(label) is str and 0 < len(label) <= MAX_ID_LENGTH and label.isascii())
    ):
        return CaseEvent(evidence, label)
    try:
        event = _validator()(fields)
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        raise CaseError(
            f"`{name}` is {quoted(fields[name])}. Expected {_EXPECTED[name]}", "malformed"
        ) from None
    if event.id == "":
        event.id = None
    source = event.source
    if source is not None and not (type(source) is int or (type(source) is str and source)):
        event.source = None
    elif type(source) is str and len(source) > MAX_ID_LENGTH:
        raise CaseError(f"`source` is {quoted(source)}. Expected {_EXPECTED['id']}", "malformed")
    time = event.time
    event.seconds = (
        None if time is None else (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    )
    event.others = (
        () if _FIELDS.issuperset(fields) else tuple(name for name in fields if name not in _FIELDS)
    )
    if event.open and event.id is None:
        raise CaseError(
            "an open case has no `id`. Give it one, so that its pieces can be joined", "malformed"
        )
    return event


def member_named(value: object) -> str | None:
    if value is None or value == "":
        return None
    if type(value) is int or (type(value) is str and len(value) <= MAX_ID_LENGTH):
        return str(value)
    raise CaseError(f"`member` is {quoted(value)}. Expected {_EXPECTED['id']}", "malformed")


def sending_of(payload: Payload | Decoded) -> tuple[str, int] | None:
    """The `sent_as` of an event that is otherwise malformed."""
    return _field_alone(payload, "sent_as").sent_as


def id_of(payload: Payload | Decoded | Command) -> str | int | None:
    """The `id` of an event that may be otherwise malformed."""
    return None if isinstance(payload, Command) else _field_alone(payload, "id").id


def _field_alone(payload: Payload | Decoded, name: str) -> CaseEvent:
    """An event with just this field of the payload, if that is sound."""
    with suppress(CaseError, LookupError, TypeError):
        fields = payload if isinstance(payload, dict) else _parse(payload_bytes(payload))
        return decode({"evidence": {}, name: fields[name]})
    return CaseEvent({})


def payload_bytes(payload: Payload | Decoded | Command) -> bytes:
    if isinstance(payload, bytes):
        return payload
    assert not isinstance(payload, Block), "only admission takes a block"
    return orjson.dumps(payload) if isinstance(payload, dict) else payload[0]


def _parse(payload: bytes) -> Any:
    if len(payload) > MAX_EVENT_BYTES:
        raise too_large()
    try:
        fields = orjson.loads(payload.removeprefix(codecs.BOM_UTF8))
    except orjson.JSONDecodeError as error:
        raise CaseError(_why_not_json(payload, error), "malformed") from None
    # Searching is far quicker than counting, and a plain event opens nothing after the start of its findings.
    brackets = payload.count(b"{", 0, payload.rfind(b"{") + 1) + (
        payload.count(b"[") if _BRACKET in payload else 0
    )
    if brackets > MAX_NESTING and _is_too_deep(fields):
        raise CaseError(
            f"the event is nested more than {MAX_NESTING} deep. Flatten it", "malformed"
        )
    return fields


def _why_not_json(payload: bytes, error: orjson.JSONDecodeError) -> str:
    try:
        text = payload.decode()
    except UnicodeDecodeError as bad:
        return f"byte {bad.start + 1} of the event is not valid UTF-8. Encode it as UTF-8"
    if not text.strip():
        return f"the event is empty. Write it like {_EXAMPLE}"
    if text[max(error.pos - 1, 0) :].lstrip(" :-").startswith(("NaN", "Infinity")):
        return (
            f"character {error.pos + 1} of the event starts a NaN or Infinity. Give a finite number"
        )
    return f"the event is not valid JSON at character {error.pos + 1}: {error.msg}. Write it like {_EXAMPLE}"


def _is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(MAX_NESTING):
        members = (
            item.values() if isinstance(item, dict) else item
            for item in level
            if isinstance(item, dict | list)
        )
        level = [member for group in members for member in group if isinstance(member, dict | list)]
    return bool(level)
