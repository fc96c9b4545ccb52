"""The lines of a log, each cut a little past a limit, so that memory stays bounded."""

import io
from collections.abc import Iterator
from itertools import chain

from beliefstream.common.files import Source
from beliefstream.common.options import MAX_EVENT_BYTES

_CHUNK = 2**16


def bounded_lines(source: Source, limit: int = MAX_EVENT_BYTES) -> Iterator[str]:
    return chain.from_iterable(map(split, _bounded_texts(source, limit)))


def _bounded_texts(source: Source, limit: int = MAX_EVENT_BYTES) -> Iterator[str]:
    """Each has one line or more, and only its last may lack an end.

    A line that damage cut short is left out.
    """
    # A pipe's lines must not wait for later ones, and a strict decoder would lose the chunk in
    # which it fails.
    if source.size is None or source.text.errors == "strict":
        return _one_by_one(source, limit)
    return _in_chunks(source, limit)


def split(text: str) -> list[str]:
    lines = text.splitlines(keepends=True)  # quicker, but it knows more line ends than a file does
    return (
        lines
        if len(lines) == text.count("\n", 0, -1) + 1
        else io.StringIO(text, newline="").readlines()
    )


def _one_by_one(source: Source, limit: int) -> Iterator[str]:
    readline = source.text.readline
    damage = source.damage
    try:
        while line := readline(limit + 2):
            if damage and len(line) <= limit and not line.endswith(("\n", "\r")):
                return
            yield line
            while len(line) > limit and not line.endswith(("\n", "\r")):
                line = readline(limit + 2)
    except UnicodeError as error:
        damage.append(error)


def _in_chunks(source: Source, limit: int) -> Iterator[str]:
    """A chunk's last line may go on in the next. No other can be too long."""
    last = ""
    while chunk := source.text.read(min(max(_CHUNK, len(last)), limit)):
        text = last + chunk
        stop = len(text) - 1 - text.endswith("\r\n")
        start = text.rfind("\n", 0, stop) + 1
        start = text.rfind("\r", start, stop) + 1 or start
        whole = text[:start]
        last = text[start:]
        last = last[: limit + 2] + last[limit + 2 :][-2:]
        if len(whole) > limit + 2:
            yield from (line[: limit + 2] for line in split(whole))
        elif whole:
            yield whole
    if last and (not source.damage or len(last) > limit or last.endswith(("\n", "\r"))):
        yield last[: limit + 2]
