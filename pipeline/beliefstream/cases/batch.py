"""`CaseBatch`: cases as columns, from every decoder to the end of the stream."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import chain, compress
from typing import Any

from beliefstream.cases.events import CaseEvent, checked_weight
from beliefstream.cases.findings_column import Evidence, FindingsColumn
from beliefstream.cases.payloads import Payload, RowFields
from beliefstream.common.errors import CaseError, quoted

#: The partition and offset of an event that was copied from another partition or topic.
Origin = tuple[int | str, int]

#: Each field of an event but its findings, with its default.
FIELD_DEFAULTS = {it.name: it.default for it in fields(CaseEvent) if it.name != "evidence"}


@dataclass(slots=True, eq=False)
class CaseBatch:
    """Some cases, with a column for each thing that is known of them. One case is a batch of one.

    A batch is not changed once it is made: a stage that changes a column makes a copy with
    `dataclasses.replace`. A case with an error keeps its row, and is passed over until it is
    recorded as a dead letter.
    """

    findings: FindingsColumn
    #: Each case's line in a file, its offset in a topic, or its index among the library's cases.
    position: Sequence[int]
    origin: Sequence[Origin | None]
    #: The event as it came, for its dead letter. Read it with `payload`.
    raw: Sequence[Payload]
    error: Sequence[CaseError | None]
    #: By which a retry is recognized, or 0. The admit stage fills it in.
    fingerprint: Sequence[int]

    # The fields of an event, which `CaseEvent` describes.
    id: Sequence[str | int | None]
    time: Sequence[float | None]
    open: Sequence[bool]
    learn: Sequence[bool]
    explain: Sequence[str | None]
    reviewed: Sequence[bool]
    source: Sequence[str | int | None]
    member: Sequence[str | None]
    partial: Sequence[bool]
    weight: Sequence[float | None]
    dated: Sequence[bool | str]
    sent_as: Sequence[tuple[str, int] | None]

    #: No column: the names of the fields that some event had, and that mean nothing here.
    unknown_fields: Sequence[str] = ()

    @staticmethod
    def of_columns(findings: FindingsColumn, **columns: Sequence[Any]) -> "CaseBatch":
        """A batch in which each column that is not given has its default."""
        count = len(findings)
        filled: dict[str, Any] = {name: [value] * count for name, value in _DEFAULTS.items()}
        filled["position"] = range(count)
        filled.update(columns)
        return CaseBatch(findings, **filled)

    @staticmethod
    def of(cases: Iterable[Evidence], partial: bool = False) -> "CaseBatch":
        """From each case's findings. Whatever is no mapping gets an error."""
        errors: list[CaseError | None] = []

        def checked(case: Any) -> Evidence:
            if type(case) is dict or isinstance(case, Mapping):
                errors.append(None)
                return case
            message = f"a case maps node names to findings, but this is {quoted(case)}"
            errors.append(CaseError(message, "malformed"))
            return {}

        findings = FindingsColumn.of(map(checked, cases))
        return CaseBatch.of_columns(findings, error=errors, partial=[partial] * len(errors))

    @staticmethod
    def of_events(events: Sequence[CaseEvent]) -> "CaseBatch":
        """The inverse of `events`."""
        findings = FindingsColumn.of(event.evidence for event in events)
        columns = {name: [getattr(event, name) for event in events] for name in FIELD_DEFAULTS}
        return CaseBatch.of_columns(findings, **columns)

    @staticmethod
    def concatenate(batches: Sequence["CaseBatch"]) -> "CaseBatch":
        """The cases of one batch after those of the other."""
        findings = FindingsColumn.concatenate([batch.findings for batch in batches])
        columns = {
            name: list(chain.from_iterable(getattr(batch, name) for batch in batches))
            for name in _COLUMNS
        }
        return CaseBatch.of_columns(findings, **columns)

    def __len__(self) -> int:
        return len(self.position)

    def slice(self, start: int, stop: int) -> "CaseBatch":
        """The cases from row `start` up to row `stop`."""
        if start == 0 and stop >= len(self):
            return self
        columns = {name: getattr(self, name)[start:stop] for name in _COLUMNS}
        findings = self.findings.slice(start, stop)
        return CaseBatch(findings, **columns, unknown_fields=self.unknown_fields)

    def split(self, most: int) -> Iterator["CaseBatch"]:
        """In batches of at most so many cases."""
        return (self.slice(start, start + most) for start in range(0, len(self), most))

    def take(self, rows: Sequence[int]) -> "CaseBatch":
        """The cases in these rows, which may repeat."""
        columns: dict[str, Any] = {
            name: list(map(getattr(self, name).__getitem__, rows)) for name in _COLUMNS
        }
        return CaseBatch(self.findings.take(rows), **columns, unknown_fields=self.unknown_fields)

    def filter(self, is_kept: Sequence[object]) -> "CaseBatch":
        """The cases whose flag is true."""
        return self if all(is_kept) else self.take(rows_where(is_kept))

    def without_errors(self) -> "CaseBatch":
        """The cases that were not rejected."""
        return self.filter([error is None for error in self.error]) if any(self.error) else self

    def event(self, row: int) -> CaseEvent:
        """One case with its fields, for code that looks at cases one by one."""
        values = {name: getattr(self, name)[row] for name in FIELD_DEFAULTS}
        return CaseEvent(self.findings[row], **values)

    def events(self) -> Iterator[CaseEvent]:
        """As `event`, for each row in turn."""
        return map(CaseEvent, self.findings, *(getattr(self, name) for name in FIELD_DEFAULTS))

    def payload(self, row: int) -> Payload:
        """The event as it came. A table's row is given as the event that `send` makes of it."""
        return _payload(self.raw[row], self.findings[row])

    def payloads(self) -> Iterator[Payload]:
        """As `payload`, for each row in turn."""
        return map(_payload, self.raw, self.findings)

    @property
    def errors(self) -> dict[int, CaseError]:
        """The errors of the rejected cases, by row."""
        return dict(compress(enumerate(self.error), self.error)) if any(self.error) else {}  # type: ignore[arg-type]

    def rejecting(self, errors: Mapping[int, CaseError]) -> "CaseBatch":
        """The batch with these errors too, by row. A case that has an error keeps it."""
        if not errors:
            return self
        column = list(self.error)
        for row, error in errors.items():
            column[row] = column[row] or error
        return replace(self, error=column)

    def as_partial(self) -> "CaseBatch":
        """The same cases, with all their blanks taken as not yet asked."""
        return replace(self, partial=[True] * len(self))

    def weighted(self, weights: Sequence[Any]) -> "CaseBatch":
        """The same cases with these weights. One that is out of range rejects its case."""
        column: list[float | None] = [None] * len(self)
        errors = {}
        for row, weight in enumerate(weights):
            try:
                column[row] = checked_weight(weight)
            except CaseError as error:
                errors[row] = error
        return replace(self, weight=column).rejecting(errors)


def rows_where(column: Sequence[object]) -> list[int]:
    """The rows in which a column has a true value."""
    return list(compress(range(len(column)), column)) if any(column) else []


def _payload(raw: Payload, findings: Evidence) -> Payload:
    return {"evidence": findings, **raw} if isinstance(raw, RowFields) else raw


_DEFAULTS = {"origin": None, "raw": RowFields(), "error": None, "fingerprint": 0} | FIELD_DEFAULTS
_COLUMNS = ("position", *_DEFAULTS)
