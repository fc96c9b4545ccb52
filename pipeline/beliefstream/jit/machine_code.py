"""Finds an entry kernel's machine code, or has it compiled.

It is kept as a shared library where a linker is at hand, and else as an object file, which takes LLVM to load.
"""

import ctypes
import hashlib
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any

from beliefstream.jit import storage
from beliefstream.jit.arguments import Kind
from beliefstream.structured_logging import StructuredLogger

log = StructuredLogger(__name__)

#: Takes the address of the arguments' words, and runs without the interpreter's lock.
Code = Callable[[int], int]
# An address, and the owner of its memory.
_Loaded = tuple[int, Any]

#: Functions that Numba has yet to be told of: each, its plain version, and its version for wide numbers.
callees: list[tuple[Callable[..., Any], Callable[..., Any], Callable[..., Any] | None]] = []

# All that a kernel's code can depend on.
_SOURCES = ("jit/*.py", "inference/*.py", "network/rows.py")
# Of these, only the modules that hold kernels count.
_MIXED_SOURCES, _KERNEL_MARK = "learning/*.py", b"kernel\ndef "
_SYMBOL = "beliefstream_kernel"
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)

_lock = threading.Lock()
_loaded: dict[tuple[Any, ...], _Loaded] = {}


def obtain(function: Callable[..., Any], kinds: tuple[Kind, ...]) -> Code:
    with _lock:
        if (function, kinds) not in _loaded:
            name = f"{function.__name__}-{_digest((_digest_of_sources(), _processor(), kinds))}"
            _loaded[function, kinds] = _load_library(name) or _load_object(name) or _compile(function, kinds, name)
        return _C_FUNCTION(_loaded[function, kinds][0])


def _load_library(name: str) -> _Loaded | None:
    if found := storage.find(f"{name}.so"):
        with suppress(OSError):  # a folder may be mounted so that nothing in it runs
            library = ctypes.CDLL(str(found[0]))
            return ctypes.cast(library[_SYMBOL], ctypes.c_void_p).value or 0, library
    return None


def _load_object(name: str) -> _Loaded | None:
    if found := storage.find(f"{name}.o"):
        from beliefstream.jit import llvm

        return llvm.load_object(found[1], _SYMBOL)
    return None


def _compile(function: Callable[..., Any], kinds: tuple[Kind, ...], name: str) -> _Loaded:
    from beliefstream.jit import compiling, llvm

    log.info(
        "compiling", "compiling the kernel %(kernel)s for this processor, once", kernel=function.__name__.lstrip("_")
    )
    while callees:
        compiling.announce(*callees.pop())
    compiled = compiling.compile_entry(function, kinds)
    if (module := llvm.standing_alone(compiled, _SYMBOL)) is None:
        return compiled.address, compiled
    if library := llvm.shared_library(module.clone()):
        storage.keep(f"{name}.so", library)
        if loaded := _load_library(name):
            return loaded
    storage.keep(f"{name}.o", code := llvm.object_code(module))
    return llvm.load_object(code, _SYMBOL)


@cache
def _processor() -> object:
    """Differs between processors that may not run each other's code."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        if features := [line for line in takewhile(str.strip, lines) if line.startswith(("flags", "Features"))]:
            return features
    from beliefstream.jit import llvm

    return llvm.host()


@cache
def _digest_of_sources() -> str:
    package = Path(__file__).parent.parent
    sources = [path.read_bytes() for pattern in _SOURCES for path in sorted(package.glob(pattern))]
    mixed = (path.read_bytes().replace(b"\r", b"") for path in sorted(package.glob(_MIXED_SOURCES)))
    return _digest(sources + [text for text in mixed if _KERNEL_MARK in text])


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
