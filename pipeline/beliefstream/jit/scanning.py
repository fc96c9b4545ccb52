"""Looks at many bytes at once. simd_instructions.py has what is compiled in place of these.

Each touches up to `WINDOW` bytes from where it starts, so a text must be `padded`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

WINDOW = 32

Text = NDArray[np.uint8]


def padded(*parts: bytes | memoryview) -> Text:
    """The parts joined, and then a window of line feeds."""
    return np.frombuffer(b"".join((*parts, b"\n" * WINDOW)), dtype=np.uint8)


def word_at(text: Text, start: int) -> Any:
    """Eight bytes as one whole number, the first of them lowest."""
    return text[start : start + 8].view("<i8")[0]


def bytes_before(text: Text, start: int, one: int, other: int) -> int:
    """How many bytes come before either of these two, or `WINDOW`."""
    return _before((text[start : start + WINDOW] == one) | (text[start : start + WINDOW] == other))


def bytes_alike(text: Text, start: int, other_start: int) -> int:
    """How many bytes are the same from these two places on, or `WINDOW`."""
    return _before(text[start : start + WINDOW] != text[other_start : other_start + WINDOW])


def copy_window(text: Text, start: int, out: Text, place: int) -> None:
    out[place : place + WINDOW] = text[start : start + WINDOW]


def _before(flags: NDArray[np.bool_]) -> int:
    return int(flags.argmax()) if flags.any() else WINDOW
