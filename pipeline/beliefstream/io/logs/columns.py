"""Matches a table's columns with nodes, and makes events of its rows.

Values go on much as they were written. Only the model knows all that they can mean, and `send` may not
know the model, so `network.findings` reads them there.
"""

import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from operator import getitem, itemgetter
from typing import Any

from beliefstream.cases.blocks import Block, CodedRows, Item, rows_with, stretches
from beliefstream.common.errors import (
    BeliefstreamError,
    BeliefstreamWarning,
    CaseError,
    listing,
    quoted,
    suggestion,
)
from beliefstream.common.files import is_unicode
from beliefstream.io.logs.code_page import CodePage
from beliefstream.io.logs.delimited import spellings
from beliefstream.io.logs.details import LONGEST_LABEL, Details, id_in, role_of
from beliefstream.io.logs.details import ROLES as ROLES
from beliefstream.io.logs.header import TOP_ROWS, Cells
from beliefstream.io.logs.log_entry import (
    MEMBER,
    Layout,
    LogEntry,
    Payload,
    Table,
    TableRow,
    Unreadable,
    Vocabulary,
    as_bytes,
    look_ahead,
    malformed,
)
from beliefstream.network.spelling import UNOBSERVED_MARKS, Names, bare, folded, number_with

_TOTAL_LABELS = ("Total", "TOTAL", "Total:", "Totals", "Grand Total", "Sum", "SUM")


def match_columns(header: Sequence[str], vocabulary: Vocabulary, source: str) -> dict[str, int]:
    """The position of each node's column. Where two columns could be one node's, an exact name decides."""
    names = Names(vocabulary)
    found = dict[str, list[int]]()
    for position, cell in enumerate(header):
        matches = names.matching(cell)
        if len(matches) > 1:
            raise BeliefstreamError(
                f"{source}: the column {quoted(cell)} matches {listing(matches)}. Spell it exactly"
            )
        if matches:
            found.setdefault(matches[0], []).append(position)
    for spelled in (str.strip, folded):
        many = {name: ats for name, ats in found.items() if ats[1:]}
        found |= {
            name: [at for at in ats if spelled(header[at]) == spelled(name)] or ats
            for name, ats in many.items()
        }
    repeated = [node for node, places in found.items() if len(places) > 1]
    if repeated:
        raise BeliefstreamError(
            f"{source}: the header has {listing(repeated)} twice. Remove one column"
        )
    return {node: places[0] for node, places in found.items()}


def warn_of_ignored(columns: Sequence[str], source: str) -> None:
    if columns:
        message = f"{source}: ignoring the columns {listing(columns)}, which match no node"
        if any(folded(name) in ("weight", "weights") for name in columns):
            message += ". If a column says how many cases a row counts for, name it NumCases"
        warnings.warn(message, BeliefstreamWarning, stacklevel=3)


def entries_of_table(
    table: Table,
    vocabulary: Vocabulary | None,
    source: str,
    layout: Layout,
    wanted: Collection[str] | None = None,
) -> Iterator[LogEntry]:
    """The header is matched at once, and the rows as they are asked for. `wanted` limits the roles that are read."""
    top, rows = look_ahead(table.rows, TOP_ROWS)
    sample = [
        cells
        for _, cells in top
        if not isinstance(cells, Unreadable) and len(cells) >= len(table.header)
    ]
    columns = _Columns(table, sample, vocabulary, source, layout, wanted)
    if table.coded_after and columns.fit_blocks:
        return _entries(_with_blocks(rows, table.coded_after, columns, layout), columns)
    return _entries(rows, columns)


def _with_blocks(
    rows: Iterator[TableRow],
    coded_after: Callable[[int], CodedRows | None],
    columns: "_Columns",
    layout: Layout,
) -> Iterator[TableRow | tuple[int, Block]]:
    for row in rows:
        yield row
        line = row[0]
        # After a row of another width, the next may be read otherwise: see Weka's quotes.
        while layout.takes_blocks and len(row[1]) == columns.width and (coded := coded_after(line)):
            yield from columns.blocks(coded)
            line = coded.line + len(coded.codes) - 1


def _entries(
    rows: Iterator[TableRow | tuple[int, Block]], columns: "_Columns"
) -> Iterator[LogEntry]:
    waiting = None  # only the last row can be the totals, so a row that looks like them waits for the next
    try:
        for line, cells in rows:
            if waiting:
                yield from ((waiting[0], event) for event in columns.events(waiting[1]))
                waiting = None
            if not isinstance(cells, list):
                yield line, cells
            elif cells[0] in columns.total_labels and "" in cells:
                waiting = line, cells
            else:
                for event in columns.events(cells):
                    yield line, event
    except BeliefstreamError:
        if waiting:
            yield from ((waiting[0], event) for event in columns.events(waiting[1]))
        raise
    if waiting:
        yield (
            waiting[0],
            malformed(",".join(waiting[1]), "the last row holds totals, and is no case. Remove it"),
        )


def _member_column(names: Sequence[str], by: str | None, source: str) -> dict[str, int]:
    if by is not None and (found := Names(filter(None, names)).matching(by)):
        return {MEMBER: names.index(found[0])}
    if by not in (None, MEMBER):
        raise BeliefstreamError(
            f"{source}: --by names no column: {quoted(by)}. {suggestion(by, names)}"
        )
    return {}


