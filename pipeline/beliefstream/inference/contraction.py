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
from beliefstream.inference.layouts import clear_passing, close_layout, open_layout, slot_of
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
# A step's layout starts with the size of its result, the length of a run and who holds it, and how many outer axes
# and listed positions follow. An axis is its extent and three strides, and a position is (left, right, result).
_ENTRIES, _RUN, _HOLDERS, _AXES, _LISTED = range(STEP_HEADER)


@kernel
def forward(steps: Steps, scratch: Scratch, work: NDArray[Any]) -> Any:
    """Return P(e)."""
    zero = like(work[ONE], 0.0)
    first = scratch.used[ENTRIES]
    _place_steps(steps, scratch)
    for entry in range(at(first), at(scratch.used[ENTRIES])):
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
    """Leave ∂P(e)/∂entry for every entry, `scratch.used[ENTRIES]` places after its value. P(e) must not be 0."""
    zero = like(work[ONE], 0.0)
    shift = scratch.used[ENTRIES]
    for entry in range(at(shift), at(2 * shift)):
        work[entry] = zero
    for scalar in range(scratch.used[SCALARS]):
        work[at(shift + scratch.scalars[scalar])] = over(
            work[PROBABILITY], work[at(scratch.scalars[scalar])]
        )
    for step in range(scratch.used[RUNNING] - 1, -1, -1):
        _run_step(scratch, work, at(step), shift)


@kernel
def keep_paths_to(scratch: Scratch, targets: Integers) -> None:
    """After `forward`, drop the steps that `backward` does not need for these nodes' posteriors."""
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
            is_next = (place != ONE) & (
                (place == running[step, LEFT]) | (place == running[step, RIGHT])
            )
            paths[target] = running[step, PLACE] if is_next else place
            is_needed |= is_next
        for column in range(running.shape[1]):
            running[at(count), column] = running[step, column]
        count += is_needed
    scratch.used[RUNNING] = count


@kernel
def _place_steps(steps: Steps, scratch: Scratch) -> None:
    """List the steps that run. Findings come at random, so this selects rather than branches."""
    offset = scratch.offset
    is_one = scratch.is_one
    running = scratch.running
    layouts = scratch.step_layouts
    first_result = len(scratch.extent) + 1
    clear_passing(layouts)
    # No turn waits for the layout of another, so that they come from memory side by side.
    for step in range(len(steps.left)):
        key = 0
        ones = IN_LEFT * is_one[at(steps.left[step])] + IN_RIGHT * is_one[at(steps.right[step])]
        for axis in range(at(steps.axis_start[step]), at(steps.axis_start[step + 1])):
            key += key + (scratch.extent[at(steps.axis_variable[axis])] > 1)
        slot = slot_of(layouts, step, 3 * key + ones)
        runs = ones != IN_LEFT | IN_RIGHT
        is_one[at(first_result + step)] = (not runs) | (key & steps.kept[step] == 0)
        layout = layouts.slots[at(slot * runs)]
        if layout + (not runs) == 0:
            axes = steps.axis_start[step + 1] - steps.axis_start[step]
            layout = open_layout(layouts, slot, STEP_HEADER + 4 * axes + 3 * BLOCK)
            close_layout(layouts, slot, layout, _lay_out(steps, scratch, step, ones, layout))
        running[step, LAYOUT], running[step, PLACE] = layout, layouts.words[at(layout + _ENTRIES)]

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
        offset[at(first_result + step)] = free * (entries > 1) + max(left, right) * (entries == 0)
        scratch.scalars[at(scalars)] = free
        count += entries > 0
        scalars += entries == 1
        free += entries
    scratch.used[ENTRIES] = free
    scratch.used[SCALARS] = scalars
    scratch.used[RUNNING] = count


@kernel
def _lay_out(steps: Steps, scratch: Scratch, step: int, ones: int, layout: int) -> int:
    """Write the step's loops for these findings, and return where they end. `ones` are operands that are 1.

    The size of the result is given as 0 if it is the other operand as it stands.
    """
    axes = scratch.axes
    words = scratch.step_layouts.words
    first = end = 0
    left = right = result = 1
    previous = fastest = 0
    for axis in range(at(steps.axis_start[step]), at(steps.axis_start[step + 1])):
        # Findings come at random, so this selects rather than branches: an observed axis is written, not kept.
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
        words[at(layout + _ENTRIES)] = 0
        return layout + 1

    run = 1
    if end and axes[0, 0] >= _SHORTEST_RUN:
        run = axes[0, 0]
        first = 1
    elif (
        end
        and axes[0, 0] % 2 == 0
        and (fastest == IN_LEFT | IN_RESULT or fastest == IN_RIGHT | IN_RESULT)
    ):
        run = 2
        first = int(axes[0, 0] == 2)
        axes[0, 0] = axes[0, 0] // 2
        for column in range(1, 4):
            axes[0, column] *= 2
    block = layout + STEP_HEADER
    count = 1
    words[at(block)] = words[at(block + 1)] = words[at(block + 2)] = 0
    while first < end and count * axes[at(first), 0] <= BLOCK:
        extent = axes[at(first), 0]
        by_left = axes[at(first), 1]
        by_right = axes[at(first), 2]
        by_result = axes[at(first), 3]
        for old in range(block, block + 3 * count * (extent - 1), 3):
            new = old + 3 * count
            words[at(new)] = words[at(old)] + by_left
            words[at(new + 1)] = words[at(old + 1)] + by_right
            words[at(new + 2)] = words[at(old + 2)] + by_result
        count *= extent
        first += 1
    outer = block + 3 * count
    for word in range(4 * (end - first)):
        words[at(outer + word)] = axes[at(first + (word >> 2)), word & 3]
    words[at(layout + _ENTRIES)] = result
    words[at(layout + _RUN)] = run
    words[at(layout + _HOLDERS)] = fastest
    words[at(layout + _AXES)] = end - first
    words[at(layout + _LISTED)] = count
    return outer + 4 * (end - first)


