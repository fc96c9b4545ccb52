"""Fading: a row forgets as fast as it learns, and so remembers about a window of the cases that reach it."""

from typing import NamedTuple

import numpy as np

from beliefstream.jit import kernel
from beliefstream.jit.lanes import Mask, Vector, as_vectors, each, gather, how_many, root, scatter, where
from beliefstream.learning.gaussian import is_narrow
from beliefstream.learning.row import (
    MEAN,
    OLD_MEAN,
    PRIOR_MEAN,
    PRIOR_VARIANCE,
    SIGMA,
    STORED,
    VARIANCE,
    Rows,
    lesser,
    store_rows,
)
from beliefstream.learning.sticks import make_feasible
from beliefstream.network.model import Floats, Network
from beliefstream.network.rows import SMALLEST_REMAINDER


class Memory(NamedTuple):
    """For each row 1/window, which is 0 without fading. Then the flat prior.

    `prior_sigma` and `held` are the ceiling and the counts of the model's ledger, and are empty without fading.
    """

    rate: Floats
    prior_mean: Floats
    prior_sigma: Floats
    held: Floats


def windows(network: Network) -> list[float | None]:
    """The window of each node."""
    return [node.traits.window or network.window for node in network.nodes]


def memory_of(network: Network, prior: Network) -> Memory:
    rows = [len(node.mean) for node in network.nodes]
    rate = np.repeat([1 / window if window else 0.0 for window in windows(network)], rows)
    return Memory(rate, prior.flat_parameters()[0], np.zeros(0), np.zeros((0, 2)))


@kernel
def fade_rows(rows: Rows, memory: Memory, count: int, forgotten: Vector, keep_feasible: bool, is_wanted: Mask) -> None:
    """After a step from OLD_MEAN, take the share `forgotten` of the experience away, as far as the prior's σs allow.

    One case in each window is taken to come from the prior. Otherwise the mean of a state that is not
    seen would fall exponentially, until no finding could bring it back.
    """
    row, entries, last = as_vectors(rows.row), as_vectors(rows.entries), count - 1
    for k in range(count):
        sigma = gather(memory.prior_sigma, entries[k])
        row[PRIOR_MEAN, k], row[PRIOR_VARIANCE, k] = gather(memory.prior_mean, entries[k]), sigma * sigma

    stated = widest = each(0.0)
    for k in range(last):
        stated += row[VARIANCE, k]
        widest += row[MEAN, k] * (1.0 - row[MEAN, k])
    pull = forgotten * lesser(stated / widest, each(1.0))
    for k in range(last):
        move = pull * (row[PRIOR_MEAN, k] - row[MEAN, k])
        # A surprise moves a rare state far and widens its σ. With that σ capped, the whole move would
        # make one case count as dozens, so the move shrinks with it.
        kept = root(row[PRIOR_VARIANCE, k] / row[VARIANCE, k])
        shrunk = move + (1.0 - kept) * (row[OLD_MEAN, k] - row[MEAN, k] - move)
        move = where(row[SIGMA, k] > 0.0, where(row[VARIANCE, k] > row[PRIOR_VARIANCE, k], shrunk, move), 0.0)
        row[MEAN, k] += move
        row[MEAN, last] -= move
        row[VARIANCE, k] = lesser(row[VARIANCE, k] / (1.0 - forgotten), row[PRIOR_VARIANCE, k])

    # Where moves that shrank unevenly have used up the reference state, only the cap is kept.
    is_used_up = row[MEAN, last] < SMALLEST_REMAINDER
    for k in range(last):
        row[MEAN, k] = where(is_used_up & (row[SIGMA, k] > 0.0), row[STORED, k], row[MEAN, k])
        row[VARIANCE, k] = where(is_used_up, row[SIGMA, k] * row[SIGMA, k], row[VARIANCE, k])
    row[MEAN, last] = where(is_used_up, row[STORED, last], row[MEAN, last])

    scale, is_wide = each(1.0), is_wanted & ~is_narrow(row, count)
    if keep_feasible and how_many(is_wide):
        # Feasible variances stay feasible when all shrink alike, but not when each is capped alone.
        make_feasible(row, count, is_wide)
        for k in range(count):
            scale = where(is_wide, lesser(scale, row[PRIOR_VARIANCE, k] / row[VARIANCE, k]), scale)
    for k in range(last):
        row[VARIANCE, k] = lesser(scale * row[VARIANCE, k], row[PRIOR_VARIANCE, k])
        kept = lesser(each(1.0), row[SIGMA, k] * row[SIGMA, k] / row[VARIANCE, k])
        for side in range(2):
            held = gather(memory.held, 2 * entries[k] + side)
            scatter(memory.held, 2 * entries[k] + side, where(is_wanted, held * kept, held))
    store_rows(rows, count, is_wanted)
