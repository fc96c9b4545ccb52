"""The syntax of a Kafka client's file: Java's properties, or librdkafka's plainer lines. No message repeats a value."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.files import read_text

# All that Java and librdkafka let a file set. Any other word with no dot may be a stray password, and is not echoed.
_KEYS_WITHOUT_A_DOT = ("acks", "debug", "enabled_events", "log_level", "partitioner", "retries")
_KEY = "|".join((r"[a-z][\w-]*(?:\.[\w-]+)+", *_KEYS_WITHOUT_A_DOT))
_ENTRY = re.compile(rf"({_KEY})(?:\s*[=:]\s*|\s+)(.*)", re.DOTALL)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "f": "\f"}


class Setting(NamedTuple):
    """`place` is where it stands, for messages."""

    place: str
    key: str
    value: str


def read_properties(path: Path) -> Iterator[Setting]:
    """The values are as written, with their escapes."""
    lines = enumerate(map(str.strip, read_text(path, 2**20).splitlines()), start=1)
    for number, line in lines:
        if not line or line.startswith(("#", "!")):
            continue
        while _goes_on(line):
            line = line[:-1] + next(lines, (0, ""))[1]
        place = f"{path}: line {number}"
        match = _ENTRY.fullmatch(line)
        if not match:
            raise BeliefstreamError(
                f"{place}: unknown key. Write it as key=value, like sasl.username=learner"
            )
        yield Setting(place, match[1], match[2])


def unescaped(text: str) -> str:
    """As Java reads backslashes."""
    return _ESCAPE.sub(
        lambda it: chr(int(it[1][1:], 16)) if len(it[1]) > 1 else _ESCAPED.get(it[1], it[1]), text
    )


def _goes_on(line: str) -> bool:
    """librdkafka has no long lines, and a password of its may end in a backslash."""
    return (len(line) - len(line.rstrip("\\"))) % 2 == 1 and not line.startswith(
        ("sasl.password", "ssl.key.password")
    )
