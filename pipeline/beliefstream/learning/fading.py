"""Fading: a row forgets as fast as it learns, and so remembers about a window of the cases that reach it."""

from typing import NamedTuple

import numpy as np

from beliefstream.jit import kernel
from beliefstream.learning.gaussian import is_narrow
from beliefstream.learning.row import MEAN, OLD_MEAN, PRIOR_MEAN, PRIOR_VARIANCE, VARIANCE, Rows, fetch_row, store_row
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
def fade_row(rows: Rows, memory: Memory, index: int, reach: float, keep_feasible: bool) -> None:
    """After a step from OLD_MEAN, take `reach`/window of the experience away, as far as the prior's σs allow.

    One case in each window is taken to come from the prior. Otherwise the mean of a state that is not
    seen would fall exponentially, until no finding could bring it back.
    """
    row, count = rows.row, fetch_row(rows, index)
    for k in range(count):
        entry = rows.entries[k]
        row[PRIOR_MEAN, k] = memory.prior_mean[entry]
        row[PRIOR_VARIANCE, k] = memory.prior_sigma[entry] * memory.prior_sigma[entry]

    stated = widest = 0.0
    for k in range(count - 1):
        stated += row[VARIANCE, k]
        widest += row[MEAN, k] * (1.0 - row[MEAN, k])
    forgotten = reach * memory.rate[index]
    pull = forgotten * min(stated / widest, 1.0)
    for k in range(count - 1):
        move = pull * (row[PRIOR_MEAN, k] - row[MEAN, k])
        if row[VARIANCE, k] > row[PRIOR_VARIANCE, k]:
            # A surprise moves a rare state far and widens its σ. With that σ capped, the whole move would
            # make one case count as dozens, so the move shrinks with it.
            kept = np.sqrt(row[PRIOR_VARIANCE, k] / row[VARIANCE, k])
            move += (1.0 - kept) * (row[OLD_MEAN, k] - row[MEAN, k] - move)
        row[MEAN, k] += move
        row[MEAN, count - 1] -= move
        row[VARIANCE, k] = min(row[VARIANCE, k] / (1.0 - forgotten), row[PRIOR_VARIANCE, k])

    if row[MEAN, count - 1] < SMALLEST_REMAINDER:
        # Moves that shrank unevenly have used up the reference state, so only the cap is kept.
        fetch_row(rows, index)
    scale = 1.0
    if keep_feasible and not is_narrow(row, count):
        # Feasible variances stay feasible when all shrink alike, but not when each is capped alone.
        make_feasible(row, count)
        for k in range(count):
            scale = min(scale, row[PRIOR_VARIANCE, k] / row[VARIANCE, k])
    for k in range(count - 1):
        row[VARIANCE, k] = min(scale * row[VARIANCE, k], row[PRIOR_VARIANCE, k])
        entry = rows.entries[k]
        kept = min(rows.sigma[entry] * rows.sigma[entry] / row[VARIANCE, k], 1.0)
        memory.held[entry, 0] *= kept
        memory.held[entry, 1] *= kept
    store_row(rows, index, count)
