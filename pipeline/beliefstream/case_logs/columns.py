"""Matches a table's columns with nodes, and makes events of its rows.

Values go on much as they were written. Only the model knows all that they can mean, and `send` may not
know the model, so `network.findings` reads them there.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import getitem, itemgetter
from typing import Any

from beliefstream.case_logs.delimited import spellings
from beliefstream.case_logs.header import undecodable_header
from beliefstream.case_logs.log_entry import (
    Layout,
    LogEntry,
    Payload,
    Table,
    Unreadable,
    Vocabulary,
    as_bytes,
    malformed,
)
from beliefstream.errors import BeliefstreamError, BeliefstreamWarning, CaseError, listing, quoted
from beliefstream.files import is_unicode
from beliefstream.network.findings import COLUMNS_MARK
from beliefstream.network.spelling import UNOBSERVED_MARKS, Names, bare, folded, means_missing, number_with, times_in

MAX_REPEATS = 1_000_000

# Columns that describe the case, unless a node has their name.
ROLES = {"id": "id", "idnum": "id", "time": "time", "numcases": "repeats"}
_TOTAL_LABELS = ("Total", "TOTAL", "Total:", "Totals", "Grand Total", "Sum", "SUM")
_KEYS_KEPT = 10_000


def match_columns(header: Sequence[str], vocabulary: Vocabulary, source: str) -> dict[str, int]:
    """The position of each node's column. Where two columns could be one node's, an exact name decides."""
    names, found = Names(vocabulary), dict[str, list[int]]()
    for position, cell in enumerate(header):
        matches = names.matching(cell)
        if len(matches) > 1:
            raise BeliefstreamError(f"{source}: the column {quoted(cell)} matches {listing(matches)}. Spell it exactly")
        if matches:
            found.setdefault(matches[0], []).append(position)
    found = {node: [at for at in places if header[at].strip() == node] or places for node, places in found.items()}
    if repeated := [node for node, places in found.items() if len(places) > 1]:
        raise BeliefstreamError(f"{source}: the header has {listing(repeated)} twice. Remove one column")
    return {node: places[0] for node, places in found.items()}


def warn_of_ignored(columns: Sequence[str], source: str) -> None:
    if columns:
        message = f"{source}: ignoring the columns {listing(columns)}, which match no node"
        warnings.warn(message, BeliefstreamWarning, stacklevel=3)


def entries_of_table(table: Table, vocabulary: Vocabulary | None, source: str, layout: Layout) -> Iterator[LogEntry]:
    columns = _Columns(table, vocabulary, source, layout)
    waiting = None  # only the last row can be the totals, so a row that looks like them waits for the next
    for line, cells in table.rows:
        if waiting:
            yield from ((waiting[0], event) for event in columns.events(waiting[1]))
            waiting = None
        if isinstance(cells, Unreadable):
            yield line, cells
        elif cells[0] in columns.total_labels and "" in cells:
            waiting = line, cells
        else:
            for event in columns.events(cells):
                yield line, event
    if waiting:
        yield waiting[0], malformed(",".join(waiting[1]), "the last row holds totals, and is no case. Remove it")


class _Columns:
    def __init__(self, table: Table, vocabulary: Vocabulary | None, source: str, layout: Layout) -> None:
        if not all(map(is_unicode, table.header)):
            raise undecodable_header(source)
        names = [bare(cell) for cell in table.header]
        self._knows_nodes, self._decimal = vocabulary is not None, table.decimal
        nodes = match_columns(table.header, vocabulary or dict.fromkeys(filter(None, names), ()), source)
        if not nodes:
            raise BeliefstreamError(
                f"{source}: none of the columns {listing(names)} matches a node. "
                f"Name them like {listing(vocabulary or ())}"
            )
        unobserved = dict.fromkeys(UNOBSERVED_MARKS if vocabulary else [""])
        self._nodes = list(nodes)
        # For each node, the item of the evidence that a cell stands for.
        self._findings: list[dict[str, tuple[str, str] | None]] = [
            unobserved | {cell: (node, state) for cell, state in spellings((vocabulary or {}).get(node, ())).items()}
            for node in nodes
        ]
        self._cells_of_nodes = itemgetter(*nodes.values(), 0)  # the spare one makes it a tuple for one node too
        taken = set(nodes.values()) if vocabulary else set()
        others = {position: name for position, name in enumerate(names) if name and position not in taken}
        self._roles = {ROLES[folded(name)]: position for position, name in others.items() if folded(name) in ROLES}
        self._details = _Details(source, self._knows_nodes)
        first_states = {
            folded(cell) for at, known in zip(nodes.values(), self._findings, strict=True) if at == 0 for cell in known
        }
        self.total_labels = {label for label in _TOTAL_LABELS if folded(label) not in first_states}
        self._width = len(names)
        self._last_named = max(position for position, cell in enumerate(table.header) if cell.strip())
        layout.columns = {node: (position + 1, names[position]) for node, position in nodes.items()}
        if vocabulary:
            layout.ignored = [name for position, name in others.items() if position not in self._roles.values()]
            warn_of_ignored(layout.ignored, source)

    def events(self, cells: list[str]) -> Iterable[Payload]:
        if len(cells) != self._width and (len(cells) <= self._last_named or "".join(cells[self._width :]).strip()):
            cause = (
                f"the row has {len(cells)} cells and the header {self._width}. "
                "Give each column a cell, and put cells that hold the separator or a decimal comma in quotes"
            )
            return [malformed(",".join(cells), cause)]
        try:
            values = self._cells_of_nodes(cells)
            try:  # known spellings need no loop in Python
                evidence: dict[str, Any] = dict(filter(None, map(getitem, self._findings, values)))
            except KeyError:
                evidence = dict(filter(None, map(self._finding, self._nodes, self._findings, values)))
            if self._knows_nodes and not self._roles:
                return [{"evidence": evidence}]
            return self._details.events(evidence, {role: cells[at] for role, at in self._roles.items()})
        except CaseError as error:
            return [Unreadable(as_bytes(",".join(cells)), error)]

    def _finding(self, node: str, known: dict[str, tuple[str, str] | None], cell: str) -> tuple[str, str] | None:
        if cell in known:
            return known[cell]
        return known[cell.strip()] if cell.strip() in known else (node, self._unusual(cell))

    def _unusual(self, cell: str) -> str:
        if not is_unicode(cell):
            if not self._knows_nodes:  # the model rejects the case only if this column is a node's
                return _repaired(cell)
            raise CaseError(
                f"{quoted(_repaired(cell))} is not valid UTF-8. "
                "Save the log as UTF-8, or name its code page, as in --encoding cp1252",
                "malformed",
            )
        if self._decimal and ("," in cell or "." in cell) and (number := number_with(self._decimal, cell)) is not None:
            return str(number)
        return cell


def _repaired(text: str) -> str:
    return text if is_unicode(text) else as_bytes(text).decode(errors="replace")


class _Details:
    """Adds to a row's findings its id, its time and its repeats."""

    def __init__(self, source: str, knows_nodes: bool) -> None:
        self._source, self._knows_nodes, self._reads_time = source, knows_nodes, True

    def events(self, evidence: dict[str, Any], details: Mapping[str, str]) -> Iterable[Payload]:
        event: dict[str, Any] = {"evidence": evidence if self._knows_nodes else evidence | {COLUMNS_MARK: True}}
        if (identifier := details.get("id", "").strip()) and not means_missing(identifier):
            event["id"] = _repaired(identifier)
        if self._reads_time and not means_missing(time := details.get("time", "").strip()):
            event |= self._time(time)
        repeats = _repeats(details["repeats"]) if "repeats" in details else 1
        # Copies under one id would be dropped as retries.
        return (event | {"id": f"{event['id']}#{n + 1}"} if n and "id" in event else event for n in range(repeats))

    def _time(self, text: str) -> dict[str, str]:
        times = times_in(text)
        if len(times) == 1:
            return {"time": times.pop().isoformat()}
        self._reads_time = False
        if self._knows_nodes:
            warnings.warn(
                f"{self._source}: ignoring the column 'time' from {quoted(text)} on, which "
                f"{'may have its day or its month first' if times else 'is no date'}. Write it like 2026-03-01 09:30",
                BeliefstreamWarning,
                stacklevel=2,
            )
        return {}


