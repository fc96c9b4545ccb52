"""The kernels that other kernels call, and how Numba is told of them."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, NamedTuple


class Callee(NamedTuple):
    """`function` stands for `wide` if there is one and its first argument is a complex, and else for `plain`."""

    function: Callable[..., Any]
    plain: Callable[..., Any]
    wide: Callable[..., Any] | None = None


_callees: list[Callee] = []
_announced: set[tuple[Callee, str]] = set()
_current_options = ""


def register(callee: Callee) -> None:
    _callees.append(callee)


def announce(options: Mapping[str, Any]) -> None:
    """From now on, have Numba compile the callees with these options."""
    global _current_options
    import_module("beliefstream.jit.simd_instructions")
    _current_options = repr(options)
    for callee in _callees:
        if (callee, _current_options) not in _announced:
            _overload(callee, options)
            _announced.add((callee, _current_options))


def _overload(callee: Callee, options: Mapping[str, Any]) -> None:
    from numba import types
    from numba.extending import overload

    def choose(*arguments: Any) -> Callable[..., Any] | None:
        if repr(options) != _current_options:  # an overload cannot be withdrawn, so it declines
            return None
        return (
            callee.wide if callee.wide and isinstance(arguments[0], types.Complex) else callee.plain
        )

    overload(callee.function, jit_options=dict(options), strict=False)(choose)
