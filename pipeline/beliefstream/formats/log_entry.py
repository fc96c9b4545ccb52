"""What every reader of a case log yields."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TextIO

from beliefstream.errors import CaseError
from beliefstream.options import MAX_EVENT_BYTES, format_size

# The states of each node. A reader that has none takes the log's names as they are.
Vocabulary = Mapping[str, Sequence[str]]


class Unreadable(NamedTuple):
    """A part of a log that is no event, with as much of its text as was kept."""

    text: bytes
    error: CaseError


# An event as JSON, or already taken apart.
Payload = bytes | dict[str, Any] | Unreadable
# The line on which the event starts, and the event.
LogEntry = tuple[int, Payload]


def as_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def too_large() -> CaseError:
    return CaseError(
        f"the event is larger than the limit of {format_size(MAX_EVENT_BYTES)}. "
        "Send one case per event, and one event per line",
        "too_large",
    )


def bounded_lines(text: TextIO) -> Iterator[str]:
    """Lines, each cut a little past the size of the largest event, so that memory stays bounded."""
    while line := text.readline(MAX_EVENT_BYTES + 2):
        yield line
        while len(line) > MAX_EVENT_BYTES and not line.endswith(("\n", "\r")):
            line = text.readline(MAX_EVENT_BYTES + 2)
