"""A cache for layouts: the lists of positions and strides by which a table or a step is looped.

A layout depends only on which of its variables the findings leave free, and those are the bits of
its key. It is cached if its key is short and there is room. Any other layout is temporary, and is
made again for each case. Both kinds are the same, so the cache never changes a result.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.jit import at, kernel
from beliefstream.network.model import Floats, Integers

_LONGEST_KEY = 8
# More would not stay in the processor's cache.
_MOST_CELLS_CACHED = 2**18
# Positions in `Layouts.ends`: where the cached layouts end, where the room for them ends, and where
# the temporary ones end, which come after that room.
_CACHED, _ROOM, _TEMPORARY = range(3)


class Layouts(NamedTuple):
    """The layouts of all tables, or of all steps. Slot 0 and cell 0 hold 0, which means none."""

    first_slot: Integers  # for each table or step; it has a slot for each key
    slots: NDArray[Any]  # where a layout starts in `cells`
    cells: NDArray[Any]  # the layouts themselves, one after another
    ends: Integers


def allocate_layouts(
    bits: Integers, variants: int, most_cells: Integers, all_cells: Floats, index_type: type
) -> Layouts:
    """Allocate an empty cache for tables or steps whose keys have so many `bits` and `variants`.

    Each takes at most `most_cells` for one layout, and about `all_cells` for those of all its keys.
    """
    keys = np.where(bits <= _LONGEST_KEY, variants << np.minimum(bits, _LONGEST_KEY), 0)
    cells_wanted = np.minimum(keys * most_cells, all_cells).sum() + most_cells.max(initial=0)
    room = 1 + int(min(cells_wanted, _MOST_CELLS_CACHED))
    cells: NDArray[Any] = np.empty(room + most_cells.sum(), dtype=index_type)
    cells[0] = 0
    return Layouts(
        first_slot=np.where(keys, 1 + np.cumsum(keys) - keys, 0),
        slots=np.zeros(1 + keys.sum(), dtype=index_type),
        cells=cells,
        ends=np.array([1, room, room], dtype=np.int64),
    )


@kernel
def slot_of(layouts: Layouts, owner: int, key: int) -> int:
    """The slot for a key of a table or step, or 0 if its keys are too long to cache."""
    first: int = layouts.first_slot[at(owner)]
    return first + key if first else 0


@kernel
def open_layout(layouts: Layouts, slot: int, most_cells: int) -> int:
    """Where to write a new layout: in the cache if it has a slot and fits, and else after it."""
    ends = layouts.ends
    is_cached = slot != 0 and ends[_CACHED] + most_cells <= ends[_ROOM]
    return int(ends[_CACHED] if is_cached else ends[_TEMPORARY])


@kernel
def close_layout(layouts: Layouts, slot: int, start: int, end: int) -> None:
    """Record that a layout was written from `start`, which `open_layout` gave, up to `end`."""
    if start < layouts.ends[_ROOM]:
        layouts.slots[at(slot)] = start
        layouts.ends[_CACHED] = end
    else:
        layouts.ends[_TEMPORARY] = end


@kernel
def clear_temporary(layouts: Layouts) -> None:
    """Free the cells of the temporary layouts."""
    layouts.ends[_TEMPORARY] = layouts.ends[_ROOM]
