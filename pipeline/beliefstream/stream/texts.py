"""The JSON of results and of findings, for a whole batch at once."""

from collections.abc import Mapping, Sequence

import numpy as np
import orjson

from beliefstream.cases.blocks import Codes
from beliefstream.io.logs.templates import SLOT, Pieces, copy_piece, cut
from beliefstream.jit import at, entry_kernel
from beliefstream.jit.scanning import WINDOW, Text
from beliefstream.network.model import Integers

_COMMA = ord(",")


def posteriors_template(targets: Mapping[str, Sequence[str]]) -> bytes:
    nodes = (
        b"%b:{%b}"
        % (orjson.dumps(name), b",".join(orjson.dumps(it) + b":" + SLOT for it in states))
        for name, states in targets.items()
    )
    return b"{%b}" % b",".join(nodes)


def sorted_members(members: Sequence[bytes], ranks: Integers, codes: Codes) -> list[bytes]:
    """For each line of `codes`, those `members` by rank, with commas between.

    A member of rank 0 is left out. Of several that have one rank, the last stays.
    """
    pieces = Pieces.of(members)
    slots = np.zeros(ranks.max() + 1, dtype=np.int64)
    out = np.empty(
        int(np.diff(pieces.starts).take(codes).sum()) + codes.size + WINDOW, dtype=np.uint8
    )
    ends = np.zeros(len(codes) + 1, dtype=np.int64)
    _sort_members(pieces, ranks, codes, slots, out, ends)
    return cut(out, ends)


@entry_kernel
def _sort_members(
    pieces: Pieces, ranks: Integers, codes: Codes, slots: Integers, out: Text, ends: Integers
) -> None:
    written = 0
    for line in range(len(codes)):
        for column in range(codes.shape[1]):
            slots[at(ranks[at(codes[line, column])])] = codes[line, column] + 1
        for rank in range(1, len(slots)):
            if slots[rank]:
                written = copy_piece(pieces, slots[rank] - 1, out, written)
                out[at(written)] = _COMMA
                slots[rank] = 0
                written += 1
        written = ends[line + 1] = max(written - 1, ends[line])
