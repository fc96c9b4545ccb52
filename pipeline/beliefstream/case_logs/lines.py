"""The lines of a log, each cut a little past a limit, so that memory stays bounded."""

import io
from collections.abc import Iterator
from itertools import chain

from beliefstream.files import Source
from beliefstream.options import MAX_EVENT_BYTES

_CHUNK = 2**16


def bounded_lines(source: Source, limit: int = MAX_EVENT_BYTES) -> Iterator[str]:
    """A line that damage cut short is left out."""
    # A pipe's lines must not wait for later ones, and a strict decoder would lose the chunk in which it fails.
    if source.size is None or source.text.errors == "strict":
        return _one_by_one(source, limit)
    return chain.from_iterable(_in_chunks(source, limit))


def _one_by_one(source: Source, limit: int) -> Iterator[str]:
    readline, damage = source.text.readline, source.damage
    try:
        while line := readline(limit + 2):
            if damage and len(line) <= limit and not line.endswith(("\n", "\r")):
                return
            yield line
            while len(line) > limit and not line.endswith(("\n", "\r")):
                line = readline(limit + 2)
    except UnicodeError as error:
        damage.append(error)


def _in_chunks(source: Source, limit: int) -> Iterator[list[str]]:
    """A chunk's last line may go on in the next. No other can be too long."""
    last = ""
    while chunk := source.text.read(min(max(_CHUNK, len(last)), limit)):
        *lines, last = _split(last + chunk)
        last = last[: limit + 2] + last[limit + 2 :][-2:]
        if lines:
            lines[0] = lines[0][: limit + 2]
            yield lines
    if last and (not source.damage or len(last) > limit or last.endswith(("\n", "\r"))):
        yield [last[: limit + 2]]


def _split(text: str) -> list[str]:
    lines = text.splitlines(keepends=True)  # quicker, but it knows more line ends than a file does
    return lines if len(lines) == text.count("\n", 0, -1) + 1 else io.StringIO(text, newline="").readlines()
