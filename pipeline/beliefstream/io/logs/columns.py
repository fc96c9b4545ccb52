"""Matches a table's columns with the nodes, and with the fields of an event."""

import warnings
from collections.abc import Collection, Sequence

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
from beliefstream.io.logs.details import Details, role_of
from beliefstream.io.logs.header import Cells
from beliefstream.io.logs.log_entry import MEMBER, Layout, Table, TableRow, Vocabulary
from beliefstream.network.spelling import UNOBSERVED_MARKS, Names, bare, folded, number_with

_TOTAL_LABELS = ("Total", "TOTAL", "Total:", "Totals", "Grand Total", "Sum", "SUM")


def match_columns(header: Sequence[str], vocabulary: Vocabulary, source: str) -> dict[str, int]:
    """The position of each node's column.

    Where two columns could be one node's, an exact name decides.
    """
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


def _member_column(names: Sequence[str], by: str | None, source: str) -> dict[str, int]:
    found = [] if by is None else Names(filter(None, names)).matching(by)
    if found:
        return {MEMBER: names.index(found[0])}
    if by not in (None, MEMBER):
        raise BeliefstreamError(
            f"{source}: --by names no column: {quoted(by)}. {suggestion(by, names)}"
        )
    return {}


class Columns:
    """What each column of a table is, as its header and its `top` rows show.

    A column holds a node's findings, or has a role, such as the case's id, or is ignored. What is
    found is noted in `layout`. `wanted` limits the roles that are read.
    """

    def __init__(
        self,
        table: Table,
        top: Sequence[TableRow],
        vocabulary: Vocabulary | None,
        source: str,
        layout: Layout,
        wanted: Collection[str] | None,
    ) -> None:
        self._code_page = CodePage(vocabulary, source)
        self._decimal = table.decimal
        header = self._code_page.header(table.header)
        names = [bare(cell) for cell in header]
        self.width = len(names)
        #: Without a vocabulary, every named column is passed on as if it were a node's.
        self.knows_nodes = vocabulary is not None
        #: The place of each node's column.
        self.nodes = match_columns(
            header, vocabulary or dict.fromkeys(filter(None, names), ()), source
        )
        if not self.nodes:
            raise BeliefstreamError(
                f"{source}: none of the columns {listing(names)} matches a node. "
                f"Name them like {listing(vocabulary or ())}"
            )
        self._last_named = max(place for place, cell in enumerate(header) if cell.strip())

        # For each node, the state that a cell stands for, or None for a blank.
        blanks: dict[str, str | None] = dict.fromkeys(UNOBSERVED_MARKS if vocabulary else [""])
        self._states = {
            node: blanks | spellings((vocabulary or {}).get(node, ())) for node in self.nodes
        }
        first_states = {
            folded(cell)
            for node, place in self.nodes.items()
            if place == 0
            for cell in self._states[node]
        }
        #: The first cells by which a row of totals is known.
        self.total_labels = {label for label in _TOTAL_LABELS if folded(label) not in first_states}

        taken = set(self.nodes.values()) if vocabulary else set()
        others = {place: name for place, name in enumerate(names) if name and place not in taken}
        roles = {role: place for place, name in others.items() if (role := role_of(name))}
        roles |= _member_column(names, layout.by, source)
        if roles.get(MEMBER) in taken:
            message = (
                f"{source}: the column {quoted(names[roles[MEMBER]])} names the members and is a "
                "node too, so they will all differ in that node. Take it out of the network"
            )
            warnings.warn(message, BeliefstreamWarning, stacklevel=2)
        examples = [
            {role: cells[place] for role, place in roles.items()}
            for _, cells in top
            if isinstance(cells, list) and len(cells) >= self.width
        ]
        self.details = Details(
            source,
            Names(vocabulary or self.nodes),
            self.knows_nodes,
            examples,
            decimal=table.decimal,
        )
        roles = {role: place for role, place in roles.items() if role not in self.details.unfit}
        #: The place of each column that describes the case, by its role.
        self.roles = {
            role: place for role, place in roles.items() if wanted is None or role in wanted
        }

        layout.columns = {node: (place + 1, names[place]) for node, place in self.nodes.items()}
        if vocabulary:
            layout.ignored = [name for place, name in others.items() if place not in roles.values()]
            warn_of_ignored(layout.ignored, source)

    def require_fit(self, cells: Cells) -> None:
        """A row may be shorter or longer than the header only by cells that could say nothing."""
        if len(cells) <= self._last_named or "".join(cells[self.width :]).strip():
            raise CaseError(
                f"the row has {len(cells)} cells and the header {self.width}. Give each column a "
                "cell, and put cells that hold the separator or a decimal comma in quotes",
                "malformed",
            )

    def finding_in(self, node: str, cell: str) -> str | None:
        """The finding that a cell of a node's column holds, or None for a blank."""
        states = self._states[node]
        if cell in states:
            return states[cell]
        if cell.strip() in states:
            return states[cell.strip()]
        if not is_unicode(cell):
            return self._code_page.value(node, cell)
        if self._decimal and ("," in cell or "." in cell):
            number = number_with(self._decimal, cell)
            if number is not None:
                return str(number)
        return cell
