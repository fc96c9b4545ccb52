"""Chooses how an entry kernel runs: as machine code, or else by a fallback, with one warning."""

import os
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from beliefstream.common.errors import BeliefstreamError, BeliefstreamWarning
from beliefstream.jit import fallback, machine_code, sources
from beliefstream.jit.arguments import Code, Kind

#: The environment variable that asks for plain Numba at once.
PLAIN_VARIABLE = "BELIEFSTREAM_PLAIN_NUMBA"

_lock = threading.Lock()
_obtained: dict[tuple[Any, ...], Code] = {}
_has_fallen_back = False


def obtain(function: Callable[..., Any], kinds: tuple[Kind, ...]) -> Code:
    """The code of an entry kernel for these kinds of arguments. A process gets it only once."""
    with _lock:
        if (function, kinds) not in _obtained:
            _obtained[function, kinds] = _choose(function, kinds)
        return _obtained[function, kinds]


def _choose(function: Callable[..., Any], kinds: tuple[Kind, ...]) -> Code:
    global _has_fallen_back
    name = f"{function.__name__}-{sources.digest(function, kinds)}"
    is_plain_wanted = os.environ.get(PLAIN_VARIABLE, "") not in ("", "0")
    if is_plain_wanted or _has_fallen_back:
        return _fall_back(function, kinds, name)

    failure = None
    try:
        stored = machine_code.load(name)
        if stored:
            return stored
        if not _is_jit_disabled():
            return machine_code.build(function, kinds, name)
    except BeliefstreamError:  # as from Ctrl-C
        raise
    except Exception as error:  # internals of Numba that have changed can fail in any way
        failure = error

    code = _fall_back(function, kinds, name)
    _has_fallen_back = True
    warnings.warn(_why_slower(failure), BeliefstreamWarning, stacklevel=2)
    return code


def _fall_back(function: Callable[..., Any], kinds: tuple[Kind, ...], name: str) -> Code:
    if _is_jit_disabled():
        return fallback.interpreted(function)
    try:
        return fallback.plainly_compiled(function, kinds, name)
    except Exception as error:
        kernel_name = function.__name__.lstrip("_")
        raise BeliefstreamError(
            f"Numba cannot compile the kernel {kernel_name} ({_in_short(error)}). "
            "Install beliefstream in a new environment, "
            "or set NUMBA_DISABLE_JIT=1 to run far slower without Numba"
        ) from error


def _is_jit_disabled() -> bool:
    """Read Numba's own switch as Numba does, but without importing it, which may be what fails."""
    with suppress(ValueError):
        return bool(int(os.environ.get("NUMBA_DISABLE_JIT", "0")))
    return False


def _why_slower(failure: Exception | None) -> str:
    if _is_jit_disabled():
        return (
            "NUMBA_DISABLE_JIT is set, so the kernels are interpreted: "
            "the same results, far slower. Unset it"
        )
    return (
        f"the kernels' own machine code failed ({_in_short(failure)}), so plain Numba runs them: "
        "the same results, but slower. Install beliefstream in a new environment, "
        f"or set {PLAIN_VARIABLE}=1 to skip the attempt"
    )


def _in_short(error: Exception | None) -> str:
    one_line = " ".join(str(error).split())
    return f"{type(error).__name__}: {one_line[:160]}"
