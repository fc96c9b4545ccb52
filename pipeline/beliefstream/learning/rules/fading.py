"""Fading: a row forgets as fast as it learns, and so remembers about a window of the cases that reach it."""

from typing import NamedTuple

import numpy as np

from beliefstream.jit import kernel
from beliefstream.jit.simd import (
    Mask,
    Vector,
    as_vectors,
    each,
    gather,
    how_many,
    root,
    scatter,
    where,
)
from beliefstream.learning.rules.gaussian import is_narrow
from beliefstream.learning.rules.row import (
    LARGEST_VARIANCE,
    MEAN,
    OLD_MEAN,
    SIGMA,
    STORED,
    UNFADED_VARIANCE,
    VARIANCE,
    Rows,
    lesser,
    store_rows,
)
from beliefstream.learning.rules.stick_breaking import make_feasible
from beliefstream.network.model import Floats, Network
from beliefstream.network.rows import SMALLEST_REMAINDER


class Memory(NamedTuple):
    """What fading needs.

    All but `rate` are laid out like the flat parameters. Without fading, the last three are empty.
    """

    rate: Floats  # for each row 1/window, or 0
    prior_mean: Floats
    prior_spread: Floats  # σ²/μ(1 − μ), which is 1/(n + 1) for a prior worth n cases
    ceiling: Floats  # the ledger's own array
    held: Floats  # the ledger's own array


def windows(network: Network) -> list[float | None]:
    """The window of each node."""
    return [node.traits.window or network.window for node in network.nodes]


def memory_of(network: Network, prior: Network) -> Memory:
    rows = [len(node.mean) for node in network.nodes]
    rate = np.repeat([1 / window if window else 0.0 for window in windows(network)], rows)
    return Memory(rate, prior.flat_parameters()[0], np.zeros(0), np.zeros(0), np.zeros((0, 2)))


@kernel
def fade_rows(
    rows: Rows, memory: Memory, count: int, forgotten: Vector, keeps_count: bool, is_wanted: Mask
) -> None:
    """After a step from OLD_MEAN, take the share `forgotten` of the experience away, as far as the prior allows.

    Every rule `keeps_count` of the cases but gaussian.
    """
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    last = count - 1
    _set_largest_variances(rows, memory, count, keeps_count)
    is_used_up = _pull_toward_prior(rows, memory, count, forgotten)
    if keeps_count:
        _keep_experience(rows, count)
    _set_largest_variances(rows, memory, count, keeps_count)  # again, as they depend on the means
    for k in range(last):
        row[UNFADED_VARIANCE, k] = row[VARIANCE, k]
        widened = lesser(row[VARIANCE, k] / (1.0 - forgotten), row[LARGEST_VARIANCE, k])
        row[VARIANCE, k] = where(is_used_up, row[VARIANCE, k], widened)

    # A narrow row may have been stated with σs that are not feasible, and a repair would all but stop it learning.
    scale = each(1.0)
    is_wide = is_wanted & ~is_narrow(row, count)
    if keeps_count and how_many(is_wide):
        # Feasible variances stay feasible when all shrink alike, but not when each is capped alone.
        make_feasible(row, count, is_wide)
        for k in range(count):
            scale = where(
                is_wide, lesser(scale, row[LARGEST_VARIANCE, k] / row[VARIANCE, k]), scale
            )
    for k in range(last):
        row[VARIANCE, k] = lesser(scale * row[VARIANCE, k], row[LARGEST_VARIANCE, k])
        kept = lesser(each(1.0), row[UNFADED_VARIANCE, k] / row[VARIANCE, k])
        for side in range(2):
            held = gather(memory.held, 2 * entries[k] + side)
            scatter(memory.held, 2 * entries[k] + side, where(is_wanted, held * kept, held))
    store_rows(rows, count, is_wanted)


@kernel
def _set_largest_variances(rows: Rows, memory: Memory, count: int, keeps_count: bool) -> None:
    """A row is never left less sure than its prior.

    The prior's cases give a wider σ to a state that has become common. Held to the σ that it had while it was rare,
    such a state would follow a change more slowly than with no window at all.
    """
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    for k in range(count):
        ceiling = gather(memory.ceiling, entries[k])
        largest = ceiling * ceiling
        if keeps_count:
            at_this_mean = (
                gather(memory.prior_spread, entries[k]) * row[MEAN, k] * (1.0 - row[MEAN, k])
            )
            largest = where(at_this_mean > largest, at_this_mean, largest)
        row[LARGEST_VARIANCE, k] = largest


@kernel
def _pull_toward_prior(rows: Rows, memory: Memory, count: int, forgotten: Vector) -> Mask:
    """Take one case in each window to come from the prior.

    Otherwise the mean of a state that is not seen would fall exponentially, until no finding could bring it back.
    Return where the moves would have used up the reference state. The means stay as they were there.
    """
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    last = count - 1
    stated = widest = each(0.0)
    for k in range(last):
        stated += row[VARIANCE, k]
        widest += row[MEAN, k] * (1.0 - row[MEAN, k])
    pull = forgotten * lesser(stated / widest, each(1.0))
    for k in range(last):
        move = pull * (gather(memory.prior_mean, entries[k]) - row[MEAN, k])
        # A surprise can move a rare state far and widen its σ past the cap. With that σ capped, the whole move would
        # make one case count as dozens, so the move shrinks with it.
        kept = root(row[LARGEST_VARIANCE, k] / row[VARIANCE, k])
        shrunk = move + (1.0 - kept) * (row[OLD_MEAN, k] - row[MEAN, k] - move)
        move = where(
            row[SIGMA, k] > 0.0,
            where(row[VARIANCE, k] > row[LARGEST_VARIANCE, k], shrunk, move),
            0.0,
        )
        row[MEAN, k] += move
        row[MEAN, last] -= move

    is_used_up = row[MEAN, last] < SMALLEST_REMAINDER
    for k in range(last):
        row[MEAN, k] = where(is_used_up & (row[SIGMA, k] > 0.0), row[STORED, k], row[MEAN, k])
    row[MEAN, last] = where(is_used_up, row[STORED, last], row[MEAN, last])
    return is_used_up


@kernel
def _keep_experience(rows: Rows, count: int) -> None:
    """Give the means, which have moved since they were stored, the variances of as many cases as before.

    A state that is never seen owes its whole mean to the pull. Were its variance left behind, the row would come to
    hold two windows of cases.
    """
    row = as_vectors(rows.row)
    mass = each(0.0)
    for k in range(count):
        mass += row[MEAN, k]
    for k in range(count - 1):
        before = row[STORED, k]
        after = row[MEAN, k]
        growth = after * (mass - after) / (before * (mass - before))
        row[VARIANCE, k] *= where((row[SIGMA, k] > 0.0) & (growth > 0.0), growth, 1.0)
