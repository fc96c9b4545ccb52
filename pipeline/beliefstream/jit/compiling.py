"""Has Numba compile an entry kernel into a C function of one pointer, to the words of its arguments."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types

from beliefstream.jit import callees
from beliefstream.jit.abi import WORD, read, starts_of, type_of
from beliefstream.jit.arguments import Kind
from beliefstream.jit.drafts import Drafting, drafting, linked

# No fastmath: reordered or fused arithmetic would make results depend on the processor.
# Kernels allocate nothing, so they can do without reference counts (`_nrt`), which would dominate
# the time of a small network and tie the code to Numba's runtime.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "pipeline_class": Drafting}
# A call passes each array as many words, which costs more than most of these kernels do.
_INLINED = _OPTIONS | {"forceinline": True, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}


def compile_entry(function: Callable[..., Any], kinds: tuple[Kind, ...], symbol: str) -> Any:
    """An LLVM module, not yet optimized, in which the C function is named `symbol`."""
    callees.announce(_INLINED)
    arguments = tuple(map(type_of, kinds))
    with drafting():
        body = numba.njit([arguments], **_INLINED)(function).overloads[arguments]
        context = body.target_context
        returned = body.signature.return_type
        module = context.create_module(symbol)
        entry = ir.Function(module, ir.FunctionType(WORD, [WORD.as_pointer()]), symbol)
        builder = ir.IRBuilder(entry.append_basic_block())
        (words,) = entry.args
        (*starts, end) = starts_of(kinds)
        words.attributes.dereferenceable = (
            8 * end
        )  # so that a loop may read a field once, beforehand
        values = [
            read(context, builder, kind, words, start)
            for kind, start in zip(kinds, starts, strict=True)
        ]
        callee = context.declare_function(module, body.fndesc)
        _, result = context.call_conv.call_function(builder, callee, returned, arguments, values)
        builder.ret(
            WORD(0)
            if returned == types.none
            else context.cast(builder, result, returned, types.int64)
        )
        return linked(module, body.library)