@kernel
def _run_step(scratch: Scratch, work: NDArray[Any], step: int, shift: int) -> None:
    """Run a listed step forward if `shift` is 0, else backward, with derivatives `shift` after the values."""
    running = scratch.running
    words = scratch.step_layouts.words
    counter = scratch.counter
    layout = running[step, LAYOUT]
    left = running[step, LEFT]
    right = running[step, RIGHT]
    result = running[step, PLACE]
    run = words[at(layout + _RUN)]
    holders = words[at(layout + _HOLDERS)]
    axes = words[at(layout + _AXES)]
    in_left = holders & IN_LEFT
    in_right = holders & IN_RIGHT
    in_result = holders & IN_RESULT
    block = layout + STEP_HEADER
    count = words[at(layout + _LISTED)]
    while True:
        if run == 2:
            _run_pairs(words, work, block, count, left, right, result, in_left, shift)
        elif run > 1:
            for listed in range(count):
                a, b, c = _positions(words, block + 3 * listed, left, right, result)
                if shift == 0:
                    _add_products(work, run, c, in_result, a, in_left, b, in_right)
                else:
                    _add_products(work, run, shift + a, in_left, shift + c, in_result, b, in_right)
                    _add_products(work, run, shift + b, in_right, shift + c, in_result, a, in_left)
        elif shift == 0:
            for listed in range(count):
                a, b, c = _positions(words, block + 3 * listed, left, right, result)
                work[at(c)] = plus(work[at(c)], times(work[at(a)], work[at(b)]))
        else:
            for listed in range(count):
                a, b, c = _positions(words, block + 3 * listed, left, right, result)
                gradient = work[at(shift + c)]
                work[at(shift + a)] = plus(work[at(shift + a)], times(gradient, work[at(b)]))
                work[at(shift + b)] = plus(work[at(shift + b)], times(gradient, work[at(a)]))

        axis = 0
        outer = block + 3 * count
        while axis < axes and counter[at(axis)] == words[at(outer)] - 1:
            turns = counter[at(axis)]
            counter[at(axis)] = 0
            left -= turns * words[at(outer + 1)]
            right -= turns * words[at(outer + 2)]
            result -= turns * words[at(outer + 3)]
            axis = axis + 1
            outer = outer + 4
        if axis == axes:
            return
        counter[at(axis)] += 1
        left, right, result = _positions(words, outer + 1, left, right, result)


@kernel
def _run_pairs(
    words: NDArray[Any],
    work: NDArray[Any],
    block: int,
    count: int,
    left: int,
    right: int,
    result: int,
    in_left: int,
    shift: int,
) -> None:
    """Runs of two in the result and in one operand, which are the commonest by far."""
    side = 0 if in_left else 1
    moving, staying = (left, right) if in_left else (right, left)
    for listed in range(count):
        first = block + 3 * listed
        a = moving + words[at(first + side)]
        b = staying + words[at(first + 1 - side)]
        c = result + words[at(first + 2)]
        x = work[at(a)]
        y = work[at(a + 1)]
        factor = work[at(b)]
        if shift == 0:
            work[at(c)], work[at(c + 1)] = (
                plus(work[at(c)], times(x, factor)),
                plus(work[at(c + 1)], times(y, factor)),
            )
        else:
            by_x = work[at(shift + c)]
            by_y = work[at(shift + c + 1)]
            a = shift + a
            b = shift + b
            work[at(a)], work[at(a + 1)] = (
                plus(work[at(a)], times(by_x, factor)),
                plus(work[at(a + 1)], times(by_y, factor)),
            )
            work[at(b)] = plus(plus(work[at(b)], times(by_x, x)), times(by_y, y))


@kernel
def _positions(
    words: NDArray[Any], first: int, left: int, right: int, result: int
) -> tuple[int, int, int]:
    return left + words[at(first)], right + words[at(first + 1)], result + words[at(first + 2)]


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
