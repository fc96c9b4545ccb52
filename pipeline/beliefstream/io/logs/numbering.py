"""Numbers the distinct pieces of a padded text from 1 on, in a hash table."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beliefstream.cases.blocks import Codes
from beliefstream.jit import at, entry_kernel, kernel
from beliefstream.jit.scanning import WINDOW, Text, bytes_alike, word_at

#: For each number: the kind of its piece, and where it first came and how long it is.
Pieces = NDArray[np.int64]

_WORD = 8
_ODD_FACTOR = 0x5851F42D4C957F2D


def empty_table(room: int) -> tuple[Codes, Pieces]:
    return np.zeros(2 ** (room.bit_length() + 1), dtype=np.int32), np.empty(
        (room, 3), dtype=np.int64
    )


@kernel
def number_of(
    text: Text, start: int, size: int, kind: int, slots: Codes, pieces: Pieces, unused: int
) -> int:
    """A new piece gets the number `unused`, or 0 if there is no room for it."""
    mask = len(slots) - 1
    slot = _digest(text, start, size, kind) & mask
    while slots[at(slot)] and not _is_piece(text, start, size, kind, pieces[at(slots[at(slot)])]):
        slot = slot + 1 & mask
    if not slots[at(slot)] and unused < len(pieces):
        pieces[unused, 0] = kind
        pieces[unused, 1] = start
        pieces[unused, 2] = size
        slots[slot] = unused
    return int(slots[at(slot)])


@entry_kernel
def number_cells(
    text: Text, ends: NDArray[np.int64], is_set: Text, slots: Codes, pieces: Pieces, out: Codes
) -> int:
    """Cells follow one another, and one that is not set is empty. Return the next number, or 0 if there is no room."""
    count = 1
    for cell in range(len(out)):
        size = (ends[cell + 1] - ends[cell]) * np.int64(is_set[cell])
        out[cell] = code = number_of(text, ends[cell], size, 0, slots, pieces, count)
        if not code:
            return 0
        count += code == count
    return count


@kernel
def _digest(text: Text, start: int, size: int, kind: int) -> Any:
    """Three words cover most pieces, and take no branch."""
    rest, half = (
        max(size - _WORD, 0),
        4 * max(_WORD - size, 0),
    )  # no one shift may take a whole word
    digest = (
        word_at(text, start)
        + 31 * word_at(text, start + (rest >> 1))
        + 961 * word_at(text, start + rest)
        << half
        << half
    )
    if size > 3 * _WORD:
        for word in range(1, size >> 3):
            digest = (digest ^ digest >> 32) * _ODD_FACTOR + word_at(text, start + word * _WORD)
    return ((digest ^ digest >> 32) + kind) * _ODD_FACTOR >> 40


@kernel
def _is_piece(text: Text, start: int, size: int, kind: int, piece: NDArray[np.int64]) -> bool:
    if piece[0] != kind or piece[2] != size:
        return False
    alike = more = bytes_alike(text, start, piece[1])
    while alike < size and more == WINDOW:
        more = bytes_alike(text, start + alike, piece[1] + alike)
        alike += more
    return alike >= size
