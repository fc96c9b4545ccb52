"""Uses LLVM, through llvmlite, to optimize a kernel, to make object code of it and to load that."""

from functools import cache
from typing import Any

from llvmlite import binding

# The functions that a kernel may call outside itself. Every Python process has them.
_C_LIBRARY = {"sqrt", "log", "memset", "memcpy", "memmove"}

binding.initialize_native_target()
binding.initialize_native_asmprinter()


def object_code(module: Any, symbol: str) -> bytes:
    """Optimize the module, and return object code that exports `symbol` and needs no Numba."""
    for member in _members(module):
        if member.name != symbol and not member.is_declaration:
            member.linkage = binding.Linkage.internal
    _optimize(module)
    _check_self_contained(module)
    return bytes(_target_machine().emit_object(module))


def load_object(code: bytes, symbol: str) -> tuple[int, Any]:
    """Load object code into this process. Return the symbol's address, and the code's owner.

    The code stays in memory only as long as its owner is alive.
    """
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(symbol), engine


@cache
def host() -> tuple[str, str, str]:
    """This machine's target triple, the name of its processor, and that processor's features."""
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        features = ""
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def _optimize(module: Any) -> None:
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = True
    tuning.slp_vectorization = False
    # Most loops run a few times, so unrolling them would only take time to compile.
    tuning.loop_unrolling = False
    tuning.loop_interleaving = False
    builder = binding.create_pass_builder(_target_machine(), tuning)
    builder.getModulePassManager().run(module, builder)


def _check_self_contained(module: Any) -> None:
    """Refuse code that a process without Numba could not load."""
    external = {member.name for member in _members(module) if member.is_declaration}
    missing = sorted(name for name in external - _C_LIBRARY if not name.startswith("llvm."))
    if missing:
        raise LookupError(f"the code needs {missing[0]} of Numba's runtime")


def _members(module: Any) -> list[Any]:
    return [*module.functions, *module.global_variables]


def _target_machine() -> Any:
    triple, cpu, features = host()
    target = binding.Target.from_triple(triple)
    return target.create_target_machine(cpu, features, opt=3, jit=True)
