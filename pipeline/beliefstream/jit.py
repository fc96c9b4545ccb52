"""How every kernel is compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: reordered or fused arithmetic would make results depend on the processor.
# Kernels allocate nothing, so they can do without reference counts (`_nrt`), which would dominate
# the time of a small network.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def _digest_of_kernel_sources() -> str:
    here = Path(__file__)
    sources = [here, *here.parent.glob("inference/*.py"), *here.parent.glob("learning/*.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()[:12]


_DIGEST = _digest_of_kernel_sources()


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function))


def entry_kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    # Numba only notices edits to the function's own file, and would run stale code for its callees.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(Function, numba.njit(cache=True, **OPTIONS)(function))
    except RuntimeError:  # nowhere to write a cache
        return cast(Function, numba.njit(**OPTIONS)(function))
