"""Finds an entry kernel's machine code, or has it compiled.

It is kept as a shared library where a linker is at hand, and else as an object file, which takes LLVM to load.
"""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any

from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.jit import storage
from beliefstream.jit.arguments import Code, Kind

log = StructuredLogger(__name__)

_SYMBOL = "beliefstream_kernel"
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)

# What holds the memory of the code that is loaded.
_owners: list[Any] = []


def load(name: str) -> Code | None:
    return _load_library(name) or _load_object(name)


def _code_at(address: int | None, owner: Any) -> Code:
    if not address:  # calling it would crash the process
        raise LookupError("the loaded code lacks its kernel")
    _owners.append(owner)
    return _C_FUNCTION(address)


def _load_library(name: str) -> Code | None:
    found = storage.find(f"{name}.so")
    if found:
        with suppress(OSError):  # a folder may be mounted so that nothing in it runs
            library = ctypes.CDLL(str(found[0]))
            return _code_at(ctypes.cast(library[_SYMBOL], ctypes.c_void_p).value, library)
    return None


def _load_object(name: str) -> Code | None:
    found = storage.find(f"{name}.o")
    if found:
        from beliefstream.jit import llvm

        return _code_at(*llvm.load_object(found[1], _SYMBOL))
    return None


def build(function: Callable[..., Any], kinds: tuple[Kind, ...], name: str) -> Code:
    from beliefstream.jit import compiling, llvm

    message = "compiling the kernel %(kernel)s for this processor, which takes some seconds the first time only"
    log.info("compiling", message, kernel=function.__name__.lstrip("_"))
    module = llvm.standing_alone(compiling.compile_entry(function, kinds, _SYMBOL), _SYMBOL)
    library = llvm.shared_library(module.clone())
    if library:
        storage.keep(f"{name}.so", library)
        loaded = _load_library(name)
        if loaded:
            return loaded
    storage.keep(f"{name}.o", code := llvm.object_code(module))
    return _code_at(*llvm.load_object(code, _SYMBOL))


@cache
def processor() -> object:
    """Differs between processors that may not run each other's code."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = [
            line for line in takewhile(str.strip, lines) if line.startswith(("flags", "Features"))
        ]
        if features:
            return features
    from beliefstream.jit import llvm

    return llvm.host()
