"""Kernels that run the steps forward for P(e), and backward for its derivatives.

The workspace holds every tensor's values and then, in the same layout, their derivatives. A step is
three nested loops: an odometer over its slow axes, a block of listed positions, and, where the fastest
axis is long, a contiguous run that the compiler vectorizes.

Findings cut a network into parts. A tensor with one entry is the probability of a finished part, so it
goes straight into P(e), and later steps take it for 1, as they do a barren table. Many then fall away.
"""

from typing import Any

from numpy.typing import NDArray

from beliefstream.inference.arithmetic import like, over, plus, times
from beliefstream.inference.plan import BLOCK, IN_LEFT, IN_RESULT, IN_RIGHT, ONE, PROBABILITY, Scratch, Steps
from beliefstream.jit import at, kernel

_SHORTEST_RUN = 12


@kernel
def forward(steps: Steps, scratch: Scratch, work: NDArray[Any]) -> Any:
    """Return P(e)."""
    zero, offset, shape = like(work[ONE], 0.0), scratch.offset, scratch.shape
    free, scalars, listed = scratch.used[0], scratch.used[1], 0
    for step in range(len(steps.left)):
        left, right = offset[at(steps.left[step])], offset[at(steps.right[step])]
        ones = (IN_LEFT if left == ONE else 0) | (IN_RIGHT if right == ONE else 0)
        entries = 0 if ones == IN_LEFT | IN_RIGHT else _lay_out(steps, scratch, step, ones, listed)
        result = at(len(scratch.extent) + 1 + step)
        if entries == 0:
            shape[step, 0], offset[result] = 0, max(left, right)
            continue
        for entry in range(at(free), at(free + entries)):
            work[entry] = zero
        _run_step(scratch, work, step, left, right, free, 0)
        listed, shape[step, 6] = shape[step, 3], free
        offset[result], scratch.scalars[at(scalars)] = free if entries > 1 else ONE, free
        scalars += entries == 1
        free += entries

    scratch.used[0], scratch.used[1] = free, scalars
    probability = work[ONE]
    for scalar in range(scalars):
        probability = times(probability, work[at(scratch.scalars[scalar])])
    work[PROBABILITY] = probability
    return probability


@kernel
def backward(steps: Steps, scratch: Scratch, work: NDArray[Any]) -> None:
    """Leave ∂P(e)/∂entry for every entry, `scratch.used[0]` places after its value. P(e) must not be 0."""
    zero, offset, shift = like(work[ONE], 0.0), scratch.offset, scratch.used[0]
    for entry in range(at(shift), at(2 * shift)):
        work[entry] = zero
    for scalar in range(scratch.used[1]):
        work[at(shift + scratch.scalars[scalar])] = over(work[PROBABILITY], work[at(scratch.scalars[scalar])])
    for step in range(len(steps.left) - 1, -1, -1):
        if scratch.shape[at(step), 0]:
            left, right = offset[at(steps.left[at(step)])], offset[at(steps.right[at(step)])]
            _run_step(scratch, work, step, left, right, scratch.shape[at(step), 6], shift)


@kernel
def _lay_out(steps: Steps, scratch: Scratch, step: int, ones: int, listed: int) -> int:
    """Fill in the step's loops for this case, with its block from `listed` on. `ones` are operands that are 1.

    Return the size of the result, or 0 if the result is the other operand as it stands.
    """
    axes, block = scratch.axes, scratch.block
    first = end = steps.axis_start[step]
    left = right = result = 1
    previous = fastest = 0
    for axis in range(at(first), at(steps.axis_start[step + 1])):
        # Findings come at random, so this selects rather than branches: an observed axis is written, not kept.
        extent, holders = scratch.extent[at(steps.axis_variable[axis])], steps.axis_holders[axis] & ~ones
        is_new = (extent > 1) & (holders != previous)
        axes[at(end), 0] = 1
        axes[at(end), 1] = left if holders & IN_LEFT else 0
        axes[at(end), 2] = right if holders & IN_RIGHT else 0
        axes[at(end), 3] = result if holders & IN_RESULT else 0
        end += is_new
        axes[at(max(end - 1, first)), 0] *= extent
        fastest = holders if is_new & (fastest == 0) else fastest
        previous = holders if is_new else previous
        left *= extent if holders & IN_LEFT else 1
        right *= extent if holders & IN_RIGHT else 1
        result *= extent if holders & IN_RESULT else 1

    if ones and end == first + 1 and fastest == (IN_LEFT | IN_RIGHT | IN_RESULT) & ~ones:
        return 0

    run = 1
    if end > first and axes[first, 0] >= _SHORTEST_RUN:
        run = axes[first, 0]
        first += 1
    block[listed, 0] = block[listed, 1] = block[listed, 2] = 0
    count = 1
    while first < end and count * axes[at(first), 0] <= BLOCK:
        extent, by_left, by_right, by_result = (
            axes[at(first), 0],
            axes[at(first), 1],
            axes[at(first), 2],
            axes[at(first), 3],
        )
        for old in range(at(listed), at(listed + count * (extent - 1))):
            new = old + at(count)
            block[new, 0] = block[old, 0] + by_left
            block[new, 1] = block[old, 1] + by_right
            block[new, 2] = block[old, 2] + by_result
        count *= extent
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
    positions = range(at(shape[step, 2]), at(shape[step, 3]))
    while True:
        if run > 1:
            for listed in positions:
                a, b, c = left + block[listed, 0], right + block[listed, 1], result + block[listed, 2]
                if shift == 0:
                    _add_products(work, run, c, in_result, a, in_left, b, in_right)
                else:
                    _add_products(work, run, shift + a, in_left, shift + c, in_result, b, in_right)
                    _add_products(work, run, shift + b, in_right, shift + c, in_result, a, in_left)
        elif shift == 0:
            for listed in positions:
                a, b, c = left + block[listed, 0], right + block[listed, 1], result + block[listed, 2]
                work[at(c)] = plus(work[at(c)], times(work[at(a)], work[at(b)]))
        else:
            for listed in positions:
                a, b = left + block[listed, 0], right + block[listed, 1]
                slope = work[at(shift + result + block[listed, 2])]
                work[at(shift + a)] = plus(work[at(shift + a)], times(slope, work[at(b)]))
                work[at(shift + b)] = plus(work[at(shift + b)], times(slope, work[at(a)]))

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
            total = plus(total, times(work[at(x + i)], work[at(y + i * y_step)]))
        work[out] = total
    elif y_moves:
        for i in range(run):
            work[at(out + i)] = plus(work[at(out + i)], times(work[at(x + i)], work[at(y + i)]))
    elif x_moves:
        factor = work[y]
        if factor.real != 0.0:
            for i in range(run):
                work[at(out + i)] = plus(work[at(out + i)], times(work[at(x + i)], factor))
    else:
        product = times(work[x], work[y])
        for i in range(run):
            work[at(out + i)] = plus(work[at(out + i)], product)
