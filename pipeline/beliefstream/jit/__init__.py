"""How kernels are marked and called.

Kernels stay plain Python functions. Numba compiles an entry kernel once for each kind of arguments, and
later processes load that machine code without importing Numba, which takes longer than most commands do.
That leans on Numba's internals, so plain Numba takes over where it fails.
"""

from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

from beliefstream.jit.arguments import Code, flatten
from beliefstream.jit.callees import Callee, register
from beliefstream.jit.choosing import obtain

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")

#: Makes an index unsigned, which spares Numba's test for a negative one.
at: Any = np.uint64

# About how many loop turns the interpreter makes in the time that it takes to load one kernel at the worst.
_interpreter_budget = 25_000


def kernel(function: Function) -> Function:
    """Mark a function that other kernels call."""
    register(Callee(function, function))
    return function


def by_number_type(
    plain: Callable[[Any, Any], Any], wide: Callable[[Any, Any], Any]
) -> Callable[[Any, Any], Any]:
    """A kernel that runs `wide` if its first argument is a complex, and else `plain`."""

    def generic(first: Any, second: Any) -> Any:
        return (wide if isinstance(first, complex) else plain)(first, second)

    register(Callee(generic, plain, wide))
    return generic


class EntryKernel(Generic[Arguments]):
    """A kernel that Python calls. It takes whole numbers, floats, contiguous arrays and named tuples of these.

    It takes None too. Where a kernel tests an argument against None, only the branch that it takes is compiled.
    """

    def __init__(self, function: Callable[Arguments, Any]) -> None:
        self.function = function
        self.turns = 0
        update_wrapper(self, function)

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> int:
        """Return the kernel's result, or 0 if it has none."""
        return Bound(self)(*arguments)

    def __reduce__(self) -> str:
        return self.function.__name__

    def load(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> None:
        """Run it as machine code, now and however little work there is later."""
        self.turns += _interpreter_budget
        Bound(self)(*arguments)

    def for_work(self, turns: int) -> Callable[Arguments, int]:
        return partial(Bound(self).for_work, turns)


class Bound:
    """An entry kernel with its first arguments, whose addresses are looked up once."""

    def __init__(self, entry: EntryKernel[...], *first: Any) -> None:
        self._entry = entry
        self.first = first
        self._kinds, self._words = flatten(first)
        self._code: dict[tuple[Any, ...], Code] = {}

    def __call__(self, *rest: Any) -> int:
        kinds, words = flatten(rest)
        if kinds not in self._code:
            self._code[kinds] = obtain(self._entry.function, self._kinds + kinds)
        words = self._words + words
        return self._code[kinds](words.buffer_info()[0])

    def __reduce__(self) -> tuple[Any, ...]:
        return Bound, (self._entry, *self.first)  # a copy's arrays have other addresses

    def for_work(self, turns: int, *rest: Any) -> int:
        """Make about this many loop turns the quicker way: interpreted, while this kernel has done little."""
        self._entry.turns += turns
        if self._code or self._entry.turns >= _interpreter_budget:
            return self(*rest)
        with np.errstate(all="ignore"):
            return self._entry.function(*self.first, *rest) or 0


entry_kernel = EntryKernel
