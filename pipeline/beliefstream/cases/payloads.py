"""An event before it is decoded. `--help` loads this module, so it imports nothing heavy."""

from typing import Any, NamedTuple

from beliefstream.common.errors import CaseError
from beliefstream.common.options import MAX_EVENT_BYTES, format_size


class Unreadable(NamedTuple):
    """A part of a log of which no event could be made, with as much of its text as was kept."""

    text: bytes
    error: CaseError


class RowFields(dict[str, Any]):
    """The fields of a table's row, such as its id, without its findings.

    Most rows are never needed as events, so `CaseBatch.payload` adds the findings on demand.
    """


#: An event as JSON, or as the dict that a reader made, or what stood in the place of one.
Payload = bytes | dict[str, Any] | Unreadable


def too_large() -> CaseError:
    return CaseError(
        f"the event is larger than the limit of {format_size(MAX_EVENT_BYTES)}. "
        "Send one case per event, and one event per line",
        "too_large",
    )
