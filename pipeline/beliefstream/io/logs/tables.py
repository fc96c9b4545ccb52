"""Reads a table's rows as cases, in batches.

Values go on much as they were written. Only the model knows all that they can mean, and `send` may
not know the model, so `network.findings` reads them there.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain
from operator import getitem, itemgetter
from typing import Any, NamedTuple

import numpy as np

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.decoding import with_fields
from beliefstream.cases.findings_column import BLANK, FindingsColumn
from beliefstream.cases.payloads import RowFields, Unreadable
from beliefstream.common.errors import BeliefstreamError, CaseError
from beliefstream.common.files import is_unicode
from beliefstream.io.logs.coded_columns import cells_in, rows_in, rows_per_chunk
from beliefstream.io.logs.columns import Columns
from beliefstream.io.logs.details import numbered_copy
from beliefstream.io.logs.header import TOP_ROWS, Cells
from beliefstream.io.logs.log_entry import (
    Chunk,
    Layout,
    Table,
    TableRow,
    Vocabulary,
    as_bytes,
    in_lists,
    look_ahead,
    malformed,
)
from beliefstream.network.findings import TABLE_ROW_KEY

_NO_FIELDS = RowFields()


class CaseRows(NamedTuple):
    """Some rows of a table, each with how many cases its `NumCases` makes of it."""

    lines: Sequence[int]
    findings: FindingsColumn
    fields: Sequence[RowFields | Unreadable]
    repeats: Sequence[int]

    def once(self) -> CaseBatch:
        """A case for each row. Its position is its line."""
        events: Sequence[Any] = self.fields
        errors: list[CaseError | None] = [None] * len(events)
        if Unreadable in set(map(type, events)):
            errors = [row.error if isinstance(row, Unreadable) else None for row in events]
            events = [_NO_FIELDS if isinstance(row, Unreadable) else row for row in events]
        return with_fields(
            self.findings, events, position=self.lines, raw=self.fields, error=errors
        )

    def repeated(self, most: int) -> Iterator[CaseBatch]:
        """Each row as often as it is to be learned, in batches of at most `most` cases."""
        if self.repeats.count(1) == len(self.repeats):
            yield from self.once().split(most)
            return
        copies = ((row, copy) for row, count in enumerate(self.repeats) for copy in range(count))
        for some in in_lists(copies, most):
            rows = [row for row, _ in some]
            yield CaseRows(
                lines=[self.lines[row] for row in rows],
                findings=self.findings.take(rows),
                fields=[self._copy(row, copy) for row, copy in some],
                repeats=[1] * len(rows),
            ).once()

    def _copy(self, row: int, copy: int) -> RowFields | Unreadable:
        fields = self.fields[row]
        return fields if isinstance(fields, Unreadable) else numbered_copy(fields, copy)


def read_table(
    table: Table,
    vocabulary: Vocabulary | None,
    source: str,
    layout: Layout,
    roles: Collection[str] | None,
    most: int,
) -> Iterator[CaseRows]:
    """The header is matched at once, and the rows are read as they are asked for.

    `roles` limits the columns about a case that are read. A table that comes row by row is handed
    on at least every `most` rows.
    """
    first, chunks = look_ahead(table.chunks or iter(()), TOP_ROWS, lambda chunk: len(chunk.lines))
    top = [row for chunk in first for row in rows_in(chunk, stop=TOP_ROWS)][:TOP_ROWS]
    rows = table.rows
    if len(top) < TOP_ROWS:
        more, rows = look_ahead(rows, TOP_ROWS - len(top))
        top += more
    reader = _Reader(Columns(table, top, vocabulary, source, layout, roles), most)
    return reader.read(chunks, rows)


def _as_code(number: int) -> bytes:
    """Codes are kept as bytes, since joining those is the quickest way to fill an array."""
    return number.to_bytes(8, "little", signed=True)


def _codes_in(text: bytes) -> np.ndarray:
    return np.frombuffer(text, dtype="<i8")


class _CellCodes(dict[str, bytes]):
    """For one node's column, the code of each cell. A cell is read when it is first met."""

    def __init__(self, node: str, add: Callable[[str, str], bytes]) -> None:
        self._node = node
        self._add = add

    def __missing__(self, cell: str) -> bytes:
        self[cell] = self._add(self._node, cell)
        return self[cell]


#: A row's line, the codes of its findings, its other fields, and its repeats.
_CodedRow = tuple[int, bytes, RowFields | Unreadable, int]


