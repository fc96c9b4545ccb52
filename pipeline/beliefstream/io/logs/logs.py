"""Chooses the reader or writer of a case log. Logs are streamed, never held in memory."""

import re
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.decoding import decode
from beliefstream.common.errors import BeliefstreamError, CaseError, quoted
from beliefstream.common.files import FilePath, Source, extension, open_source, reading, replacing
from beliefstream.io.logs.arff import read_arff
from beliefstream.io.logs.binary_tables import read_parquet, read_parquet_records, read_xlsx
from beliefstream.io.logs.cas import read_cas
from beliefstream.io.logs.delimited import read_delimited, write_delimited
from beliefstream.io.logs.json_tables import size_limit
from beliefstream.io.logs.jsonl import (
    content_of_json,
    read_json_values,
    read_jsonl,
    write_jsonl,
)
from beliefstream.io.logs.lines import bounded_lines
from beliefstream.io.logs.log_entry import (
    Layout,
    LogEntry,
    LogOptions,
    Table,
    Vocabulary,
    in_lists,
)
from beliefstream.io.logs.tables import read_table

if TYPE_CHECKING:
    from beliefstream.io.logs.mapped import Record

_JSON_LINES = (".jsonl", ".ndjson", ".json")
# Far more than are in a batch, which is how far reading runs ahead of the reports.
_MOVED_ENTRIES_KEPT = 20_000
_BATCH_SIZE = 2000

_JSON_ARRAY = re.compile(r"\s*\[\s*[{\[\]]")
_SPREAD_OBJECT = re.compile(r"\s*\{[ \t]*[\r\n]\s*\"")
_ARFF = re.compile(
    r"(?:\s*+%[^\r\n]*+)*+\s*+@relation\b|(?:\s*+%[^\r\n]*+){5,}+\s*\Z", re.IGNORECASE
)
_CAS = re.compile(r"~->\[CASE-1\]->~")


