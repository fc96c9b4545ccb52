"""Many cases at once, as numbers that stand for their findings, so that a long log needs no dict for each case.

What a number stands for is worked out once, by the code that reads single rows. Rows that say anything but
findings and an id, or that are odd in any way, stay out of blocks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Codes = NDArray[np.int32]
#: A node's name and its finding, or None for a cell that says nothing.
Item = tuple[str, Any] | None

# Fewer cells are quicker one row at a time.
_FEWEST_CELLS = 600


class CodedRows(NamedTuple):
    """Rows of a table from `line` on. A code is an index into `cells`, each of which is a column and its text."""

    line: int
    cells: Sequence[tuple[int, str]]
    codes: Codes

    def row(self, at: int) -> list[str]:
        return [self.cells[code][1] for code in self.codes[at].tolist()]


@dataclass(frozen=True, eq=False)
class Block(Sequence[dict[str, Any]]):
    """Cases at rising `positions`. A code is an index into `items`. Events that came as JSON keep their `texts`."""

    positions: Sequence[int]
    items: Sequence[Item]
    codes: Codes
    texts: Sequence[str | bytes] | None = None
    ids: Sequence[str | int | None] | None = None
    origins: Sequence[tuple[int | str, int] | None] | None = None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, at: Any) -> Any:
        return dict(filter(None, map(self.items.__getitem__, self.codes[at].tolist())))

    def id_at(self, at: int) -> str | int | None:
        return self.ids[at] if self.ids else None

    def entry(self, at: int) -> tuple[int, bytes | dict[str, Any]]:
        """As it would have come by itself."""
        if not self.texts:
            return self.positions[at], {"evidence": self[at]} | (
                {"id": label} if (label := self.id_at(at)) else {}
            )
        return self.positions[at], text if isinstance(
            text := self.texts[at], bytes
        ) else text.rstrip("\r\n").encode()

    def part(self, start: int, stop: int) -> "Block":
        at = slice(start, stop)
        details: list[Any] = [it and it[at] for it in (self.texts, self.ids, self.origins)]
        return Block(self.positions[at], self.items, self.codes[at], *details)

    def parts(self, most: int) -> Iterator["Block"]:
        size = -(-len(self) // -(-len(self) // most))
        return (self.part(at, at + size) for at in range(0, len(self), size))


def stretches(is_regular: NDArray[np.bool_], width: int) -> dict[int, int]:
    """Where each stretch of regular rows that is worth a block starts, and where it stops."""
    starts, stops = (
        np.flatnonzero(np.diff(is_regular, prepend=False, append=False)).reshape(-1, 2).T.tolist()
    )
    return {
        start: stop
        for start, stop in zip(starts, stops, strict=True)
        if (stop - start) * width >= _FEWEST_CELLS
    }


def rows_with(flags: Sequence[bool], codes: Codes) -> NDArray[np.bool_]:
    """Whether each row has a code that is flagged."""
    return np.asarray(
        np.array(flags).take(codes).any(axis=1) if any(flags) else np.zeros(len(codes), np.bool_)
    )
