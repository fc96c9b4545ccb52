"""Writes a batch's posteriors straight to JSON. Building them as dicts took as long as learning did."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat

import numpy as np
import orjson
from numpy.typing import NDArray

from beliefstream.jit import at, entry_kernel
from beliefstream.network.model import Floats, Integers

_COMMA, _CLOSE = b",]"


class PosteriorWriter:
    def __init__(self, targets: Mapping[str, Sequence[str]]) -> None:
        # JSON holds no bare NUL or line feed, so these can stand for a number and for the end of a case.
        nodes = (
            orjson.dumps(name) + b":{" + b",".join(orjson.dumps(it) + b":\0" for it in states) + b"}"
            for name, states in targets.items()
        )
        between = (b"{" + b",".join(nodes) + b"}\n").split(b"\0")
        self._names = np.frombuffer(b"".join(between), dtype=np.uint8)
        self._starts = np.cumsum([0, *map(len, between)], dtype=np.int64)
        self(np.zeros((1, len(between) - 1)))  # so that no case waits for the kernel

    def __call__(self, posteriors: Floats) -> Iterable[orjson.Fragment]:
        if not posteriors.size:
            return repeat(orjson.Fragment(b"{}"))
        numbers = np.frombuffer(orjson.dumps(posteriors.ravel(), option=orjson.OPT_SERIALIZE_NUMPY), dtype=np.uint8)
        text = np.empty(len(posteriors) * len(self._names) + len(numbers) - posteriors.size - 1, dtype=np.uint8)
        _interleave(self._names, self._starts, numbers, text)
        return map(orjson.Fragment, text.tobytes().split(b"\n"))


@entry_kernel
def _interleave(names: NDArray[np.uint8], starts: Integers, numbers: NDArray[np.uint8], out: NDArray[np.uint8]) -> None:
    """Fill `out` with the parts of `names` over and over, and the members of the array `numbers` between them."""
    written, read = 0, 1
    while written < len(out):
        for part in range(len(starts) - 1):
            for byte in range(starts[part], starts[part + 1]):
                out[at(written)] = names[at(byte)]
                written += 1
            if part < len(starts) - 2:
                while numbers[at(read)] != _COMMA and numbers[at(read)] != _CLOSE:
                    out[at(written)] = numbers[at(read)]
                    written, read = written + 1, read + 1
                read += 1
