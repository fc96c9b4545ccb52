"""The three outcomes of mapping a record, and the errors of this package."""

from typing import Any, Literal, NamedTuple

from beliefstream.common.errors import BeliefstreamError, CaseError

SkipReason = Literal["tombstone", "delete", "filtered"]


class Mapped(NamedTuple):
    """A record that became an event.

    `event` is plain JSON data in the shape of a native event. `model` is None if the mapping names
    none.
    """

    model: str | None
    event: dict[str, Any]
    traceparent: str | None = None


class Skipped(NamedTuple):
    """A record that is not meant to be a case. It is counted by its reason, but is no error."""

    reason: SkipReason


class Unmappable(NamedTuple):
    """A record that could not be mapped, and becomes a dead letter.

    `code` is malformed, too_large, unknown_schema or unmappable. `path` is the path at fault, if
    there is one, and the reason names it too.
    """

    code: str
    reason: str
    path: str | None = None

    def error(self) -> CaseError:
        """The same rejection as an exception."""
        return CaseError(self.reason, self.code)


Outcome = Mapped | Skipped | Unmappable


class MappingError(BeliefstreamError, ValueError):
    """A mapping, or the file that holds it, is not valid."""


class RegistryError(BeliefstreamError):
    """A schema cannot be fetched for now, through no fault of the record.

    The caller should wait, and map the same record again.
    """


class RecordError(CaseError):
    """Raised within this package for what the mapper returns as `Unmappable`."""

    def __init__(self, message: str, code: str = "unmappable", path: str | None = None) -> None:
        super().__init__(message, code)
        self.path = path
