"""Has Numba compile an entry kernel into a C function of one pointer, to the words of its arguments."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.np.arrayobj import populate_array

from beliefstream.jit import callees
from beliefstream.jit.arguments import Kind, numba_type


class _Draft(JITCodeLibrary):  # type: ignore[misc]
    """Holds a function as Numba wrote it, to be linked into its callers and never run.

    Numba would optimize each kernel and make machine code of it, and then again within each of its callers.
    """

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Drafting(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Draft(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


# No fastmath: reordered or fused arithmetic would make results depend on the processor.
# Kernels allocate nothing, so they can do without reference counts (`_nrt`), which would dominate
# the time of a small network and tie the code to Numba's runtime.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "pipeline_class": _Drafting}
# A call passes each array as many words, which costs more than most of these kernels do.
_INLINED = _OPTIONS | {"forceinline": True, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
_WORD = ir.IntType(64)


def compile_entry(function: Callable[..., Any], kinds: Sequence[Kind], symbol: str) -> Any:
    """An LLVM module, not yet optimized, in which the C function is named `symbol`."""
    callees.announce(_INLINED)
    arguments = tuple(map(numba_type, kinds))
    with global_compiler_lock:
        body = numba.njit([arguments], **_INLINED)(function).overloads[arguments]
        context, returned = body.target_context, body.signature.return_type
        module = context.create_module(symbol)
        entry = ir.Function(module, ir.FunctionType(_WORD, [_WORD.as_pointer()]), symbol)
        builder = ir.IRBuilder(entry.append_basic_block())
        words = (builder.load(builder.gep(entry.args[0], [_WORD(index)])) for index in count())
        values = [_read(context, builder, kind, words) for kind in arguments]
        callee = context.declare_function(module, body.fndesc)
        _, result = context.call_conv.call_function(builder, callee, returned, arguments, values)
        builder.ret(_WORD(0) if returned == types.none else context.cast(builder, result, returned, types.int64))
        whole = body.library._final_module.clone()
        whole.link_in(binding.parse_assembly(str(module)))
        return whole


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Emit the code that undoes `arguments.flatten`."""
    if kind == types.none:
        return context.get_dummy_value()
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_read(context, builder, field, words) for field in kind])
    if not isinstance(kind, types.Array):
        return builder.bitcast(next(words), context.get_value_type(kind))
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(next(words), array.data.type)
    shape = [next(words) for _ in range(kind.ndim)]
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for extent in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], extent))
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()
