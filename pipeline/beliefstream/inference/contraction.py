"""Kernels that run the steps of variable elimination: forward for P(e), backward for derivatives.

The workspace holds the values of every tensor and then, in the same layout, the derivatives of P(e)
by them. A step is three nested loops:

    1. over its slow, outer axes, which turn like an odometer;
    2. over a block of positions that its layout lists;
    3. if the fastest axis is long, over a contiguous run, which the compiler vectorizes.

Findings cut a network into independent parts. A tensor with one entry is the probability of a
finished part, so it goes straight into P(e). Later steps take it for 1, as they do a barren table,
and many steps then have nothing left to do.

Findings come at random, so branches on them would be mispredicted. Several loops here therefore
select by arithmetic, or always write an item to the end of a list and only sometimes keep it.
"""

from typing import Any

from numpy.typing import NDArray

from beliefstream.inference.arithmetic import like, over, plus, times
from beliefstream.inference.layouts import clear_temporary, close_layout, open_layout, slot_of
from beliefstream.inference.plan import (
    BLOCK,
    ENTRIES,
    FEW_TARGETS,
    IN_LEFT,
    IN_RESULT,
    IN_RIGHT,
    LAYOUT,
    LEFT,
    ONE,
    PLACE,
    PROBABILITY,
    RIGHT,
    RUNNING,
    SCALARS,
    STEP_HEADER,
    Scratch,
    Steps,
)
from beliefstream.jit import at, kernel
from beliefstream.network.model import Integers

_SHORTEST_RUN = 12
# A step's layout is a header, then its listed positions, then its outer axes. A position is three
# cells: an offset into the left operand, the right operand and the result. An axis is four cells:
# its extent, and its stride in each of those tensors. These are the cells of the header:
_RESULT_SIZE = 0
_RUN = 1  # the length of the contiguous run
_HOLDERS = 2  # the tensors that move along the run
_AXES = 3  # the number of outer axes
_LISTED = 4  # the number of listed positions


@kernel
def forward(steps: Steps, scratch: Scratch, work: NDArray[Any]) -> Any:
    """Run the steps on the tables that are loaded, and return P(e)."""
    zero = like(work[ONE], 0.0)
    first_result = scratch.used[ENTRIES]
    _place_steps(steps, scratch)
    for entry in range(at(first_result), at(scratch.used[ENTRIES])):
        work[entry] = zero
    for step in range(scratch.used[RUNNING]):
        _run_step(scratch, work, at(step), 0)
    probability = work[ONE]
    for scalar in range(scratch.used[SCALARS]):
        probability = times(probability, work[at(scratch.scalars[scalar])])
    work[PROBABILITY] = probability
    return probability


@kernel
def backward(scratch: Scratch, work: NDArray[Any]) -> None:
    """After `forward`, compute ∂P(e)/∂entry for every entry of every tensor. P(e) must not be 0.

    Each derivative is stored `scratch.used[ENTRIES]` places after its value.
    """
    zero = like(work[ONE], 0.0)
    shift = scratch.used[ENTRIES]
    for entry in range(at(shift), at(2 * shift)):
        work[entry] = zero
    # P(e) is the product of the scalars, so its derivative by one is the product of the others.
    for scalar in range(scratch.used[SCALARS]):
        place = scratch.scalars[scalar]
        work[at(shift + place)] = over(work[PROBABILITY], work[at(place)])
    for step in range(scratch.used[RUNNING] - 1, -1, -1):
        _run_step(scratch, work, at(step), shift)


