"""Case logs as JSON Lines: one event on each line."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TextIO

import orjson

from beliefstream.formats.log_entry import LogEntry, as_bytes


def read_jsonl(lines: Iterable[str]) -> Iterator[LogEntry]:
    for number, line in enumerate(lines, start=1):
        if not line.isspace():
            yield number, as_bytes(line.rstrip("\r\n"))


def write_jsonl(cases: Iterable[Mapping[str, str]], file: TextIO) -> None:
    for evidence in cases:
        file.write(orjson.dumps({"evidence": evidence}).decode() + "\n")
