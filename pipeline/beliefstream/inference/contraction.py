"""Kernels that run the steps forward for P(e), and backward for its derivatives.

The workspace holds every tensor's values and then, in the same layout, their derivatives. A step is
three nested loops: an odometer over its slow axes, a block of listed positions, and, where the fastest
axis is long, a contiguous run that the compiler vectorizes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beliefstream.inference.arithmetic import like, plus, times
from beliefstream.inference.plan import BLOCK, IN_LEFT, IN_RESULT, IN_RIGHT, Scratch, Steps
from beliefstream.jit import kernel

_SHORTEST_RUN = 12
# An unsigned index spares Numba's test for a negative one.
_at = np.uint64


@kernel
def forward(steps: Steps, scratch: Scratch, work: NDArray[Any]) -> Any:
    """Return P(e)."""
    zero = like(work[0], 0.0)
    offset = scratch.offset
    first_result = len(scratch.extent) + 1
    listed = 0
    for step in range(len(steps.left)):
        result = first_result + step
        offset[result + 1] = offset[result] + _lay_out(steps, scratch, step, listed)
        listed = scratch.shape[step, 3]
        for entry in range(offset[result], offset[result + 1]):
            work[_at(entry)] = zero
        _run_step(scratch, work, step, offset[steps.left[step]], offset[steps.right[step]], offset[result], 0)
    return work[offset[-2]]


@kernel
def backward(steps: Steps, scratch: Scratch, work: NDArray[Any]) -> None:
    """Leave ∂P(e)/∂entry for every entry, `scratch.offset[-1]` places after its value."""
    zero = like(work[0], 0.0)
    offset = scratch.offset
    shift = offset[-1]
    for entry in range(shift, 2 * shift):
        work[_at(entry)] = zero
    work[shift + offset[-2]] = like(zero, 1.0)
    first_result = len(scratch.extent) + 1
    for step in range(len(steps.left) - 1, -1, -1):
        left, right = offset[steps.left[step]], offset[steps.right[step]]
        _run_step(scratch, work, step, left, right, offset[first_result + step], shift)


@kernel
def _lay_out(steps: Steps, scratch: Scratch, step: int, listed: int) -> int:
    """Fill in the step's loops for this case, with its block from `listed` on. Return the result's size."""
    axes, block = scratch.axes, scratch.block
    first = end = steps.axis_start[step]
    left = right = result = 1
    previous = fastest = 0
    for axis in range(first, steps.axis_start[step + 1]):
        extent = scratch.extent[steps.axis_variable[axis]]
        if extent == 1:
            continue
        holders = steps.axis_holders[axis]
        if holders == previous:
            axes[end - 1, 0] *= extent
        else:
            axes[end, 0] = extent
            axes[end, 1] = left if holders & IN_LEFT else 0
            axes[end, 2] = right if holders & IN_RIGHT else 0
            axes[end, 3] = result if holders & IN_RESULT else 0
            end += 1
            fastest = fastest or holders
            previous = holders
        left *= extent if holders & IN_LEFT else 1
        right *= extent if holders & IN_RIGHT else 1
        result *= extent if holders & IN_RESULT else 1

    run = 1
    if end > first and axes[first, 0] >= _SHORTEST_RUN:
        run = axes[first, 0]
        first += 1
    block[listed, 0] = block[listed, 1] = block[listed, 2] = 0
    count = 1
    while first < end and count * axes[first, 0] <= BLOCK:
        for new in range(listed + count, listed + count * axes[first, 0]):
            for tensor in range(3):
                block[_at(new), tensor] = block[_at(new - count), tensor] + axes[first, tensor + 1]
        count *= axes[first, 0]
        first += 1

    shape = scratch.shape
    shape[step, 0], shape[step, 1] = run, fastest
    shape[step, 2], shape[step, 3] = listed, listed + count
    shape[step, 4], shape[step, 5] = first, end
    return result


@kernel
def _run_step(scratch: Scratch, work: NDArray[Any], step: int, left: int, right: int, result: int, shift: int) -> None:
    """Run the step forward if `shift` is 0, else backward, with derivatives `shift` after the values."""
    shape, axes, block, counter = scratch.shape, scratch.axes, scratch.block, scratch.counter
    run, holders = shape[step, 0], shape[step, 1]
    in_left, in_right, in_result = holders & IN_LEFT, holders & IN_RIGHT, holders & IN_RESULT
    first, end = shape[step, 4], shape[step, 5]
    while True:
        for listed in range(_at(shape[step, 2]), _at(shape[step, 3])):
            a, b, c = left + block[listed, 0], right + block[listed, 1], result + block[listed, 2]
            if run == 1 and shift == 0:
                work[_at(c)] = plus(work[_at(c)], times(work[_at(a)], work[_at(b)]))
            elif run == 1:
                slope = work[_at(shift + c)]
                work[_at(shift + a)] = plus(work[_at(shift + a)], times(slope, work[_at(b)]))
                work[_at(shift + b)] = plus(work[_at(shift + b)], times(slope, work[_at(a)]))
            elif shift == 0:
                _add_products(work, run, c, in_result, a, in_left, b, in_right)
            else:
                _add_products(work, run, shift + a, in_left, shift + c, in_result, b, in_right)
                _add_products(work, run, shift + b, in_right, shift + c, in_result, a, in_left)

        axis = first
        while axis < end and counter[axis - first] == axes[axis, 0] - 1:
            turns = counter[axis - first]
            counter[axis - first] = 0
            left -= turns * axes[axis, 1]
            right -= turns * axes[axis, 2]
            result -= turns * axes[axis, 3]
            axis += 1
        if axis == end:
            return
        counter[axis - first] += 1
        left += axes[axis, 1]
        right += axes[axis, 2]
        result += axes[axis, 3]


@kernel
def _add_products(
    work: NDArray[Any], run: int, out: int, out_moves: int, x: int, x_moves: int, y: int, y_moves: int
) -> None:
    """out += x · y along a run, where each of the three either moves with the run or stays put."""
    if not x_moves:
        x, x_moves, y, y_moves = y, y_moves, x, x_moves
    if not out_moves:
        total = work[out]
        y_step = 1 if y_moves else 0
        for i in range(run):
            total = plus(total, times(work[_at(x + i)], work[_at(y + i * y_step)]))
        work[out] = total
    elif y_moves:
        for i in range(run):
            work[_at(out + i)] = plus(work[_at(out + i)], times(work[_at(x + i)], work[_at(y + i)]))
    elif x_moves:
        factor = work[y]
        if factor.real != 0.0:
            for i in range(run):
                work[_at(out + i)] = plus(work[_at(out + i)], times(work[_at(x + i)], factor))
    else:
        product = times(work[x], work[y])
        for i in range(run):
            work[_at(out + i)] = plus(work[_at(out + i)], product)
