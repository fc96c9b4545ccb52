"""What the readers of case logs share. `--help` loads this module, so it does not import NumPy."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from beliefstream.cases.payloads import Payload, Unreadable
from beliefstream.common.errors import BeliefstreamError, CaseError

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from beliefstream.io.mappings.mapper import Mapper

#: The states of each node. A reader that has none takes the log's names as they are.
Vocabulary = Mapping[str, Sequence[str]]
#: The line on which an event starts, and the event.
LogEntry = tuple[int, Payload]
#: The line on which a row of a table starts, and its cells.
TableRow = tuple[int, list[str] | Unreadable]

#: The field of an event, and by default the column, that names a fleet's member.
MEMBER = "member"

_MOST_BYTES_IN_A_LIST = 2**20

_Item = TypeVar("_Item")


class LogOptions(NamedTuple):
    """What a log may not say about itself."""

    columns: Sequence[str] | None = None  # the names, for a table with no header
    encoding: str | None = None
    decimal: str | None = None  # the decimal mark: "." or ","
    sheet: str | None = None
    mapper: "Mapper | None" = None
    by: str | None = None  # the column that names the member
    roles: Collection[str] | None = None  # the columns about a case that are read, if not all


class Column(NamedTuple):
    """A column of a table: its distinct cells, and for each row an index into them."""

    cells: list[str]
    indices: "NDArray[Any]"


class Chunk(NamedTuple):
    """Some rows of a table that is stored column by column."""

    lines: range
    columns: Sequence[Column]


class Table(NamedTuple):
    """A header, and rows of cells as text.

    A table may offer its rows as `chunks` of columns too, which are quicker to read. Read those
    first, if at all. `rows` then has only what they left.
    """

    header: Sequence[str]
    rows: Iterator[TableRow]
    decimal: str | None = None
    chunks: Iterator[Chunk] | None = None


@dataclass
class Layout:
    """What reading has found out about a log so far."""

    #: What the number of an entry counts.
    unit: str = "line"
    #: As in `LogOptions`.
    by: str | None = None
    #: For each node, its column's number and name.
    columns: dict[str, tuple[int, str]] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    #: The values that a header allows in a column.
    declared: dict[str, list[str]] = field(default_factory=dict)
    #: The records that a mapping left out, by reason.
    skipped: Counter[str] = field(default_factory=Counter)


def malformed(text: str, cause: str) -> Unreadable:
    """What stands for a part of a log that has no event's shape."""
    return Unreadable(as_bytes(text), CaseError(cause, "malformed"))


def as_bytes(text: str) -> bytes:
    """The text as the file had it, with any bytes that could not be decoded."""
    return text.encode(errors="surrogateescape")


def look_ahead(
    items: Iterator[_Item], count: int, size_of: Callable[[_Item], int] = lambda _: 1
) -> tuple[list[_Item], Iterator[_Item]]:
    """The first items, up to a total size of `count`, and then all of them again.

    An error among the first waits for its turn.
    """
    top: list[_Item] = []
    try:
        for item in items:
            top.append(item)
            count -= size_of(item)
            if count <= 0:
                break
    except BeliefstreamError as error:
        if not top:
            raise
        return top, chain(top, _raising(error))
    return top, chain(top, items)


def _raising(error: Exception) -> Iterator[Any]:
    yield from ()
    raise error


def in_lists(
    items: Iterable[_Item], most: int, size_of: Callable[[_Item], int] | None = None
) -> Iterator[list[_Item]]:
    """The items in lists of at most `most`. If reading fails, what was read comes first.

    With `size_of`, which gives an item's bytes, a list of large items ends sooner.
    """
    waiting: list[_Item] = []
    size = 0
    try:
        for item in items:
            waiting.append(item)
            if size_of:
                size += size_of(item)
            if len(waiting) >= most or size > _MOST_BYTES_IN_A_LIST:
                # In one step, as Ctrl-C may strike between any two, and no list must come twice.
                full, waiting = waiting, []
                size = 0
                yield full
    except Exception:
        if waiting:
            yield waiting
        raise
    if waiting:
        yield waiting
