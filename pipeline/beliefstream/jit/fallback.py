"""Two ways to run an entry kernel without stored machine code. Both give the same bits as it does.

Plain Numba is Numba's own compiler, calling convention and cache. Of this package's ties to Numba,
it needs only the vector types of simd_instructions.py. The interpreter needs no Numba at all.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from types import FunctionType
from typing import Any

import numpy as np

from beliefstream.jit import callees
from beliefstream.jit.arguments import Code, Kind, Words, numba_type

# There is no `fastmath`, so the arithmetic is that of the machine code, bit for bit.
_BASIC_OPTIONS = {"error_model": "numpy"}
# Without reference counts and calls, kernels run over twice as fast. See compiling.py.
_FAST_OPTIONS = _BASIC_OPTIONS | {"_nrt": False, "forceinline": True}


def interpreted(function: Callable[..., Any]) -> Code:
    """Run the kernel as the Python function that it is."""

    def run(arguments: tuple[Any, ...], _: Words) -> int:
        with np.errstate(all="ignore"):
            return int(function(*arguments) or 0)

    return run


def plainly_compiled(function: Callable[..., Any], kinds: tuple[Kind, ...], name: str) -> Code:
    """Have plain Numba compile the kernel, or load it from Numba's cache.

    `name` must change with all that the code depends on.
    """
    # Numba's cache watches only the entry kernel's own file. But it files the code under the
    # function's name, so a renamed copy is compiled again when any other source has changed.
    renamed = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    renamed.__qualname__ = name.replace("-", "_")
    compiled = _compile_somehow(renamed, signature=tuple(map(numba_type, kinds)))

    def run(arguments: tuple[Any, ...], _: Words) -> int:
        return int(compiled(*arguments) or 0)

    return run


def _compile_somehow(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    with suppress(Exception):
        return _compile(function, signature, _FAST_OPTIONS, cache=True)
    with suppress(Exception):  # the cache may be damaged, or have no folder
        return _compile(function, signature, _FAST_OPTIONS, cache=False)
    # `_nrt` is not a public option, so a release of Numba may refuse it.
    return _compile(function, signature, _BASIC_OPTIONS, cache=False)


def _compile(
    function: Callable[..., Any],
    signature: tuple[Any, ...],
    options: Mapping[str, Any],
    *,
    cache: bool,
) -> Any:
    """Return the function for this one signature.

    The dispatcher would work out the types of a hundred arrays at each call, though the caller
    knows them already.
    """
    import numba

    callees.declare_to_numba(options)
    dispatcher = numba.njit(cache=cache, nogil=True, **options)(function)
    return dispatcher.compile(signature)
