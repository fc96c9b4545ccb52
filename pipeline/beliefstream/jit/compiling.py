"""Has Numba compile an entry kernel into a C function, `int64 kernel(int64 *words)`."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.compiler_lock import global_compiler_lock

from beliefstream.jit import callees
from beliefstream.jit.abi import WORD, emit_read, type_of, word_offsets
from beliefstream.jit.arguments import Kind
from beliefstream.jit.deferred_linking import UnlinkedCompiler, link

# There is no `fastmath`: reordered or fused arithmetic would make results depend on the processor.
_OPTIONS = {
    "error_model": "numpy",
    # Kernels allocate nothing, so they can do without reference counts. Those would dominate the
    # time of a small network, and tie the code to Numba's runtime.
    "_nrt": False,
    # A call passes each array as many words, which costs more than most kernels do.
    "forceinline": True,
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    "pipeline_class": UnlinkedCompiler,
}


def compile_entry(function: Callable[..., Any], kinds: tuple[Kind, ...], symbol: str) -> Any:
    """Return an LLVM module, not yet optimized, in which the C function is named `symbol`."""
    callees.declare_to_numba(_OPTIONS)
    signature = tuple(map(type_of, kinds))
    with global_compiler_lock, _without_garbage_collection():
        body = numba.njit([signature], **_OPTIONS)(function).overloads[signature]
        return link(_c_wrapper(body, kinds, symbol), body.library)


def _c_wrapper(body: Any, kinds: tuple[Kind, ...], symbol: str) -> Any:
    """A module with the C function, which reads the arguments and calls the compiled `body`."""
    context = body.target_context
    module = context.create_module(symbol)
    wrapper = ir.Function(module, ir.FunctionType(WORD, [WORD.as_pointer()]), symbol)
    builder = ir.IRBuilder(wrapper.append_basic_block())

    (words,) = wrapper.args
    offsets = word_offsets(kinds)
    # Knowing that every word can be read, LLVM may load a field once, before a loop.
    words.attributes.dereferenceable = 8 * offsets[-1]
    arguments = [
        emit_read(context, builder, kind, words, offset)
        for kind, offset in zip(kinds, offsets[:-1], strict=True)
    ]

    callee = context.declare_function(module, body.fndesc)
    return_type = body.signature.return_type
    _, result = context.call_conv.call_function(
        builder, callee, return_type, body.signature.args, arguments
    )
    if return_type == types.none:
        builder.ret(WORD(0))
    else:
        builder.ret(context.cast(builder, result, return_type, types.int64))
    return module


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Compiling makes many objects that stay alive, and the collector would scan them in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
