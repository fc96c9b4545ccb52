"""Runs an entry kernel through Numba's public interface alone, or through the interpreter if Numba is switched off."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from beliefstream.jit import callees
from beliefstream.jit.arguments import Code, Kind, numba_type, unflatten

# No fastmath, so that the arithmetic is that of the machine code, bit for bit.
_OPTIONS = {"error_model": "numpy"}


def interpreted(function: Callable[..., Any], kinds: tuple[Kind, ...]) -> Code:
    def run(address: int) -> int:
        with np.errstate(all="ignore"):
            return int(function(*unflatten(kinds, address)) or 0)

    return run


def plainly_compiled(function: Callable[..., Any], kinds: tuple[Kind, ...], name: str) -> Code:
    """`name` changes with all that the code depends on."""
    import numba

    callees.announce(_OPTIONS)
    # Numba's cache watches only the entry kernel's own file, but it files the code under the function's name.
    named = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    named.__qualname__ = name.replace("-", "_")
    signature = tuple(map(numba_type, kinds))
    try:
        compiled = numba.njit([signature], cache=True, nogil=True, **_OPTIONS)(named)
    except Exception:  # its cache may be damaged, or have no folder; any other fault comes again
        compiled = numba.njit([signature], nogil=True, **_OPTIONS)(named)
    return lambda address: int(compiled(*unflatten(kinds, address)) or 0)
