"""Case logs as tables: a header of node names, then one case on each row."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any, TextIO

from beliefstream.errors import BeliefstreamError, BeliefstreamWarning, CaseError, listing
from beliefstream.formats.log_entry import LogEntry, Payload, Unreadable, Vocabulary, as_bytes

UNOBSERVED_CELLS = ("", "?", "*")
_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 20
# What a spreadsheet would run as a formula. A signed number is safe.
_FORMULA = re.compile(r"'*(?:[=@\t\r]|[-+](?![\d.]+$))")


def read_delimited(lines: Iterable[str], vocabulary: Vocabulary | None, source: str) -> Iterator[LogEntry]:
    lines = iter(lines)
    top = list(islice(lines, _LINES_ABOVE_HEADER))
    skipped, delimiter = _find_header(top, vocabulary, source)
    reader = csv.reader(chain(top[skipped:], lines), delimiter=delimiter, skipinitialspace=True)
    try:
        table = _Table(next(reader), vocabulary, source)
        line = skipped + reader.line_num + 1
        for cells in reader:
            if any(cells) and not "".join(cells).isspace():
                yield line, table.event(cells, delimiter)
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise BeliefstreamError(
            f"{source}: line {skipped + reader.line_num}: not a valid table: {error}. "
            "Look for a quote above it that is never closed"
        ) from None


def write_delimited(cases: Iterable[Mapping[str, str]], columns: Vocabulary, file: TextIO, delimiter: str) -> None:
    cells = {name: {state: _defused(state) for state in states} for name, states in columns.items()}
    # A row of nothing but empty cells would read as no case at all.
    blank = [next((mark for mark in "?*" if mark not in states), "") for states in columns.values()]
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(_defused, columns))
    for case in cases:
        writer.writerow([cells[name][case[name]] if name in case else "" for name in columns] if case else blank)


def _defused(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) or text[:1].isspace() else text


def _spellings(names: Iterable[str]) -> dict[str, str]:
    return {_defused(name): name for name in names} | {name: name for name in names}


def _find_header(top: list[str], vocabulary: Vocabulary | None, source: str) -> tuple[int, str]:
    """The index of the header and its delimiter: the reading that names the most nodes."""
    names = _spellings(vocabulary or ())

    def matches(index: int, delimiter: str) -> int:
        try:
            cells = next(csv.reader(top[index:], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return 0
        if vocabulary is None:
            return sum(bool(cell.strip()) for cell in cells)
        return len({cell for cell in cells if cell in names or cell.strip() in names})

    readings = [(index, delimiter) for index in range(len(top)) for delimiter in _DELIMITERS]
    best = max(readings, key=lambda reading: matches(*reading), default=None)
    if best is None or not matches(*best):
        if not "".join(top).strip():
            raise BeliefstreamError(f"{source}: the log is empty. Check the path")
        raise BeliefstreamError(
            f"{source}: no header: none of the first lines names a node. "
            f"Start the table with a line of node names, such as {listing(vocabulary or (), most=4)}"
        )
    return best


class _Table:
    def __init__(self, header: Sequence[str], vocabulary: Vocabulary | None, source: str) -> None:
        known = _spellings(vocabulary or ())
        names = [known.get(cell) or known.get(cell.strip(), cell.strip()) for cell in header]
        nodes: Vocabulary = {name: () for name in names if name not in ("", "id")} if vocabulary is None else vocabulary
        if repeated := [name for name, count in Counter(names).items() if count > 1 and name in nodes]:
            raise BeliefstreamError(f"{source}: the header has {listing(repeated)} twice. Remove one column")
        self._width = len(names)
        self._last_named = max(position for position, name in enumerate(names) if name)
        self._id = names.index("id") if "id" in names and "id" not in nodes else None
        self._columns: list[tuple[int, str, dict[str, str | None]]] = [
            (position, name, dict.fromkeys(UNOBSERVED_CELLS) | _spellings(nodes[name]))
            for position, name in enumerate(names)
            if name in nodes
        ]
        if ignored := [name for name in names if name not in nodes and name not in ("", "id")]:
            warnings.warn(
                f"{source}: ignoring the columns {listing(ignored)}, which match no node",
                BeliefstreamWarning,
                stacklevel=2,
            )

    def event(self, cells: list[str], delimiter: str) -> Payload:
        if len(cells) != self._width and (len(cells) <= self._last_named or any(cells[self._width :])):
            cause = (
                f"the row has {len(cells)} cells and the header {self._width}. "
                f"Give each column a cell, and put cells that hold {delimiter!r} in quotes"
            )
            return Unreadable(as_bytes(delimiter.join(cells)), CaseError(cause, "malformed"))
        evidence = {}
        for position, name, states in self._columns:
            try:
                state = states[cells[position]]
            except KeyError:
                cell = cells[position].strip()
                state = states.get(cell, cell)
                if not _is_unicode(cell):
                    return _not_utf8(delimiter.join(cells))
            if state is not None:
                evidence[name] = state
        event: dict[str, Any] = {"evidence": evidence}
        if self._id is not None and (identifier := cells[self._id].strip()):
            event["id"] = identifier
            if not _is_unicode(identifier):
                return _not_utf8(delimiter.join(cells))
        return event


def _is_unicode(text: str) -> bool:
    return text.isascii() or not re.search("[\udc80-\udcff]", text)


def _not_utf8(row: str) -> Unreadable:
    return Unreadable(as_bytes(row), CaseError("the row is not valid UTF-8. Save the log as UTF-8", "malformed"))
