"""Lists the kernels that other kernels call, and declares them to Numba once it is needed.

Marking a kernel only adds it to the list, so importing a module of kernels does not import Numba.
"""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, NamedTuple


class Callee(NamedTuple):
    """A function that kernels call, and what is compiled for it.

    That is `wide`, if there is one and the first argument is a complex. Otherwise it is `plain`.
    """

    function: Callable[..., Any]
    plain: Callable[..., Any]
    wide: Callable[..., Any] | None = None


_callees: list[Callee] = []
_declared: set[tuple[Callee, str]] = set()
_current_options = ""


def register(callee: Callee) -> None:
    """Add a function to those that kernels may call."""
    _callees.append(callee)


def declare_to_numba(options: Mapping[str, Any]) -> None:
    """From now on, have Numba compile the callees with these options."""
    global _current_options
    import_module("beliefstream.jit.simd_instructions")
    _current_options = repr(options)
    for callee in _callees:
        if (callee, _current_options) not in _declared:
            _overload(callee, options)
            _declared.add((callee, _current_options))


def _overload(callee: Callee, options: Mapping[str, Any]) -> None:
    from numba import types
    from numba.extending import overload

    def choose(*argument_types: Any) -> Callable[..., Any] | None:
        # An overload cannot be withdrawn, so one that was made for other options declines.
        if repr(options) != _current_options:
            return None
        if callee.wide and isinstance(argument_types[0], types.Complex):
            return callee.wide
        return callee.plain

    overload(callee.function, jit_options=dict(options), strict=False)(choose)