def _repeats(text: str) -> int:
    count = number_with(".", text)
    if count is None or not 0 <= count <= MAX_REPEATS or count != int(count):
        raise CaseError(
            f"NumCases is {quoted(text)}, but a case can only be repeated. "
            f"Give a whole number from 0 to {MAX_REPEATS:,}",
            "malformed",
        )
    return int(count)


class Records:
    """Does for JSON objects, whose keys may differ from one to the next, what a header does for rows."""

    def __init__(self, vocabulary: Vocabulary | None, source: str, layout: Layout) -> None:
        self._names = None if vocabulary is None else Names(vocabulary)
        self._source, self._layout = source, layout
        self._details = _Details(source, vocabulary is not None)
        self._meanings: dict[str, tuple[str | None, str | None]] = {}

    def events(self, record: Mapping[str, Any], text: bytes) -> Iterable[Payload]:
        evidence, details = {}, {}
        try:
            for key, value in record.items():
                node, role = self._meanings.get(key) or self._meaning(key)
                if node and (node == key or node not in record):
                    evidence[node] = value
                if role and value is not None:
                    details[role] = str(value)
            if record and not evidence:
                raise CaseError("no key of the record matches a node. Check their names", "unknown_node")
            return self._details.events(evidence, details)
        except CaseError as error:
            return [Unreadable(text, error)]

    def warn_of_ignored(self) -> None:
        warn_of_ignored(self._layout.ignored, self._source)

    def _meaning(self, key: str) -> tuple[str | None, str | None]:
        matches = [key] if self._names is None else self._names.matching(key)
        if len(matches) > 1:
            raise CaseError(f"the key {quoted(key)} matches {listing(matches)}. Spell it exactly", "unknown_node")
        meaning = next(iter(matches), None), None if matches and self._names else ROLES.get(folded(key))
        if len(self._meanings) < _KEYS_KEPT:
            self._meanings[key] = meaning
            if meaning == (None, None):
                self._layout.ignored.append(key)
        return meaning
