"""Turns what Numba compiled into machine code that needs no Numba, and loads such code."""

import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from llvmlite import binding

_C_LIBRARY = {"sqrt", "log", "memset", "memcpy", "memmove"}

binding.initialize_native_target()
binding.initialize_native_asmprinter()


def standing_alone(module: Any, symbol: str) -> Any:
    """The module, optimized, with nothing but `symbol` to be seen from outside."""
    for member in (*module.functions, *module.global_variables):
        if member.name != symbol and not member.is_declaration:
            member.linkage = binding.Linkage.internal
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    # Most loops turn a few times, so unrolling them would only take time to compile.
    tuning.loop_vectorization = True
    tuning.slp_vectorization = False
    tuning.loop_unrolling = tuning.loop_interleaving = False
    builder = binding.create_pass_builder(_machine(), tuning)
    builder.getModulePassManager().run(module, builder)
    outside = {
        it.name for it in (*module.functions, *module.global_variables) if it.is_declaration
    } - _C_LIBRARY
    missing = sorted(name for name in outside if not name.startswith("llvm."))
    if missing:
        raise LookupError(f"the code needs {missing[0]} of Numba's runtime")
    return module


def shared_library(module: Any) -> bytes | None:
    """None where there is no linker."""
    if sys.platform != "linux" or not (linker := shutil.which("cc")):
        return None
    try:
        with TemporaryDirectory() as folder:
            Path(folder, "kernel.o").write_bytes(
                _machine(reloc="pic", codemodel="small").emit_object(module)
            )
            line = [linker, "-shared", "-Wl,-z,noexecstack", "-o", "kernel.so", "kernel.o", "-lm"]
            subprocess.run(line, cwd=folder, check=True, capture_output=True)
            return Path(folder, "kernel.so").read_bytes()
    except (OSError, subprocess.CalledProcessError):
        return None


def object_code(module: Any) -> bytes:
    return bytes(_machine(jit=True).emit_object(module))


def load_object(code: bytes, symbol: str) -> tuple[int, Any]:
    """The symbol's address, and the owner of its memory."""
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine(jit=True))
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(symbol), engine


@cache
def host() -> tuple[str, str, str]:
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        features = ""
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def _machine(**options: Any) -> Any:
    triple, cpu, features = host()
    return binding.Target.from_triple(triple).create_target_machine(cpu, features, opt=3, **options)
