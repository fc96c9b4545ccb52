"""Keeps the loops of tables and steps, which depend only on which of their variables the findings leave free.

Those variables are the bits of a key. A layout is kept if its key is short and there is room. Any other is passing:
it is made again for each case. Either way it is the same, so what is kept never changes a result.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.jit import at, kernel
from beliefstream.network.model import Floats, Integers

_LONGEST_KEY = 8
# More would not stay in the processor's cache.
_MOST_WORDS_KEPT = 2**18
# In `Layouts.ends`: of the kept layouts, of the room for them, and of the passing ones, which come after it.
_KEPT, _ROOM, _PASSING = range(3)


class Layouts(NamedTuple):
    """Slot 0 and word 0 are always 0, which stands for none."""

    first_slot: Integers  # for each table or step
    slots: NDArray[Any]  # where a layout starts in `words`
    words: NDArray[Any]
    ends: Integers


def allocate_layouts(
    bits: Integers, variants: int, most_words: Integers, all_words: Floats, word: type
) -> Layouts:
    """For tables or steps whose keys have so many bits, each key in so many variants.

    Each has at most `most_words` in one layout, and about `all_words` in those of all its keys.
    """
    keys = np.where(bits <= _LONGEST_KEY, variants << np.minimum(bits, _LONGEST_KEY), 0)
    room = 1 + int(
        min(
            np.minimum(keys * most_words, all_words).sum() + most_words.max(initial=0),
            _MOST_WORDS_KEPT,
        )
    )
    words: NDArray[Any] = np.empty(room + most_words.sum(), dtype=word)
    words[0] = 0
    first_slot = np.where(keys, 1 + np.cumsum(keys) - keys, 0)
    return Layouts(
        first_slot,
        np.zeros(1 + keys.sum(), dtype=word),
        words,
        np.array([1, room, room], dtype=np.int64),
    )


@kernel
def slot_of(layouts: Layouts, owner: int, key: int) -> int:
    first: int = layouts.first_slot[at(owner)]
    return first + key if first else 0


@kernel
def open_layout(layouts: Layouts, slot: int, most_words: int) -> int:
    """Where to write a layout that its slot lacks."""
    ends = layouts.ends
    return int(ends[_KEPT] if slot and ends[_KEPT] + most_words <= ends[_ROOM] else ends[_PASSING])


@kernel
def close_layout(layouts: Layouts, slot: int, start: int, end: int) -> None:
    if start < layouts.ends[_ROOM]:
        layouts.slots[at(slot)] = start
        layouts.ends[_KEPT] = end
    else:
        layouts.ends[_PASSING] = end


@kernel
def clear_passing(layouts: Layouts) -> None:
    layouts.ends[_PASSING] = layouts.ends[_ROOM]