@kernel
def keep_paths_to(scratch: Scratch, targets: Integers) -> None:
    """After `forward`, drop the steps that `backward` does not need for these targets' posteriors.

    Each tensor is the operand of one step, so a single path leads from a table to P(e).
    """
    if len(targets) > FEW_TARGETS:
        return
    running = scratch.running
    paths = scratch.paths
    count = 0
    for target in range(len(targets)):
        paths[target] = scratch.offset[at(targets[target])]
    for step in range(scratch.used[RUNNING]):
        is_needed = False
        for target in range(len(targets)):
            place = paths[target]
            is_operand = (place == running[step, LEFT]) | (place == running[step, RIGHT])
            is_next = (place != ONE) & is_operand
            paths[target] = running[step, PLACE] if is_next else place
            is_needed |= is_next
        for column in range(running.shape[1]):
            running[at(count), column] = running[step, column]
        count += is_needed
    scratch.used[RUNNING] = count


@kernel
def _find_layouts(steps: Steps, scratch: Scratch) -> None:
    """Put each step's layout into `running`, and for now the size of its result under PLACE.

    This is a loop of its own so that no turn waits for the layout of another, and the processor
    can fetch several from memory at once.
    """
    is_one = scratch.is_one
    layouts = scratch.step_layouts
    first_result = len(scratch.extent) + 1
    clear_temporary(layouts)
    for step in range(len(steps.left)):
        key = 0
        ones = IN_LEFT * is_one[at(steps.left[step])] + IN_RIGHT * is_one[at(steps.right[step])]
        for axis in range(at(steps.axis_start[step]), at(steps.axis_start[step + 1])):
            key += key + (scratch.extent[at(steps.axis_variable[axis])] > 1)  # appends a bit
        slot = slot_of(layouts, step, 3 * key + ones)
        runs = ones != (IN_LEFT | IN_RIGHT)
        is_scalar = (key & steps.kept[step]) == 0
        is_one[at(first_result + step)] = (not runs) | is_scalar
        # A step that does not run gets layout 0, whose result has no entries.
        layout = layouts.slots[at(slot * runs)]
        if layout + (not runs) == 0:  # it runs, and its layout is not cached
            axes = steps.axis_start[step + 1] - steps.axis_start[step]
            layout = open_layout(layouts, slot, STEP_HEADER + 4 * axes + 3 * BLOCK)
            end = _lay_out_step(steps, scratch, step, ones, layout)
            close_layout(layouts, slot, layout, end)
        scratch.running[step, LAYOUT] = layout
        scratch.running[step, PLACE] = layouts.cells[at(layout + _RESULT_SIZE)]


@kernel
def _place_steps(steps: Steps, scratch: Scratch) -> None:
    """List the steps that run in this case, and give their results places in the workspace."""
    _find_layouts(steps, scratch)
    offset = scratch.offset
    running = scratch.running
    first_result = len(scratch.extent) + 1
    free = scratch.used[ENTRIES]
    scalars = scratch.used[SCALARS]
    count = 0
    for step in range(len(steps.left)):
        left = offset[at(steps.left[step])]
        right = offset[at(steps.right[step])]
        layout = running[step, LAYOUT]
        entries = running[step, PLACE]
        running[at(count), LAYOUT] = layout
        running[at(count), PLACE] = free
        running[at(count), LEFT] = left
        running[at(count), RIGHT] = right
        # A skipped step passes on the operand that is not ONE, which is 0. A scalar becomes ONE.
        offset[at(first_result + step)] = free * (entries > 1) + max(left, right) * (entries == 0)
        scratch.scalars[at(scalars)] = free
        count += entries > 0
        scalars += entries == 1
        free += entries
    scratch.used[ENTRIES] = free
    scratch.used[SCALARS] = scalars
    scratch.used[RUNNING] = count


