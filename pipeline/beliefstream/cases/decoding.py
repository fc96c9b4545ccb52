"""Decodes events into a `CaseBatch`. A bad event keeps its row, with the reason as its error.

Each event's JSON is parsed by itself. Its fields are then validated a column at a time, so a field
that no event has costs nothing.
"""

import codecs
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import chain
from typing import Any, get_type_hints

import orjson
from pydantic import TypeAdapter, ValidationError

from beliefstream.cases.batch import FIELD_DEFAULTS, CaseBatch, Origin, rows_where
from beliefstream.cases.events import CaseEvent, unfit_field
from beliefstream.cases.findings_column import Evidence, FindingsColumn
from beliefstream.cases.payloads import Payload, Unreadable, too_large
from beliefstream.common.errors import CaseError
from beliefstream.common.options import MAX_EVENT_BYTES

MAX_NESTING = 16
#: A record of which no event could be made is logged with the reason in this field, which makes
#: it a dead letter.
UNMAPPABLE = "_unmappable"

_EXAMPLE = '{"evidence": {"node": "state"}}'
_OPENING_BRACKET = ord("[")


def decode(
    payloads: Sequence[Payload],
    positions: Sequence[int],
    origins: Sequence[Origin | None] | None = None,
) -> CaseBatch:
    """A batch with a row for each payload."""
    events: list[dict[str, Any]] = []
    errors: list[CaseError | None] = [None] * len(payloads)

    def findings_of(row: int) -> Evidence:
        try:
            fields = dict(_event_in(payloads[row]))
        except CaseError as error:
            fields = _salvaged(payloads[row])
            errors[row] = error.with_traceback(None)
        events.append(fields)
        evidence: Evidence = fields.pop("evidence")
        return evidence

    findings = FindingsColumn.of(map(findings_of, range(len(payloads))))
    origins = origins or [None] * len(payloads)
    return with_fields(
        findings, events, position=positions, origin=origins, raw=payloads, error=errors
    )


def decode_one(payload: Payload) -> CaseBatch:
    """A batch of one case. A bad event raises its error."""
    batch = decode([payload], [0])
    if batch.error[0]:
        raise batch.error[0]
    return batch


def with_fields(
    findings: FindingsColumn, events: Sequence[Mapping[str, Any]], **columns: Sequence[Any]
) -> CaseBatch:
    """A batch of these findings and `columns`, and of the other fields that the `events` have."""
    present = dict.fromkeys(chain.from_iterable(events))
    errors: dict[int, CaseError] = {}
    for name, default in FIELD_DEFAULTS.items():
        if name in present:
            values = [event.get(name, default) for event in events]
            columns[name] = _validated(name, values, errors)
    unknown = [name for name in present if name not in FIELD_DEFAULTS]
    batch = CaseBatch.of_columns(findings, **columns, unknown_fields=unknown)
    for row in rows_where(batch.open):
        if batch.id[row] is None:
            message = "an open case has no `id`. Give it one, so that its pieces can be joined"
            errors.setdefault(row, CaseError(message, "malformed"))
    return batch.rejecting(errors)


def _validated(name: str, values: list[Any], errors: dict[int, CaseError]) -> list[Any]:
    """One field's column. A value that does not fit gives way to the default, and to an error."""
    validate = _column_validator(name)
    try:
        return validate(values)
    except ValidationError as failure:
        for row in {int(problem["loc"][0]) for problem in failure.errors()}:
            errors.setdefault(row, unfit_field(name, values[row]))
            values[row] = FIELD_DEFAULTS[name]
        return validate(values)


@cache
def _column_validator(name: str) -> Callable[[list[Any]], list[Any]]:
    field_type = get_type_hints(CaseEvent, include_extras=True)[name]
    return TypeAdapter(list[field_type]).validate_python  # type: ignore[valid-type]


def _event_in(payload: Payload) -> dict[str, Any]:
    if isinstance(payload, bytes):
        event = _parse(payload)
    elif isinstance(payload, Unreadable):
        raise payload.error
    else:
        event = payload
    if type(event) is dict and UNMAPPABLE in event:
        raise CaseError(str(event[UNMAPPABLE])[:1000], "unmappable")
    if type(event) is not dict or type(event.get("evidence")) is not dict:
        message = f"the event has no `evidence` object. Write it like {_EXAMPLE}"
        raise CaseError(message, "malformed")
    return event


def _salvaged(payload: Payload) -> dict[str, Any]:
    """What still counts of a bad event.

    Its dead letter carries its `id`, and its `sent_as` keeps it from being rejected twice.
    """
    event: Any = payload.text if isinstance(payload, Unreadable) else payload
    with suppress(CaseError):
        event = _parse(event) if isinstance(event, bytes) else event
    if not isinstance(event, dict):
        return {"evidence": {}}
    return {"evidence": {}, "id": event.get("id"), "sent_as": event.get("sent_as")}


def _parse(text: bytes) -> Any:
    if len(text) > MAX_EVENT_BYTES:
        raise too_large()
    try:
        value = orjson.loads(text.removeprefix(codecs.BOM_UTF8))
    except orjson.JSONDecodeError as error:
        raise CaseError(_why_not_json(text, error), "malformed") from None
    # An event with few brackets cannot be deep. Searching is far quicker than counting, and most
    # events open nothing after the start of their findings.
    brackets = text.count(b"{", 0, text.rfind(b"{") + 1)
    if _OPENING_BRACKET in text:
        brackets += text.count(b"[", text.find(b"["))
    if brackets > MAX_NESTING and _is_too_deep(value):
        message = f"the event is nested more than {MAX_NESTING} deep. Flatten it"
        raise CaseError(message, "malformed")
    return value


def _why_not_json(payload: bytes, error: orjson.JSONDecodeError) -> str:
    try:
        text = payload.decode()
    except UnicodeDecodeError as bad:
        return f"byte {bad.start + 1} of the event is not valid UTF-8. Encode it as UTF-8"
    if not text.strip():
        return f"the event is empty. Write it like {_EXAMPLE}"
    character = error.pos + 1
    if text[max(error.pos - 1, 0) :].lstrip(" :-").startswith(("NaN", "Infinity")):
        return f"character {character} of the event starts a NaN or Infinity. Give a finite number"
    return (
        f"the event is not valid JSON at character {character}: {error.msg}. "
        f"Write it like {_EXAMPLE}"
    )


def _is_too_deep(value: Any) -> bool:
    containers = [value] if isinstance(value, dict | list) else []
    for _ in range(MAX_NESTING):
        members = chain.from_iterable(
            container.values() if isinstance(container, dict) else container
            for container in containers
        )
        containers = [member for member in members if isinstance(member, dict | list)]
    return bool(containers)
