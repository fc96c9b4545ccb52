"""Arithmetic on several doubles at once, which Numba would not vectorize by itself. Each lane rounds as if alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beliefstream.jit.callees import Callee, register

LANES = 8


def vectors(count: int) -> NDArray[np.float64]:
    """Zeros, with each line of `LANES` within one line of the processor's cache."""
    room = np.zeros((count + 1) * LANES)
    return room[-room.ctypes.data // 8 % LANES :][: count * LANES].reshape(count, LANES)


def add_product(work: NDArray[np.float64], out: int, start: int, left: int, right: int) -> None:
    work[out] = work[start] + work[left] * work[right]


def _as_instructions() -> Callable[..., None]:
    from llvmlite import ir
    from numba import types
    from numba.extending import intrinsic

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        lines = builder.bitcast(data, ir.VectorType(ir.DoubleType(), LANES).as_pointer())
        out, *operands = (builder.gep(lines, [index]) for index in arguments[1:])
        start, left, right = (builder.load(it, align=8) for it in operands)
        builder.store(builder.fadd(start, builder.fmul(left, right)), out, align=8)

    emitted = intrinsic(lambda _, work, out, start, left, right: (types.none(work, *[types.int64] * 4), emit))
    return lambda work, out, start, left, right: emitted(work, out, start, left, right)


register(Callee(add_product, _as_instructions, is_made=True))