@kernel
def _lay_out_step(steps: Steps, scratch: Scratch, step: int, ones: int, layout: int) -> int:
    """Write a step's layout for these findings from the cell `layout` on, and return its end.

    `ones` says which operands are the constant 1. If the result is just the other operand, its size
    is written as 0, and the step is skipped.
    """
    axes = scratch.axes
    cells = scratch.step_layouts.cells
    # List the free axes, and merge neighbours that have the same holders. `left`, `right` and
    # `result` are the strides that the next axis has in each tensor.
    first = end = 0
    left = right = result = 1
    previous = fastest = 0
    for axis in range(at(steps.axis_start[step]), at(steps.axis_start[step + 1])):
        extent = scratch.extent[at(steps.axis_variable[axis])]
        holders = steps.axis_holders[axis] & ~ones
        is_new = (extent > 1) & (holders != previous)
        axes[at(end), 0] = 1
        axes[at(end), 1] = left if holders & IN_LEFT else 0
        axes[at(end), 2] = right if holders & IN_RIGHT else 0
        axes[at(end), 3] = result if holders & IN_RESULT else 0
        end += is_new
        axes[at(max(end - 1, 0)), 0] *= extent
        fastest = holders if is_new & (fastest == 0) else fastest
        previous = holders if is_new else previous
        left *= extent if holders & IN_LEFT else 1
        right *= extent if holders & IN_RIGHT else 1
        result *= extent if holders & IN_RESULT else 1

    if ones and end == 1 and fastest == (IN_LEFT | IN_RIGHT | IN_RESULT) & ~ones:
        cells[at(layout + _RESULT_SIZE)] = 0
        return layout + 1

    # The fastest axis becomes the run if it is long. Otherwise it may give runs of two.
    run = 1
    if end and axes[0, 0] >= _SHORTEST_RUN:
        run = axes[0, 0]
        first = 1
    elif end and axes[0, 0] % 2 == 0 and _moves_with_one_operand(fastest):
        run = 2
        first = int(axes[0, 0] == 2)
        axes[0, 0] = axes[0, 0] // 2
        for column in range(1, 4):
            axes[0, column] *= 2
    # List the positions of the next axes while they fit. Each axis repeats the list so far.
    block = layout + STEP_HEADER
    count = 1
    cells[at(block)] = cells[at(block + 1)] = cells[at(block + 2)] = 0
    while first < end and count * axes[at(first), 0] <= BLOCK:
        extent = axes[at(first), 0]
        left_stride = axes[at(first), 1]
        right_stride = axes[at(first), 2]
        result_stride = axes[at(first), 3]
        for old in range(block, block + 3 * count * (extent - 1), 3):
            new = old + 3 * count
            cells[at(new)] = cells[at(old)] + left_stride
            cells[at(new + 1)] = cells[at(old + 1)] + right_stride
            cells[at(new + 2)] = cells[at(old + 2)] + result_stride
        count *= extent
        first += 1

    # The remaining axes are the outer ones.
    outer = block + 3 * count
    for cell in range(4 * (end - first)):
        cells[at(outer + cell)] = axes[at(first + (cell >> 2)), cell & 3]
    cells[at(layout + _RESULT_SIZE)] = result
    cells[at(layout + _RUN)] = run
    cells[at(layout + _HOLDERS)] = fastest
    cells[at(layout + _AXES)] = end - first
    cells[at(layout + _LISTED)] = count
    return outer + 4 * (end - first)


@kernel
def _moves_with_one_operand(holders: int) -> bool:
    return holders == (IN_LEFT | IN_RESULT) or holders == (IN_RIGHT | IN_RESULT)


