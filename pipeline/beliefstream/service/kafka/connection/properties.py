"""The syntax of a Kafka client's file: Java's properties, or librdkafka's plainer lines.

No message repeats a value.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from beliefstream.common.errors import BeliefstreamError
from beliefstream.common.files import read_text

# The only keys without a dot that Java and librdkafka know. Any other such word may be a stray
# password, and is not echoed.
_KEYS_WITHOUT_A_DOT = ("acks", "debug", "enabled_events", "log_level", "partitioner", "retries")
_KEY = "|".join((r"[a-z][\w-]*(?:\.[\w-]+)+", *_KEYS_WITHOUT_A_DOT))
_ENTRY = re.compile(rf"({_KEY})(?:\s*[=:]\s*|\s+)(.*)", re.DOTALL)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "f": "\f"}


class Setting(NamedTuple):
    """A key and its value. `place` names the line or the variable that set it, for messages."""

    place: str
    key: str
    value: str


def read_properties(path: Path) -> Iterator[Setting]:
    """Yield a file's settings. The values are as written, with their escapes."""
    lines = enumerate(map(str.strip, read_text(path, 2**20).splitlines()), start=1)
    for number, line in lines:
        if not line or line.startswith(("#", "!")):
            continue
        while _is_continued(line):
            _, next_line = next(lines, (0, ""))
            line = line[:-1] + next_line
        place = f"{path}: line {number}"
        match = _ENTRY.fullmatch(line)
        if not match:
            raise BeliefstreamError(
                f"{place}: unknown key. Write it as key=value, like sasl.username=learner"
            )
        yield Setting(place, match[1], match[2])


def unescaped(text: str) -> str:
    """Resolve backslashes as Java does."""
    return _ESCAPE.sub(_escaped_character, text)


def _escaped_character(match: re.Match[str]) -> str:
    escape = match[1]
    if len(escape) > 1:  # `u` and four hexadecimal digits
        return chr(int(escape[1:], 16))
    return _ESCAPED.get(escape, escape)


def _is_continued(line: str) -> bool:
    """Whether a line ends in an unescaped backslash, which in Java continues it on the next."""
    # librdkafka has no such lines, and a password in its files may end in a backslash.
    if line.startswith(("sasl.password", "ssl.key.password")):
        return False
    backslashes = len(line) - len(line.rstrip("\\"))
    return backslashes % 2 == 1
