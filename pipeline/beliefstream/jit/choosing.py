"""Chooses how an entry kernel runs: as machine code of its own, or else through the fallback, with one warning."""

import hashlib
import os
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from beliefstream.common.errors import BeliefstreamError, BeliefstreamWarning
from beliefstream.jit import fallback, machine_code
from beliefstream.jit.arguments import Code, Kind

PLAIN_VARIABLE = "BELIEFSTREAM_PLAIN_NUMBA"

# All that a kernel's code can depend on.
_SOURCES = ("jit/*.py", "inference/*.py", "network/rows.py", "cases/encoding.py")
# Of these, only the modules that hold kernels count.
_MIXED_SOURCES = "*/**/*.py"
_KERNEL_MARK = b"kernel\ndef "

_lock = threading.Lock()
_obtained: dict[tuple[Any, ...], Code] = {}
_has_fallen_back = False


def obtain(function: Callable[..., Any], kinds: tuple[Kind, ...]) -> Code:
    with _lock:
        if (function, kinds) not in _obtained:
            _obtained[function, kinds] = _choose(function, kinds)
        return _obtained[function, kinds]


def _choose(function: Callable[..., Any], kinds: tuple[Kind, ...]) -> Code:
    global _has_fallen_back
    name = f"{function.__name__}-{_digest((_digest_of_sources(), function.__module__, kinds))}"
    fault = None
    is_first_try = not _has_fallen_back and os.environ.get(PLAIN_VARIABLE, "") in ("", "0")
    if is_first_try:
        try:
            file = f"{name}-{_digest(machine_code.processor())}"
            code = machine_code.load(file)
            if code:
                return code
            if not _is_jit_disabled():
                return machine_code.build(function, kinds, file)
        except BeliefstreamError:  # as from Ctrl-C
            raise
        except Exception as error:  # internals that have changed can fail in any way
            fault = error
    code = _fall_back(function, kinds, name)
    if is_first_try:
        _has_fallen_back = True
        warnings.warn(_why_slower(fault), BeliefstreamWarning, stacklevel=2)
    return code


def _fall_back(function: Callable[..., Any], kinds: tuple[Kind, ...], name: str) -> Code:
    if _is_jit_disabled():
        return fallback.interpreted(function, kinds)
    try:
        return fallback.plainly_compiled(function, kinds, name)
    except Exception as error:
        raise BeliefstreamError(
            f"Numba cannot compile the kernel {function.__name__.lstrip('_')} ({_in_short(error)}). "
            "Install beliefstream in a new environment, or set NUMBA_DISABLE_JIT=1 to run far slower without Numba"
        ) from error


def _is_jit_disabled() -> bool:
    """As Numba reads the variable, but without importing it, which may be what fails."""
    with suppress(ValueError):
        return bool(int(os.environ.get("NUMBA_DISABLE_JIT", "0")))
    return False


def _why_slower(fault: Exception | None) -> str:
    if _is_jit_disabled():
        return "NUMBA_DISABLE_JIT is set, so the kernels are interpreted: the same results, far slower. Unset it"
    return (
        f"the kernels' own machine code failed ({_in_short(fault)}), so plain Numba runs them: the same results, "
        f"but slower. Install beliefstream in a new environment, or set {PLAIN_VARIABLE}=1 to skip the attempt"
    )


def _in_short(error: Exception | None) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"


@cache
def _digest_of_sources() -> str:
    package = Path(__file__).parent.parent
    sources = [path.read_bytes() for pattern in _SOURCES for path in sorted(package.glob(pattern))]
    mixed = (path.read_bytes().replace(b"\r", b"") for path in sorted(package.glob(_MIXED_SOURCES)))
    return _digest(sources + [text for text in mixed if _KERNEL_MARK in text])


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
