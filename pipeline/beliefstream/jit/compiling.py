"""Has Numba compile an entry kernel into a C function of one pointer, to the words of its arguments."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from beliefstream.jit import callees
from beliefstream.jit.arguments import Kind, numba_type

# No fastmath: reordered or fused arithmetic would make results depend on the processor.
# Kernels allocate nothing, so they can do without reference counts (`_nrt`), which would dominate
# the time of a small network and tie the code to Numba's runtime.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
# A call passes each array as many words, which costs more than most of these kernels do.
_INLINED = _OPTIONS | {"forceinline": True, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}


def compile_entry(function: Callable[..., Any], kinds: Sequence[Kind]) -> Any:
    """Numba's `CFunc`."""
    callees.announce(_INLINED)
    arguments = types.Tuple([numba_type(kind) for kind in kinds])
    body = numba.njit(**_INLINED)(function)

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        words = (builder.load(builder.gep(given[0], [ir.IntType(64)(index)])) for index in count())
        return _read(context, builder, arguments, words)

    read_arguments = intrinsic(lambda _, words: (arguments(words), generate))

    def with_result(words: Any) -> Any:
        return body(*read_arguments(words))

    def without_result(words: Any) -> int:
        body(*read_arguments(words))
        return 0

    entry = without_result if function.__annotations__["return"] is None else with_result
    return numba.cfunc(types.int64(types.CPointer(types.int64)), **_OPTIONS)(entry)


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Emit the code that undoes `arguments.flatten`."""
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
