"""Runs numeric kernels as machine code.

A kernel is a plain Python function of numbers and arrays. Python calls an `entry_kernel`, which
may call functions that are marked `kernel`. Numba compiles an entry kernel once for each
combination of argument types. Later processes load that machine code through llvmlite, without
importing Numba, which takes longer than most commands do.

    choosing.py           picks the machine code, or a fallback if that fails
    machine_code.py       the main path: compiling.py, then llvm.py, then storage.py
    fallback.py           Numba's own dispatcher and cache, or the interpreter
    sources.py            tells when stored code is out of date
    arguments.py, abi.py  how arguments reach machine code
    simd.py               vector arithmetic for kernels, compiled by simd_instructions.py

This package adds types to Numba, but replaces none of its methods. It starts no other program.
"""

from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

from beliefstream.jit.arguments import Code, Kind, flatten
from beliefstream.jit.callees import Callee, register
from beliefstream.jit.choosing import obtain

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")

#: Makes an index unsigned, which spares Numba's test for a negative one.
at: Any = np.uint64

# About how many loop iterations the interpreter makes in the time that it takes to load a kernel.
_interpreter_budget = 25_000


def kernel(function: Function) -> Function:
    """Mark a function that other kernels call. Python can still call it as it is."""
    register(Callee(function, plain=function))
    return function


def by_number_type(
    plain: Callable[[Any, Any], Any], wide: Callable[[Any, Any], Any]
) -> Callable[[Any, Any], Any]:
    """Make a kernel that runs `wide` if its first argument is a complex, and else `plain`."""

    def generic(first: Any, second: Any) -> Any:
        implementation = wide if isinstance(first, complex) else plain
        return implementation(first, second)

    register(Callee(generic, plain=plain, wide=wide))
    return generic


class EntryKernel(Generic[Arguments]):
    """A kernel that Python calls. It returns an integer or nothing, and allocates nothing.

    Its arguments are positional: integers, floats, contiguous arrays, None, and named tuples of
    these. Where it tests an argument against None, only the branch that it takes is compiled.
    """

    def __init__(self, function: Callable[Arguments, Any]) -> None:
        self.function = function
        #: The work that has been asked of it through `for_work`.
        self.iterations = 0
        update_wrapper(self, function)

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> int:
        """Return the kernel's result, or 0 if it has none."""
        return Bound(self)(*arguments)

    def __reduce__(self) -> str:
        return self.function.__name__

    def load(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> None:
        """Run the kernel as machine code now, and never interpret it afterwards."""
        self.iterations += _interpreter_budget
        Bound(self)(*arguments)

    def for_work(self, iterations: int) -> Callable[Arguments, int]:
        """The kernel, for a call of about so many loop iterations. See `Bound.for_work`."""
        return partial(Bound(self).for_work, iterations)


class Bound:
    """An entry kernel with its first arguments fixed, so that they are prepared only once."""

    def __init__(self, entry: EntryKernel[...], *first: Any) -> None:
        self._entry = entry
        self.first = first
        self._kinds, self._words = flatten(first)
        self._code: dict[tuple[Kind, ...], Code] = {}

    def __call__(self, *rest: Any) -> int:
        """Run the kernel as machine code, which is loaded or compiled if need be."""
        kinds, words = flatten(rest)
        code = self._code.get(kinds)
        if code is None:
            code = obtain(self._entry.function, self._kinds + kinds)
            self._code[kinds] = code
        return code(self.first + rest, self._words + words)

    def __reduce__(self) -> tuple[Any, ...]:
        return Bound, (self._entry, *self.first)  # a copy's arrays have other addresses

    def for_work(self, iterations: int, *rest: Any) -> int:
        """Run a call of about so many loop iterations in the quicker way.

        While the kernel has had little to do, interpreting it is quicker than loading its code.
        """
        self._entry.iterations += iterations
        if self._code or self._entry.iterations >= _interpreter_budget:
            return self(*rest)
        with np.errstate(all="ignore"):
            return self._entry.function(*self.first, *rest) or 0


entry_kernel = EntryKernel
