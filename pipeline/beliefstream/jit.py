"""How every kernel is compiled.

Kernels stay plain Python functions, and Numba is imported only when an entry kernel is first called.
A job that is smaller than that import can then run interpreted, with the same arithmetic.
"""

import hashlib
import threading
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

#: Makes an index unsigned, which spares Numba's test for a negative one.
at: Any = np.uint64

# No fastmath: reordered or fused arithmetic would make results depend on the processor.
# Kernels allocate nothing, so they can do without reference counts (`_nrt`), which would dominate
# the time of a small network.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}
# A call passes each array as many words, which costs more than most of these kernels do.
_INLINED = _OPTIONS | {"forceinline": True, "no_cfunc_wrapper": True}

# Functions that Numba has yet to be told of, each with its version for wide numbers if it has one.
_unannounced: list[tuple[Callable[..., Any], Callable[..., Any], Callable[..., Any] | None]] = []
_lock = threading.Lock()
# About how many loop turns the interpreter makes in the time that it takes to load Numba and one kernel.
_interpreter_budget = 250_000


def kernel(function: Function) -> Function:
    """Mark a function that other kernels call."""
    _unannounced.append((function, function, None))
    return function


def by_number_type(plain: Callable[[Any, Any], Any], wide: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A kernel that runs `wide` if its first argument is a complex, and else `plain`."""

    def generic(first: Any, second: Any) -> Any:
        return (wide if isinstance(first, complex) else plain)(first, second)

    _unannounced.append((generic, plain, wide))
    return generic


class EntryKernel(Generic[Arguments, Returned]):
    """A kernel that Python calls. Its machine code is kept on disk."""

    def __init__(self, function: Callable[Arguments, Returned]) -> None:
        self._function = function

    def __call__(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> Returned:
        return self._compiled(*arguments, **named)

    def for_work(self, turns: int) -> Callable[Arguments, Returned]:
        """The quicker way to make about this many loop turns: interpreted, while the process has done little."""
        global _interpreter_budget
        _interpreter_budget -= turns
        return np.errstate(all="ignore")(self._function) if _interpreter_budget > 0 else self

    @cached_property
    def _compiled(self) -> Callable[Arguments, Returned]:
        global _interpreter_budget
        _interpreter_budget = 0
        import numba

        with _lock:
            while _unannounced:
                _announce(*_unannounced.pop())
        # Numba only notices edits to the function's own file, and would run stale code for its callees.
        self._function.__qualname__ = f"{self._function.__name__}_{_digest_of_kernel_sources()}"
        compiled: Callable[Arguments, Returned]
        try:
            compiled = numba.njit(cache=True, **_OPTIONS)(self._function)
        except RuntimeError:  # nowhere to write a cache
            compiled = numba.njit(**_OPTIONS)(self._function)
        return compiled


entry_kernel = EntryKernel


def _announce(function: Callable[..., Any], plain: Callable[..., Any], wide: Callable[..., Any] | None) -> None:
    from numba import types
    from numba.extending import overload

    def choose(*arguments: Any) -> Callable[..., Any]:
        return wide if wide and isinstance(arguments[0], types.Complex) else plain

    overload(function, jit_options=_INLINED, strict=False)(choose)


@cache
def _digest_of_kernel_sources() -> str:
    here = Path(__file__)
    sources = [here, *here.parent.glob("inference/*.py"), *here.parent.glob("learning/*.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()[:12]