class _Reader:
    """Builds the dictionary of findings for one batch at a time."""

    def __init__(self, columns: Columns, most: int) -> None:
        self._columns = columns
        self._most = min(most, rows_per_chunk(columns.width))
        # The spare cell makes the result a tuple even where there is one node.
        self._node_cells = itemgetter(*columns.nodes.values(), 0)
        self._cell_codes = [_CellCodes(node, self._add_finding) for node in columns.nodes]
        # A sender that does not know the nodes ends each case with the dictionary's first entry.
        self._last_code = b"" if columns.knows_nodes else _as_code(0)
        self._codes_per_row = len(columns.nodes) + bool(self._last_code)
        self._names: list[str] = [TABLE_ROW_KEY]
        self._values: list[Any] = [True]

    def read(self, chunks: Iterator[Chunk], rows: Iterator[TableRow]) -> Iterator[CaseRows]:
        """The chunks, and then the rows. From an odd chunk on, all is read as rows."""
        for chunk in chunks:
            if self._is_odd(chunk):
                rows = chain(chain.from_iterable(map(rows_in, chain([chunk], chunks))), rows)
                break
            yield self._read_chunk(chunk)
        for coded in in_lists(map(self._coded, self._without_totals(rows)), self._most):
            lines, codes, fields, repeats = zip(*coded, strict=True)
            cells = _codes_in(b"".join(codes)).reshape(len(lines), -1)
            yield CaseRows(lines, self._finish_findings(cells), fields, repeats)

    def _is_odd(self, chunk: Chunk) -> bool:
        """Whether a row's meaning may depend on others: it may be totals, or prove a code page."""
        if not self._columns.total_labels.isdisjoint(chunk.columns[0].cells):
            return True
        cells = (cell for at in self._columns.nodes.values() for cell in chunk.columns[at].cells)
        return not all(map(is_unicode, cells))

    def _read_chunk(self, chunk: Chunk) -> CaseRows:
        count = len(chunk.lines)
        cells = np.zeros((self._codes_per_row, count), dtype=np.int64)
        places = zip(self._columns.nodes.values(), self._cell_codes, strict=True)
        for number, (place, cell_codes) in enumerate(places):
            column = chunk.columns[place]
            codes = _codes_in(b"".join(map(cell_codes.__getitem__, column.cells)))
            cells[number] = codes.take(column.indices)

        fields: list[RowFields | Unreadable] = [_NO_FIELDS] * count
        repeats = [1] * count
        roles = self._columns.roles
        details = zip(*(cells_in(chunk.columns[place]) for place in roles.values()), strict=True)
        for row, own in enumerate(details):
            try:
                fields[row], repeats[row] = self._columns.details.read(dict(zip(roles, own)))  # noqa: B905
            except CaseError as error:
                text = ",".join(column.cells[column.indices[row]] for column in chunk.columns)
                fields[row] = Unreadable(as_bytes(text), error)
        return CaseRows(chunk.lines, self._finish_findings(cells.T), fields, repeats)

    def _without_totals(self, rows: Iterable[TableRow]) -> Iterator[TableRow]:
        """Only the last row can be the totals, so a row that looks like them waits for the next."""
        labels = self._columns.total_labels
        waiting: tuple[int, Cells] | None = None
        try:
            for row in rows:
                if waiting:
                    earlier, waiting = waiting, None
                    yield earlier
                line, cells = row
                if isinstance(cells, list) and cells[0] in labels and "" in cells:
                    waiting = line, cells
                else:
                    yield row
        except BeliefstreamError:
            if waiting:
                yield waiting
            raise
        if waiting:
            cause = "the last row holds totals, and is no case. Remove it"
            yield waiting[0], malformed(",".join(waiting[1]), cause)

    def _coded(self, row: TableRow) -> _CodedRow:
        line, cells = row
        if isinstance(cells, Unreadable):
            return line, _as_code(BLANK) * self._codes_per_row, cells, 1
        columns = self._columns
        try:
            if len(cells) != columns.width:
                columns.require_fit(cells)
            codes = b"".join(map(getitem, self._cell_codes, self._node_cells(cells)))
            if not columns.roles:
                return line, codes + self._last_code, _NO_FIELDS, 1
            details = {role: cells[place] for role, place in columns.roles.items()}
            fields, repeats = columns.details.read(details)
        except CaseError as error:
            return self._coded((line, Unreadable(as_bytes(",".join(cells)), error)))
        return line, codes + self._last_code, fields, repeats

    def _add_finding(self, node: str, cell: str) -> bytes:
        value = self._columns.finding_in(node, cell)
        if value is None:
            return _as_code(BLANK)
        self._names.append(node)
        self._values.append(value)
        return _as_code(len(self._names) - 1)

    def _finish_findings(self, cells: np.ndarray) -> FindingsColumn:
        """Hand the dictionary over, and begin a new one, so that memory stays bounded."""
        findings = FindingsColumn.of_table(self._names, self._values, cells)
        del self._names[1:]
        del self._values[1:]
        for cell_codes in self._cell_codes:
            cell_codes.clear()
        return findings
