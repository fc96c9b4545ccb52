"""Keeps the machine code of entry kernels on disk, and loads it with llvmlite alone."""

import ctypes
import hashlib
import logging
import os
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from beliefstream.jit.arguments import Kind

log = logging.getLogger(__name__)

#: Takes the address of the arguments' words, and runs without the interpreter's lock.
Code = Callable[[int], int]

#: Functions that Numba has yet to be told of: each, its plain version, and its version for wide numbers.
callees: list[tuple[Callable[..., Any], Callable[..., Any], Callable[..., Any] | None]] = []

_PACKAGE = Path(__file__).parent.parent
# All that a kernel's code can depend on.
_SOURCES = ("jit/*.py", "inference/*.py", "learning/*.py", "network/rows.py")
_SYMBOL = "beliefstream_kernel"
_C_LIBRARY = {"sqrt", "log", "memset", "memcpy", "memmove"}
_DIGEST_SIZE = hashlib.sha256().digest_size
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)

_lock = threading.Lock()
# Each function, with the object that owns its memory.
_loaded: dict[tuple[Any, ...], tuple[Code, Any]] = {}


def obtain(function: Callable[..., Any], kinds: tuple[Kind, ...]) -> Code:
    with _lock:
        if (function, kinds) not in _loaded:
            name = f"{function.__name__}-{_digest((_digest_of_sources(), kinds, _processor()))}.o"
            stored = _read(name)
            address, owner = _load(stored) if stored else _compile(function, kinds, name)
            _loaded[function, kinds] = _C_FUNCTION(address), owner
        return _loaded[function, kinds][0]


def _compile(function: Callable[..., Any], kinds: tuple[Kind, ...], name: str) -> tuple[int, Any]:
    from llvmlite import binding

    from beliefstream.jit import compiling

    log.info("compiling the kernel %s for this processor, which is done once", function.__name__.lstrip("_"))
    while callees:
        compiling.announce(*callees.pop())
    compiled = compiling.compile_entry(function, kinds)
    module = binding.parse_assembly(compiled.inspect_llvm())
    for member in (*module.functions, *module.global_variables):
        if member.name == compiled.native_name:
            member.name = _SYMBOL
        elif not member.is_declaration:
            member.linkage = binding.Linkage.internal
    machine = _target_machine()
    passes = binding.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options()))
    outside = {it.name for it in (*module.functions, *module.global_variables) if it.is_declaration} - _C_LIBRARY
    if not all(it.startswith("llvm.") for it in outside):  # it calls into Numba, so it cannot be loaded alone
        return compiled.address, compiled
    code = machine.emit_object(module)
    _write(name, code)
    return _load(code)


def _load(code: bytes) -> tuple[int, Any]:
    from llvmlite import binding

    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(_SYMBOL), engine


@cache
def _processor() -> tuple[str, str, str]:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        features = ""
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def _target_machine() -> Any:
    from llvmlite import binding

    triple, cpu, features = _processor()
    target = binding.Target.from_triple(triple)
    return target.create_target_machine(cpu, features, opt=3, codemodel="jitdefault", jit=True)


@cache
def _digest_of_sources() -> str:
    return _digest([path.read_bytes() for pattern in _SOURCES for path in sorted(_PACKAGE.glob(pattern))])


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _folders() -> list[Path]:
    """The places that Numba's own cache would try."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "beliefstream")]
    folders = [_PACKAGE / "jit" / "__pycache__"]
    with suppress(RuntimeError):  # this user has no home
        folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "beliefstream"))
    return folders


def _read(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            data = (folder / name).read_bytes()
            if hashlib.sha256(data[:-_DIGEST_SIZE]).digest() == data[-_DIGEST_SIZE:]:  # damaged code would crash
                return data[:-_DIGEST_SIZE]
    return None


def _write(name: str, code: bytes) -> None:
    """With nowhere to write, each process compiles for itself."""
    for folder in _folders():
        draft = folder / f".{uuid.uuid4().hex}.tmp"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(code + hashlib.sha256(code).digest())
            draft.replace(folder / name)
        except OSError:
            with suppress(OSError):
                draft.unlink()
        else:
            return
