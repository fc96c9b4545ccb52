"""Loads an entry kernel's machine code from its object file, or compiles and stores it.

llvmlite and Numba are imported only when they are needed, as they are slow to import.
"""

import ctypes
import hashlib
from collections.abc import Callable
from functools import cache
from typing import Any

from beliefstream.common.structured_logging import StructuredLogger
from beliefstream.jit import storage
from beliefstream.jit.arguments import Code, Kind, Words

log = StructuredLogger(__name__)

_SYMBOL = "beliefstream_kernel"
# ctypes releases the GIL for the length of such a call.
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)

# Keeps loaded code in memory for the life of the process.
_owners: list[Any] = []


def load(name: str) -> Code | None:
    """The code that is stored under this name for this processor, if there is any."""
    object_code = storage.read(_file_name(name))
    return _load_object(object_code) if object_code else None


def build(function: Callable[..., Any], kinds: tuple[Kind, ...], name: str) -> Code:
    """Compile an entry kernel for these kinds of arguments, store it as `name`, and load it."""
    from beliefstream.jit import compiling, llvm

    log.info(
        "compiling",
        "compiling the kernel %(kernel)s for this processor, "
        "which takes some seconds the first time only",
        kernel=function.__name__.lstrip("_"),
    )
    module = compiling.compile_entry(function, kinds, _SYMBOL)
    object_code = llvm.object_code(module, _SYMBOL)
    storage.write(_file_name(name), object_code)
    return _load_object(object_code)


def _load_object(object_code: bytes) -> Code:
    from beliefstream.jit import llvm

    address, owner = llvm.load_object(object_code, _SYMBOL)
    if not address:  # calling it would crash the process
        raise LookupError("the loaded code lacks its kernel")
    _owners.append(owner)
    c_function = _C_FUNCTION(address)

    def run(_: tuple[Any, ...], words: Words) -> int:
        result: int = c_function(words.buffer_info()[0])
        return result

    return run


def _file_name(name: str) -> str:
    return f"{name}-{_processor_digest()}.o"


@cache
def _processor_digest() -> str:
    """Differs between machines that may not run each other's code, as they may share a cache."""
    from beliefstream.jit import llvm

    return hashlib.sha256(repr(llvm.host()).encode()).hexdigest()[:16]