class CaseLog:
    """An open log of cases. Read it once: as `batches`, as `entries` or as `records`.

    A case's position is its line, except that positions always rise, as a processor needs.
    """

    def __init__(
        self, path: FilePath, source: Source, vocabulary: Vocabulary | None, options: LogOptions
    ) -> None:
        self.source = source
        self.layout = Layout(by=options.by)
        self._path = str(path)
        self._vocabulary = vocabulary
        self._options = options
        self._last_position = 0
        # The lines of the recent cases whose positions differ from them.
        self._lines: OrderedDict[int, int] = OrderedDict()

    def batches(self, most: int = _BATCH_SIZE) -> Iterator[CaseBatch]:
        """The log's cases, at most `most` at a time. If reading fails, those before come first."""
        with reading(self._path):
            try:
                for batch in self._read(most):
                    yield replace(batch, position=self._positions(batch.position))
            except BeliefstreamError:
                # An early end is the true cause of what a reader then misses.
                self.source.require_whole()
                raise
            self.source.require_whole()

    def entries(self, most: int = _BATCH_SIZE) -> Iterator[LogEntry]:
        """Each case's position and its event, for sending. It reads up to `most` cases ahead."""
        for batch in self.batches(most):
            yield from zip(batch.position, batch.payloads(), strict=True)

    def share_read(self) -> float | None:
        """How much of the log has been read, from 0 to 1, or None for a pipe."""
        return self.source.raw.tell() / self.source.size if self.source.size else None

    def line_of(self, position: int) -> int:
        """The line of a recent entry.

        It differs from its number once a line has held several cases.
        """
        return self._lines.get(position, position)

    def lines_of(self, positions: list[int]) -> list[int]:
        return list(map(self._lines.get, positions, positions)) if self._lines else positions

    def place(self, position: int, reason: CaseError | str = "") -> str:
        """Where a recent entry stands, with the column or path if the reason for its rejection
        starts with a node.
        """
        place = f"{self.layout.unit} {self.line_of(position)}"
        if self._options.mapper and (path := self._options.mapper.path_behind(str(reason))):
            return f"{place}, path {quoted(path)}"
        for node, (number, name) in self.layout.columns.items():
            if str(reason).startswith(f"node {quoted(node)}"):
                return f"{place}, column {number} ({quoted(name)})"
        return place

    def _positions(self, lines: Iterable[int]) -> list[int]:
        positions = []
        position = self._last_position
        for line in lines:
            if line > position:
                position = line
            else:
                position += 1
                self._lines[position] = line
            positions.append(position)
        self._last_position = position
        while len(self._lines) > _MOVED_ENTRIES_KEPT:
            self._lines.popitem(last=False)
        return positions

    def records(self) -> Iterator["Record"]:
        """The log's records as a mapping sees them."""
        from beliefstream.io.logs.mapped import records_of_table

        with reading(self._path):
            if self._is_parquet():
                self.layout.unit = "row"
                yield from read_parquet_records(self.source, self._path)
            else:
                content = self._content(None)
                yield from records_of_table(content) if isinstance(content, Table) else content

    def _read(self, most: int) -> Iterator[CaseBatch]:
        """Batches whose positions are lines."""
        content = self._table_or_events()
        if isinstance(content, Table):
            roles = self._options.roles
            for rows in read_table(content, self._vocabulary, self._path, self.layout, roles, most):
                yield from rows.repeated(most)
        else:
            for entries in in_lists(content, most, size_of=lambda entry: len(entry[1])):
                lines, payloads = zip(*entries, strict=True)
                yield decode(payloads, lines)

    def _table_or_events(self) -> Table | Iterator[LogEntry]:
        mapper = self._options.mapper
        if mapper:
            from beliefstream.io.logs.mapped import mapped_entries

            if self._vocabulary:
                mapper.require_nodes(self._vocabulary)
            return mapped_entries(self.records(), mapper, self.layout)
        content = self._content(self._vocabulary)
        if isinstance(content, Table):
            return content
        return content_of_json(content, self._vocabulary, self._path, self.layout, self._options)

    def _is_parquet(self) -> bool:
        return extension(self._path) == ".parquet" or self.source.start.startswith("PAR1\x15")

    def _content(self, vocabulary: Vocabulary | None) -> Table | Iterator[tuple[int, bytes]]:
        """A table, or JSON values with their numbers."""
        source = self.source
        layout = self.layout
        path = self._path
        options = self._options
        kind = extension(path)
        start = source.start.lstrip("\ufeff")
        lines = bounded_lines(source)
        if start.startswith("PK\x03\x04"):
            layout.unit, table = "row", read_xlsx(source, vocabulary, path, options)
        elif self._is_parquet():
            layout.unit, table = "row", read_parquet(source, path)
        elif kind in (".xls", ".xlsx", ".ods") and "\x00" in start:
            raise BeliefstreamError(
                f"{path}: this workbook is old, locked or damaged. Save it as plain .xlsx or CSV"
            )
        elif (
            _JSON_ARRAY.match(start)
            or _SPREAD_OBJECT.match(start)
            or (kind == ".json" and start[:1] == "[")
        ):
            layout.unit = "case"
            return read_json_values(source.text, path, size_limit(start))
        elif kind in _JSON_LINES or start.lstrip().startswith("{"):
            return read_jsonl(bounded_lines(source, size_limit(start)))
        elif kind == ".arff" or _ARFF.match(start):
            table = read_arff(lines, vocabulary, path, layout)
        elif kind == ".cas" or _CAS.search(start):
            table = read_cas(lines, vocabulary, path, options)
        else:
            table = read_delimited(lines, vocabulary, path, options, source.size is not None)
        return table._replace(decimal=options.decimal or table.decimal)


@contextmanager
def open_log(
    path: FilePath, vocabulary: Vocabulary | None, options: LogOptions | None = None
) -> Iterator[CaseLog]:
    options = options or LogOptions()
    with open_source(path, options.encoding) as source:
        yield CaseLog(path, source, vocabulary, options)


def write_log(cases: Iterable[Mapping[str, str]], columns: Vocabulary, path: FilePath) -> None:
    """Write JSON Lines or, unless the name asks for that, a table."""
    with replacing(path) as file:
        if extension(path) in _JSON_LINES:
            write_jsonl(cases, file)
        else:
            write_delimited(cases, columns, file, "\t" if extension(path) == ".tsv" else ",")
