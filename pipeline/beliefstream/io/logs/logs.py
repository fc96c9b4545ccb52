"""Chooses the reader or writer of a case log. Logs are streamed, never held in memory."""

import re
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

from beliefstream.cases.blocks import Block
from beliefstream.common.errors import BeliefstreamError, CaseError, quoted
from beliefstream.common.files import FilePath, Source, extension, open_source, reading, replacing
from beliefstream.io.logs.arff import read_arff
from beliefstream.io.logs.binary_tables import read_parquet, read_parquet_records, read_xlsx
from beliefstream.io.logs.cas import read_cas
from beliefstream.io.logs.columns import entries_of_table
from beliefstream.io.logs.delimited import read_delimited, write_delimited
from beliefstream.io.logs.json_tables import size_limit
from beliefstream.io.logs.jsonl import (
    entries_of_json,
    read_json_values,
    read_jsonl,
    with_members,
    write_jsonl,
)
from beliefstream.io.logs.lines import bounded_lines, bounded_texts
from beliefstream.io.logs.log_entry import MEMBER, Layout, LogEntry, LogOptions, Table, Vocabulary
from beliefstream.io.logs.read_ahead import Lines

if TYPE_CHECKING:
    from beliefstream.io.logs.mapped import Record

_JSON_LINES = (".jsonl", ".ndjson", ".json")
# Far more than are in a batch, which is how far reading runs ahead of the reports.
_MOVED_ENTRIES_KEPT = 20_000

_JSON_ARRAY = re.compile(r"\s*\[\s*[{\[\]]")
_SPREAD_OBJECT = re.compile(r"\s*\{[ \t]*[\r\n]\s*\"")
_ARFF = re.compile(
    r"(?:\s*+%[^\r\n]*+)*+\s*+@relation\b|(?:\s*+%[^\r\n]*+){5,}+\s*\Z", re.IGNORECASE
)
_CAS = re.compile(r"~->\[CASE-1\]->~")


class CaseLog:
    """`entries` are numbered by their lines, except that the numbers always rise, as a processor needs."""

    def __init__(
        self, path: FilePath, source: Source, vocabulary: Vocabulary | None, options: LogOptions
    ) -> None:
        self.source = source
        self._path = str(path)
        self._options = options
        self.layout = Layout(by=options.by)
        self._lines: OrderedDict[int, int] = OrderedDict()
        self.entries = self._entries(vocabulary)

    def share_read(self) -> float | None:
        """How much of the log has been read, from 0 to 1, or None for a pipe."""
        return self.source.raw.tell() / self.source.size if self.source.size else None

    def line_of(self, position: int) -> int:
        """The line of a recent entry. It differs from its number once a line has held several cases."""
        return self._lines.get(position, position)

    def lines_of(self, positions: list[int]) -> list[int]:
        return list(map(self._lines.get, positions, positions)) if self._lines else positions

    def place(self, position: int, reason: CaseError | str = "") -> str:
        """Where a recent entry stands, with the column or path if the reason for its rejection starts with a node."""
        place = f"{self.layout.unit} {self.line_of(position)}"
        if self._options.mapper and (path := self._options.mapper.path_behind(str(reason))):
            return f"{place}, path {quoted(path)}"
        for node, (number, name) in self.layout.columns.items():
            if str(reason).startswith(f"node {quoted(node)}"):
                return f"{place}, column {number} ({quoted(name)})"
        return place

    def _entries(self, vocabulary: Vocabulary | None) -> Iterator[LogEntry]:
        position = 0
        with reading(self._path):
            try:
                for line, payload in self._read(vocabulary):
                    position = line if line > position else position + 1
                    if position != line:
                        self._lines[position] = line
                        if len(self._lines) > _MOVED_ENTRIES_KEPT:
                            self._lines.popitem(last=False)
                    yield position, payload
                    if type(payload) is Block:
                        position += len(payload) - 1
            except BeliefstreamError:
                self.source.require_whole()  # an early end is the true cause of what a reader then misses
                raise
            self.source.require_whole()

    def records(self) -> Iterator["Record"]:
        """In place of `entries`: the log's records as a mapping sees them."""
        from beliefstream.io.logs.mapped import records_of_table

        with reading(self._path):
            if self._is_parquet():
                self.layout.unit = "row"
                yield from read_parquet_records(self.source, self._path)
            else:
                content = self._content(None)
                if isinstance(content, Lines):
                    content = read_jsonl(content)
                yield from records_of_table(content) if isinstance(content, Table) else content

    def _read(self, vocabulary: Vocabulary | None) -> Iterator[LogEntry]:
        mapper = self._options.mapper
        if mapper:
            from beliefstream.io.logs.mapped import mapped_entries

            if vocabulary:
                mapper.require_nodes(vocabulary)
            return mapped_entries(self.records(), mapper, self.layout)
        content = self._content(vocabulary)
        if isinstance(content, Table):
            return entries_of_table(
                content, vocabulary, self._path, self.layout, self._options.roles
            )
        entries = entries_of_json(content, vocabulary, self._path, self.layout, self._options)
        by = self._options.by
        return with_members(entries, by) if by and by != MEMBER else entries

    def _is_parquet(self) -> bool:
        return extension(self._path) == ".parquet" or self.source.start.startswith("PAR1\x15")

    def _content(
        self, vocabulary: Vocabulary | None
    ) -> Table | Lines | Iterator[tuple[int, bytes]]:
        """A table, or JSON as lines or as values."""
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
            return Lines(bounded_texts(source, size_limit(start)))
        elif kind == ".arff" or _ARFF.match(start):
            table = read_arff(lines, vocabulary, path, layout)
        elif kind == ".cas" or _CAS.search(start):
            table = read_cas(lines, vocabulary, path, options)
        else:
            table = read_delimited(bounded_texts(source), vocabulary, path, options)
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
