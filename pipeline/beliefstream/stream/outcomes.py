"""What comes out of a processor. Plain dataclasses, as one is built and serialized for every case."""

import base64
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Annotated, Any, Literal, NamedTuple

import orjson
from pydantic import WithJsonSchema

from beliefstream.common.errors import CaseError
from beliefstream.common.options import MAX_EVENT_BYTES
from beliefstream.network.model import Floats

# With the base64 beside it, more text could pass a broker's default limit on one message.
_LONGEST_TEXT = 32 * 2**10
_POSTERIORS = {
    "type": "object",
    "additionalProperties": {"type": "object", "additionalProperties": {"type": "number"}},
}


@dataclass
class Result:
    """See ExplainedResult, which is the one that the schema describes."""

    id: str | int | None
    model: str
    partition: int | None
    position: int
    outcome: Literal["learned", "held", "diagnosed", "expired"]
    log_likelihood: float
    posteriors: Annotated[Any, WithJsonSchema(_POSTERIORS)]  # as JSON already, from texts.py
    # These are written only where they were set.
    source: str | int | None = field(default=None, init=False)
    member: str | None = field(default=None, init=False)
    calibrated: Annotated[Any, WithJsonSchema(_POSTERIORS)] = field(default=None, init=False)


@dataclass
class ExplainedResult(Result):
    """The diagnosis of one case, from before the model learned it.

    `position` is the event's offset, its number in the embedded service, or its line in a log. There is an
    `explanation` only if the event asked for one.
    """

    explanation: Mapping[str, Any] | None = None


@dataclass(slots=True)
class DeadLetter:
    """See MappedDeadLetter, which is the one that the schema describes."""

    id: str | int | None
    model: str | None
    partition: int | None
    position: int
    code: str
    reason: str
    value: str | None
    value_base64: str
    truncated: bool
    contradiction: dict[str, Any] | None


@dataclass(slots=True)
class MappedDeadLetter(DeadLetter):
    """An event that changed nothing, and why.

    `value_base64` holds its bytes, cut only if they pass the limit on an event's size. `value` repeats
    them as text where they are short and valid UTF-8. For an impossible case, `contradiction` has the
    `nodes` whose findings are impossible together, and whether that set is `minimal`. Only a record of a mapped
    topic has the last four fields: where it is, and the mapping's path to blame.
    """

    topic: str | None = None
    topic_partition: int | None = None
    offset: int | None = None
    path: str | None = None


def from_topic(
    letter: DeadLetter, topic: str, partition: int, offset: int, path: str | None
) -> MappedDeadLetter:
    return MappedDeadLetter(
        **asdict(letter), topic=topic, topic_partition=partition, offset=offset, path=path
    )


class Diagnoses(NamedTuple):
    """In place of a run's results, for a processor that only predicts. Each field has a line for each case."""

    ids: Sequence[str | int | None]
    positions: Sequence[int]
    posteriors: Floats
    calibrated: Floats

    @property
    def position(self) -> int:
        return self.positions[0]


class Written(NamedTuple):
    """In place of a run's results, for a shell that asks for it: each as `serialize` would give it."""

    positions: Sequence[int]
    texts: list[bytes]

    @property
    def position(self) -> int:
        return self.positions[0]


Outcome = Result | DeadLetter | Diagnoses | Written


def dead_letter(
    model: str | None,
    partition: int | None,
    position: int,
    value: bytes,
    error: CaseError,
    identifier: str | int | None = None,
) -> DeadLetter:
    text = None
    if len(value) <= _LONGEST_TEXT:
        with suppress(UnicodeDecodeError):
            text = value.decode()
    kept = base64.b64encode(value[:MAX_EVENT_BYTES]).decode()
    truncated = len(value) > MAX_EVENT_BYTES
    return DeadLetter(
        identifier,
        model,
        partition,
        position,
        error.code,
        str(error),
        text,
        kept,
        truncated,
        error.contradiction,
    )


def serialize(outcome: Outcome) -> bytes:
    return orjson.dumps(outcome)


def serialize_to_keep(value: object) -> bytes:
    """A copy, since orjson hands back the whole of its buffer."""
    return bytes(memoryview(orjson.dumps(value)))


def serialize_all(values: Sequence[object]) -> list[bytes]:
    """In one call, as each takes a buffer of several kilobytes. JSON holds no bare line feed."""
    spaced: list[object] = [orjson.Fragment(b"\n")] * (2 * len(values) + 1)
    spaced[1::2] = values
    return orjson.dumps([0, *spaced, 0]).split(b",\n,")[1:-1]
