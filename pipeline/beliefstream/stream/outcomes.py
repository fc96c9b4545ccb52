"""What comes out of a processor: results and dead letters."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import orjson
from pydantic import WithJsonSchema

from beliefstream.cases.batch import CaseBatch
from beliefstream.common.errors import CaseError
from beliefstream.common.json_columns import SLOT, filled, json_column, json_number_columns
from beliefstream.common.options import MAX_EVENT_BYTES
from beliefstream.model.diagnosing import Diagnoses

# With the base64 beside it, more text could pass a broker's default limit on one message.
_LONGEST_TEXT = 32 * 2**10
_POSTERIORS = {
    "type": "object",
    "additionalProperties": {"type": "object", "additionalProperties": {"type": "number"}},
}


class Purpose(StrEnum):
    """Why a case passes the stages. A result has it as its `outcome`."""

    LEARNED = "learned"
    #: A piece of a case that stays open.
    HELD = "held"
    DIAGNOSED = "diagnosed"
    #: A case that was never closed, and is learned as it stands.
    EXPIRED = "expired"

    @staticmethod
    def of(group: CaseBatch) -> "Purpose":
        """That of a group of events, which all have the same."""
        if not group.learn[0]:
            return Purpose.DIAGNOSED
        return Purpose.HELD if group.open[0] else Purpose.LEARNED

    @property
    def is_learning(self) -> bool:
        return self in (Purpose.LEARNED, Purpose.EXPIRED)


# It serves only the published schemas. `Results` writes the JSON.
@dataclass
class ExplainedResult:
    """The diagnosis of one case, from before the model learned it.

    `position` is the event's offset, its number in the embedded service, or its line in a log. There is an
    `explanation` only if the event asked for one.
    """

    id: str | int | None
    model: str
    partition: int | None
    position: int
    outcome: Literal["learned", "held", "diagnosed", "expired"]
    log_likelihood: float
    posteriors: Annotated[Any, WithJsonSchema(_POSTERIORS)]
    source: str | int | None = field(default=None, init=False)
    member: str | None = field(default=None, init=False)
    calibrated: Annotated[Any, WithJsonSchema(_POSTERIORS)] = field(default=None, init=False)
    explanation: Mapping[str, Any] | None = None


class ResultFormat(NamedTuple):
    """The JSON that all results of one model share, as templates with a slot for each value."""

    #: From the start up to the posteriors.
    head: bytes
    posteriors: bytes

    @staticmethod
    def of(
        model: str, partition: int | None, targets: Mapping[str, Sequence[str]]
    ) -> "ResultFormat":
        slot = orjson.Fragment(SLOT)
        head = {"id": slot, "model": model, "partition": partition}
        head |= dict.fromkeys(("position", "outcome", "log_likelihood"), slot)
        posteriors = {name: dict.fromkeys(states, slot) for name, states in targets.items()}
        return ResultFormat(serialize(head).removesuffix(b"}"), serialize(posteriors))


class Results(NamedTuple):
    """The results of a group of cases, none of which was rejected."""

    cases: CaseBatch
    outcome: Purpose
    diagnoses: Diagnoses
    #: If there is one case, and it asked for one.
    explanation: Mapping[str, Any] | None
    format: ResultFormat

    def to_json(self) -> list[bytes]:
        """Each result, in the shape of `ExplainedResult`."""
        cases = self.cases
        diagnoses = self.diagnoses
        template = self.format.head + b',"posteriors":' + self.format.posteriors
        columns = [
            json_column(cases.id),
            *json_number_columns(np.array(cases.position)),
            [serialize(self.outcome)] * len(cases),
            *json_number_columns(np.array(diagnoses.log_likelihoods)),
            *json_number_columns(diagnoses.posteriors),
        ]
        optional: dict[bytes, Sequence[object]] = {
            b"explanation": [self.explanation] * len(cases),
            b"source": cases.source,
            b"member": cases.member,
            b"calibrated": self._calibrated(),
        }
        for name, values in optional.items():
            if values.count(None) < len(cases):
                key = b',"%b":' % name
                template += SLOT
                columns.append(
                    [b"" if text == b"null" else key + text for text in json_column(values)]
                )
        return filled(template + b"}", columns)

    def _calibrated(self) -> list[orjson.Fragment | None]:
        first = self.diagnoses.first_calibrated
        found: list[orjson.Fragment | None] = [None] * first
        if first < len(self.cases):
            numbers = json_number_columns(self.diagnoses.calibrated[first:])
            found += map(orjson.Fragment, filled(self.format.posteriors, numbers))
        return found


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


@dataclass(slots=True)
class Outcomes:
    """The results and the dead letters of some events, each in the order of the log."""

    results: list[Results] = field(default_factory=list)
    dead_letters: list[DeadLetter] = field(default_factory=list)

    @staticmethod
    def joined(parts: Iterable["Outcomes"]) -> "Outcomes":
        """Those of one part after those of the other."""
        whole = Outcomes()
        for part in parts:
            whole.extend(part)
        return whole

    def extend(self, later: "Outcomes") -> None:
        """Add those of later events."""
        self.results += later.results
        self.dead_letters += later.dead_letters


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


def serialize(value: object) -> bytes:
    """As JSON. It is a copy, since orjson hands back the whole of its buffer."""
    return bytes(memoryview(orjson.dumps(value)))