class _Columns:
    def __init__(
        self,
        table: Table,
        sample: Sequence[Cells],
        vocabulary: Vocabulary | None,
        source: str,
        layout: Layout,
        wanted: Collection[str] | None,
    ) -> None:
        self._code_page = CodePage(vocabulary, source)
        header = self._code_page.header(table.header)
        names = [bare(cell) for cell in header]
        self._knows_nodes = vocabulary is not None
        self._decimal = table.decimal
        nodes = match_columns(header, vocabulary or dict.fromkeys(filter(None, names), ()), source)
        if not nodes:
            raise BeliefstreamError(
                f"{source}: none of the columns {listing(names)} matches a node. "
                f"Name them like {listing(vocabulary or ())}"
            )
        unobserved = dict.fromkeys(UNOBSERVED_MARKS if vocabulary else [""])
        self._nodes = list(nodes)
        # For each node, the item of the evidence that a cell stands for.
        self._findings: list[dict[str, tuple[str, str] | None]] = [
            unobserved
            | {
                cell: (node, state)
                for cell, state in spellings((vocabulary or {}).get(node, ())).items()
            }
            for node in nodes
        ]
        self._cells_of_nodes = itemgetter(
            *nodes.values(), 0
        )  # the spare one makes it a tuple for one node too
        taken = set(nodes.values()) if vocabulary else set()
        others = {
            position: name for position, name in enumerate(names) if name and position not in taken
        }
        roles = {role: position for position, name in others.items() if (role := role_of(name))}
        roles |= _member_column(names, layout.by, source)
        examples = [{role: cells[at] for role, at in roles.items()} for cells in sample]
        self._details = Details(
            source, Names(vocabulary or nodes), self._knows_nodes, examples, decimal=table.decimal
        )
        roles = {role: at for role, at in roles.items() if role not in self._details.unfit}
        self._roles = {role: at for role, at in roles.items() if wanted is None or role in wanted}
        first_states = {
            folded(cell)
            for at, known in zip(nodes.values(), self._findings, strict=True)
            if at == 0
            for cell in known
        }
        self.total_labels = {label for label in _TOTAL_LABELS if folded(label) not in first_states}
        self.fit_blocks = self._knows_nodes and self._roles.keys() <= {"id"}
        self._by_column = {
            at: (node, known)
            for (node, at), known in zip(nodes.items(), self._findings, strict=True)
        }
        self.width = len(names)
        self._last_named = max(position for position, cell in enumerate(header) if cell.strip())
        layout.columns = {node: (position + 1, names[position]) for node, position in nodes.items()}
        if vocabulary:
            layout.ignored = [
                name for position, name in others.items() if position not in roles.values()
            ]
            warn_of_ignored(layout.ignored, source)

    def events(self, cells: list[str]) -> Iterable[Payload]:
        if len(cells) != self.width and (
            len(cells) <= self._last_named or "".join(cells[self.width :]).strip()
        ):
            cause = (
                f"the row has {len(cells)} cells and the header {self.width}. "
                "Give each column a cell, and put cells that hold the separator or a decimal comma in quotes"
            )
            return [malformed(",".join(cells), cause)]
        try:
            values = self._cells_of_nodes(cells)
            try:  # known spellings need no loop in Python
                evidence: dict[str, Any] = dict(filter(None, map(getitem, self._findings, values)))
            except KeyError:
                evidence = dict(
                    filter(None, map(self._finding, self._nodes, self._findings, values))
                )
            if self._knows_nodes and not self._roles:
                return [{"evidence": evidence}]
            return self._details.events(
                evidence, {role: cells[at] for role, at in self._roles.items()}
            )
        except CaseError as error:
            return [Unreadable(as_bytes(",".join(cells)), error)]

    def blocks(self, rows: CodedRows) -> Iterator[TableRow | tuple[int, Block]]:
        """A row stays by itself if its reading depends on other rows: it may be the totals, or prove a code page."""
        is_odd = [
            not is_unicode(cell)
            or (at == self._roles.get("id") and len(cell) > LONGEST_LABEL)
            or (at == 0 and cell in self.total_labels)
            for at, cell in rows.cells
        ]
        items: list[Item] = [
            self._finding(*self._by_column[at], cell) if at in self._by_column and not odd else None
            for (at, cell), odd in zip(rows.cells, is_odd, strict=True)
        ]
        ids = None
        if "id" in self._roles:
            ids = [id_in(rows.cells[code][1]) for code in rows.codes[:, self._roles["id"]].tolist()]
        whole = Block(range(rows.line, rows.line + len(rows.codes)), items, rows.codes, ids=ids)
        stops = stretches(~rows_with(is_odd, rows.codes), self.width)
        at = 0
        while at < len(rows.codes):
            line = rows.line + at
            yield (line, whole.part(at, stops[at])) if at in stops else (line, rows.row(at))
            at = stops.get(at, at + 1)

    def _finding(
        self, node: str, known: dict[str, tuple[str, str] | None], cell: str
    ) -> tuple[str, str] | None:
        if cell in known:
            return known[cell]
        if cell.strip() in known:
            return known[cell.strip()]
        if not is_unicode(cell):
            return node, self._code_page.value(node, cell)
        if (
            self._decimal
            and ("," in cell or "." in cell)
            and (number := number_with(self._decimal, cell)) is not None
        ):
            return node, str(number)
        return node, cell
