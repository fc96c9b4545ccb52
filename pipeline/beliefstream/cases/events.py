"""The fields of a case event: their types, limits and defaults.

The decoder and the published schemas are both derived from `CaseEvent`. To add a field:

1. Declare it here, say in `EXPECTED` what it takes, and give `CaseBatch` a column of that name.
2. Act on the column in the stage of `stream/` that it concerns. If a kernel needs it, add it to
   `EncodedCases` in encoded.py, and fill it in encoding.py.
3. If it must outlast a piece, keep it in `PendingCase`, and pass it on in `AdmitStage.joined` and
   `_expire`, as they do for `weight`.
4. If a case with it cannot share a group, say so in stream/grouping.py. If it tells a new case from
   a retry, add it in stream/dedup.py, only for events that have it.
5. For a table to give it, add it to io/logs/details.py. For a mapping, add it to schema.py and
   streams.py in io/mappings/.
6. Run `make schemas`.
"""

from dataclasses import dataclass
from datetime import UTC, datetime
from numbers import Real
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    Field,
    GetPydanticSchema,
    SkipValidation,
    StrictBool,
    StrictFloat,
    StrictInt,
    StrictStr,
    WithJsonSchema,
)

from beliefstream.common.errors import CaseError, quoted
from beliefstream.common.options import MAX_WEIGHT

MAX_ID_LENGTH = 256

_EXPECTED_NAME = f"text of at most {MAX_ID_LENGTH} characters, or a whole number"
#: What each field takes, in the words of the error for a value that does not fit.
EXPECTED = {
    "id": _EXPECTED_NAME,
    "time": "a time like 2026-03-01T09:30:00Z",
    "open": "true or false",
    "learn": "true or false",
    "explain": "the name of a node",
    "reviewed": "true or false",
    "source": _EXPECTED_NAME,
    "member": _EXPECTED_NAME,
    "partial": "true or false",
    "weight": f"a number of cases from 0 to {MAX_WEIGHT:,}",
    "dated": f"true, false, or text of at most {MAX_ID_LENGTH} characters",
    "sent_as": 'the name of a run and a whole number, like ["monday", 17]',
}

_STATE_SCHEMA = {"type": ["string", "number", "boolean"]}
_FINDINGS_SCHEMA = {
    "type": "object",
    "description": (
        "For each node: a state, a map of likelihoods, a list of possible states, or null."
    ),
    "additionalProperties": {
        "anyOf": [
            _STATE_SCHEMA,
            {"type": "object", "additionalProperties": {"type": "number", "minimum": 0}},
            {"type": "array", "items": _STATE_SCHEMA},
            {"type": "null"},
        ]
    },
}
_MEMBER_SCHEMA = {
    "type": ["string", "integer", "null"],
    "description": "In a fleet, the site or asset. Else it is ignored.",
}


def _none_if_empty(identifier: str | int | None) -> str | int | None:
    return None if identifier == "" else identifier


def _seconds_since_1970(time: datetime) -> float:
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


def _source_named(source: object) -> str | int | None:
    """Many streams have a `source` of another shape, which is ignored like an unknown field."""
    if type(source) is int:
        return source
    if type(source) is not str or not source:
        return None
    if len(source) > MAX_ID_LENGTH:
        raise ValueError("it is too long")
    return source


_Name = Annotated[StrictStr, Field(max_length=MAX_ID_LENGTH)]
_Weight = Annotated[StrictFloat, Field(ge=0, le=MAX_WEIGHT)]
_SendNumber = Annotated[StrictInt, Field(ge=0, lt=2**63)]
# An event spells its time out, and it is kept in seconds since 1970.
_WrittenTime = Annotated[datetime, AfterValidator(_seconds_since_1970)]
_Seconds = Annotated[float, GetPydanticSchema(lambda _, schema_of: schema_of(_WrittenTime))]


@dataclass(slots=True)
class CaseEvent:
    """A case, or a piece of one. On Kafka its key is the model's name. Other fields are ignored."""

    # The network's encoder checks the findings, as only it knows the names.
    evidence: Annotated[SkipValidation[dict[str, Any]], WithJsonSchema(_FINDINGS_SCHEMA)]
    id: Annotated[
        _Name | StrictInt | None,
        AfterValidator(_none_if_empty),
        Field(description="Comes back in the result, tells retries apart and joins pieces."),
    ] = None
    time: Annotated[
        _Seconds | None, Field(description="When the case was seen. UTC unless it says otherwise.")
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
    source: Annotated[
        SkipValidation[_Name | int | None],
        AfterValidator(_source_named),
        Field(description="Who made the id. Retries and pieces match on both."),
    ] = None
    # Only a fleet checks it, with `member_named`.
    member: Annotated[SkipValidation[str | None], WithJsonSchema(_MEMBER_SCHEMA)] = None
    partial: Annotated[
        StrictBool, Field(description="Blanks are not yet asked, and say nothing.")
    ] = False
    weight: Annotated[_Weight | None, Field(description="How many cases it counts for.")] = None
    dated: Annotated[
        StrictBool | _Name,
        Field(
            description="The same id and findings at another `time`, or with other text here, "
            "are another case."
        ),
    ] = False
    sent_as: Annotated[
        tuple[_Name, _SendNumber] | None,
        Field(
            description="A run and a rising number. An event that is not above its run's highest "
            "is dropped."
        ),
    ] = None


def unfit_field(name: str, value: object) -> CaseError:
    """The error for a field whose value is not what `EXPECTED` says."""
    return CaseError(f"`{name}` is {quoted(value)}. Expected {EXPECTED[name]}", "malformed")


def member_named(value: object) -> str | None:
    """The name of the fleet's member that an event's `member` stands for, if any."""
    if value is None or value == "":
        return None
    if type(value) is int or (type(value) is str and len(value) <= MAX_ID_LENGTH):
        return str(value)
    raise unfit_field("member", value)


def checked_weight(weight: Any) -> float:
    """A weight that was given to the library, where it may be a number of any type."""
    is_number = isinstance(weight, Real) and not isinstance(weight, bool)
    if not (is_number and 0 <= weight <= MAX_WEIGHT):
        raise unfit_field("weight", weight)
    return float(weight)
