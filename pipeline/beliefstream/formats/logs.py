"""Chooses the reader or writer of a case log. Logs are streamed, never held in memory."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, islice
from typing import NamedTuple

from beliefstream.errors import BeliefstreamError
from beliefstream.formats.delimited import read_delimited, write_delimited
from beliefstream.formats.files import FilePath, Source, extension, open_source, reading, replacing
from beliefstream.formats.jsonl import read_jsonl, write_jsonl
from beliefstream.formats.log_entry import LogEntry, Vocabulary, bounded_lines

_JSON_LINES = (".jsonl", ".ndjson", ".json")


class CaseLog(NamedTuple):
    entries: Iterator[LogEntry]
    source: Source

    def share_read(self) -> float | None:
        """How much of the log has been read, from 0 to 1, or None for a pipe."""
        return self.source.raw.tell() / self.source.size if self.source.size else None


@contextmanager
def open_log(path: FilePath, vocabulary: Vocabulary | None) -> Iterator[CaseLog]:
    with open_source(path) as source:
        yield CaseLog(_entries(path, source, vocabulary), source)


def _entries(path: FilePath, source: Source, vocabulary: Vocabulary | None) -> Iterator[LogEntry]:
    with reading(path):
        lines = bounded_lines(source.text)
        top = list(islice(lines, 5))
        start = "".join(top).lstrip()[:1]
        if extension(path) == ".json" and (start == "[" or top[:1] in (["{\n"], ["{\r\n"])):
            raise BeliefstreamError(
                f"{path}: this is one JSON value over several lines or an array. Put one event on each line"
            )
        if extension(path) in _JSON_LINES or start == "{":
            yield from read_jsonl(chain(top, lines))
        else:
            yield from read_delimited(chain(top, lines), vocabulary, str(path))


def write_log(cases: Iterable[Mapping[str, str]], columns: Vocabulary, path: FilePath) -> None:
    """Write JSON Lines or, unless the name asks for that, a table."""
    with replacing(path) as file:
        if extension(path) in _JSON_LINES:
            write_jsonl(cases, file)
        else:
            write_delimited(cases, columns, file, "\t" if extension(path) == ".tsv" else ",")