@kernel
def _run_step(scratch: Scratch, work: NDArray[Any], step: int, shift: int) -> None:
    """Run one of the listed steps: forward if `shift` is 0, and else backward.

    Forward, c += a·b for each position. Backward, ∂a += ∂c·b and ∂b += ∂c·a, where each derivative
    lies `shift` places after its value.
    """
    running = scratch.running
    cells = scratch.step_layouts.cells
    counter = scratch.counter
    layout = running[step, LAYOUT]
    left = running[step, LEFT]
    right = running[step, RIGHT]
    result = running[step, PLACE]
    run = cells[at(layout + _RUN)]
    holders = cells[at(layout + _HOLDERS)]
    axes = cells[at(layout + _AXES)]
    in_left = holders & IN_LEFT
    in_right = holders & IN_RIGHT
    in_result = holders & IN_RESULT
    block = layout + STEP_HEADER
    count = cells[at(layout + _LISTED)]
    while True:
        if run == 2:
            _run_pairs(cells, work, block, count, left, right, result, in_left, shift)
        elif run > 1:
            for listed in range(count):
                a, b, c = _positions(cells, block + 3 * listed, left, right, result)
                if shift == 0:
                    _add_products(work, run, c, in_result, a, in_left, b, in_right)
                else:
                    _add_products(work, run, shift + a, in_left, shift + c, in_result, b, in_right)
                    _add_products(work, run, shift + b, in_right, shift + c, in_result, a, in_left)
        elif shift == 0:
            for listed in range(count):
                a, b, c = _positions(cells, block + 3 * listed, left, right, result)
                work[at(c)] = plus(work[at(c)], times(work[at(a)], work[at(b)]))
        else:
            for listed in range(count):
                a, b, c = _positions(cells, block + 3 * listed, left, right, result)
                gradient = work[at(shift + c)]
                work[at(shift + a)] = plus(work[at(shift + a)], times(gradient, work[at(b)]))
                work[at(shift + b)] = plus(work[at(shift + b)], times(gradient, work[at(a)]))

        # Turn the odometer: rewind the axes that are at their ends, and advance the next one.
        axis = 0
        outer = block + 3 * count
        while axis < axes and counter[at(axis)] == cells[at(outer)] - 1:
            turns = counter[at(axis)]
            counter[at(axis)] = 0
            left -= turns * cells[at(outer + 1)]
            right -= turns * cells[at(outer + 2)]
            result -= turns * cells[at(outer + 3)]
            axis = axis + 1
            outer = outer + 4
        if axis == axes:
            return
        counter[at(axis)] += 1
        left, right, result = _positions(cells, outer + 1, left, right, result)


@kernel
def _run_pairs(
    cells: NDArray[Any],
    work: NDArray[Any],
    block: int,
    count: int,
    left: int,
    right: int,
    result: int,
    in_left: int,
    shift: int,
) -> None:
    """`_run_step`'s block for runs of two in the result and one operand, by far the commonest.

    Both sums of a pair are read before either is stored, so the compiler can use one instruction.
    """
    side = 0 if in_left else 1
    moving, staying = (left, right) if in_left else (right, left)
    for listed in range(count):
        first = block + 3 * listed
        a = moving + cells[at(first + side)]
        b = staying + cells[at(first + 1 - side)]
        c = result + cells[at(first + 2)]
        x = work[at(a)]
        y = work[at(a + 1)]
        factor = work[at(b)]
        if shift == 0:
            first_sum = plus(work[at(c)], times(x, factor))
            second_sum = plus(work[at(c + 1)], times(y, factor))
            work[at(c)] = first_sum
            work[at(c + 1)] = second_sum
        else:
            first_derivative = work[at(shift + c)]
            second_derivative = work[at(shift + c + 1)]
            a = shift + a
            b = shift + b
            first_sum = plus(work[at(a)], times(first_derivative, factor))
            second_sum = plus(work[at(a + 1)], times(second_derivative, factor))
            work[at(a)] = first_sum
            work[at(a + 1)] = second_sum
            work[at(b)] = plus(
                plus(work[at(b)], times(first_derivative, x)), times(second_derivative, y)
            )


@kernel
def _positions(
    cells: NDArray[Any], first: int, left: int, right: int, result: int
) -> tuple[int, int, int]:
    """Add the three offsets that start at the cell `first` to the places of a step's tensors."""
    return left + cells[at(first)], right + cells[at(first + 1)], result + cells[at(first + 2)]


@kernel
def _add_products(
    work: NDArray[Any],
    run: int,
    out: int,
    out_moves: int,
    x: int,
    x_moves: int,
    y: int,
    y_moves: int,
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
