"""What every reader of a case log yields."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, Union

from beliefstream.common.errors import BeliefstreamError, CaseError
from beliefstream.common.options import MAX_EVENT_BYTES, format_size

if TYPE_CHECKING:  # `--help` loads this module, and should not wait for NumPy
    from beliefstream.cases.blocks import Block, CodedRows
    from beliefstream.io.mappings.mapper import Mapper

# The states of each node. A reader that has none takes the log's names as they are.
Vocabulary = Mapping[str, Sequence[str]]

#: The field of an event, and by default the column, that names a fleet's member.
MEMBER = "member"

_Item = TypeVar("_Item")


class Unreadable(NamedTuple):
    """A part of a log that is no event, with as much of its text as was kept."""

    text: bytes
    error: CaseError


# An event as JSON, or already taken apart. A block of events comes only to those who ask: see `Layout`.
Payload = Union[bytes, dict[str, Any], Unreadable, "Block"]
# The line on which the event starts, and the event.
LogEntry = tuple[int, Payload]
# The line on which a row of a table starts, and its cells.
TableRow = tuple[int, list[str] | Unreadable]


class LogOptions(NamedTuple):
    """What a log may not say about itself."""

    columns: Sequence[str] | None = None  # the names, for a table with no header
    encoding: str | None = None
    decimal: str | None = None  # the decimal mark: "." or ","
    sheet: str | None = None
    mapper: "Mapper | None" = None
    by: str | None = None  # the column that names the member
    roles: Collection[str] | None = (
        None  # which of the columns that describe a case are read, if not all
    )


class Table(NamedTuple):
    """`coded_after` takes the line of the last row that was read, and may give the next rows in place of `rows`."""

    header: Sequence[str]
    rows: Iterator[TableRow]
    decimal: str | None = None
    coded_after: "Callable[[int], CodedRows | None] | None" = None


@dataclass
class Layout:
    """What reading has found out about a log so far."""

    unit: str = "line"  # what the number of an entry counts
    by: str | None = None  # as in LogOptions
    columns: dict[str, tuple[int, str]] = field(
        default_factory=dict
    )  # for each node, its column's number and name
    ignored: list[str] = field(default_factory=list)
    declared: dict[str, list[str]] = field(
        default_factory=dict
    )  # the values that a header allows in a column
    skipped: Counter[str] = field(
        default_factory=Counter
    )  # the records that a mapping left out, by reason
    takes_blocks: bool = False  # set by whoever reads the entries, at any time


def malformed(text: str, cause: str) -> Unreadable:
    return Unreadable(as_bytes(text), CaseError(cause, "malformed"))


def as_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def too_large() -> CaseError:
    return CaseError(
        f"the event is larger than the limit of {format_size(MAX_EVENT_BYTES)}. "
        "Send one case per event, and one event per line",
        "too_large",
    )


def look_ahead(items: Iterator[_Item], count: int) -> tuple[list[_Item], Iterator[_Item]]:
    """The first items, and then all of them again. An error among the first waits for its turn."""
    top: list[_Item] = []
    try:
        top.extend(islice(items, count))
    except BeliefstreamError as error:
        if not top:
            raise
        return top, chain(top, _raising(error))
    return top, chain(top, items)


def _raising(error: Exception) -> Iterator[Any]:
    yield from ()
    raise error
