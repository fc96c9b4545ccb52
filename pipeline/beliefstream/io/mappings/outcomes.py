"""What a record comes to."""

from typing import Any, Literal, NamedTuple

from beliefstream.common.errors import BeliefstreamError, CaseError

SkipReason = Literal["tombstone", "delete", "filtered"]


class Mapped(NamedTuple):
    """`event` is plain JSON data in the shape of a native event. `model` is None if the mapping names none."""

    model: str | None
    event: dict[str, Any]
    traceparent: str | None = None


class Skipped(NamedTuple):
    """A record that is meant to be no case. It is to be counted by its reason, and is no dead letter."""

    reason: SkipReason


class Unmappable(NamedTuple):
    """A dead letter. `code` is malformed, too_large, unknown_schema or unmappable. The reason names any `path`."""

    code: str
    reason: str
    path: str | None = None

    def error(self) -> CaseError:
        return CaseError(self.reason, self.code)


Outcome = Mapped | Skipped | Unmappable


class MappingError(BeliefstreamError, ValueError):
    """A mapping, or the file that holds it, is not valid."""


class RegistryError(BeliefstreamError):
    """A schema cannot be had for now, through no fault of the record. Wait, and map the same record again."""


class RecordError(CaseError):
    """Raised within this package for what the mapper returns as `Unmappable`."""

    def __init__(self, message: str, code: str = "unmappable", path: str | None = None) -> None:
        super().__init__(message, code)
        self.path = path
