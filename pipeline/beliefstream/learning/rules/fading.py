"""Fading: a row forgets as fast as it learns, so it remembers about a window of its cases.

After each step, the row's variances are divided by 1 − reach/window, where the reach is P(row | e).
Its means are also pulled slightly toward the prior, and no σ may grow past the prior's.
"""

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
    """The arrays that fading needs.

    All but `rate` are laid out like the flat parameters. Without fading, the last three are empty.
    """

    rate: Floats  # for each row 1/window, or 0
    prior_mean: Floats
    prior_spread: Floats  # σ²/μ(1 − μ), which is 1/(n + 1) for a prior worth n cases
    ceiling: Floats  # `PriorLedger.ceiling` itself: the σ up to which fading may always widen
    effective_prior: Floats  # `PriorLedger.held` itself: the counts of the effective prior


def windows(network: Network) -> list[float | None]:
    """The window of each node."""
    return [node.traits.window or network.window for node in network.nodes]


def memory_of(network: Network, prior: Network) -> Memory:
    """The rates and the prior's means. If a node fades, the caller fills in the other arrays."""
    rows_per_node = [len(node.mean) for node in network.nodes]
    rate_per_node = [1 / window if window else 0.0 for window in windows(network)]
    prior_mean, _ = prior.flat_parameters()
    return Memory(
        rate=np.repeat(rate_per_node, rows_per_node),
        prior_mean=prior_mean,
        prior_spread=np.zeros(0),
        ceiling=np.zeros(0),
        effective_prior=np.zeros((0, 2)),
    )


@kernel
def fade_rows(
    rows: Rows, memory: Memory, count: int, forgotten: Vector, counts_cases: bool, is_wanted: Mask
) -> None:
    """Take the fraction `forgotten` of each row's counts away, as far as its prior allows.

    The rows have just been updated from OLD_MEAN and stored. `counts_cases` says that the rule's σs
    stand for a count of cases, which is so for every rule but gaussian.
    """
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    last = count - 1
    _set_largest_variances(rows, memory, count, counts_cases)
    is_used_up = _pull_toward_prior(rows, memory, count, forgotten)
    if counts_cases:
        _keep_sample_size(rows, count)
    _set_largest_variances(rows, memory, count, counts_cases)  # again, as they depend on the means
    for k in range(last):
        row[UNFADED_VARIANCE, k] = row[VARIANCE, k]
        widened = lesser(row[VARIANCE, k] / (1.0 - forgotten), row[LARGEST_VARIANCE, k])
        row[VARIANCE, k] = where(is_used_up, row[VARIANCE, k], widened)

    # Only wide rows are made feasible. A narrow row may have been stated with σs that are not, and
    # a repair would all but stop it learning.
    scale = each(1.0)
    is_wide = is_wanted & ~is_narrow(row, count)
    if counts_cases and how_many(is_wide):
        # Feasible variances stay so if all shrink by one factor, but not if each is capped alone.
        make_feasible(row, count, is_wide)
        for k in range(count):
            room = row[LARGEST_VARIANCE, k] / row[VARIANCE, k]
            scale = where(is_wide, lesser(scale, room), scale)
    for k in range(last):
        row[VARIANCE, k] = lesser(scale * row[VARIANCE, k], row[LARGEST_VARIANCE, k])
        # The effective prior fades with the rest of the row.
        kept = lesser(each(1.0), row[UNFADED_VARIANCE, k] / row[VARIANCE, k])
        for side in range(2):
            places = 2 * entries[k] + side
            prior_count = gather(memory.effective_prior, places)
            scatter(
                memory.effective_prior, places, where(is_wanted, prior_count * kept, prior_count)
            )
    store_rows(rows, count, is_wanted)


@kernel
def _set_largest_variances(rows: Rows, memory: Memory, count: int, counts_cases: bool) -> None:
    """Fill LARGEST_VARIANCE, the cap that keeps a row at least as sure as its prior.

    The cap is the prior's variance or, if that is more, what the prior's equivalent sample size
    gives at today's mean. A state that has become common needs the latter. With the σ that it had
    while it was rare, it would follow a change more slowly than with no window at all.
    """
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    for k in range(count):
        ceiling = gather(memory.ceiling, entries[k])
        largest = ceiling * ceiling
        if counts_cases:
            prior_spread = gather(memory.prior_spread, entries[k])
            at_this_mean = prior_spread * row[MEAN, k] * (1.0 - row[MEAN, k])
            largest = where(at_this_mean > largest, at_this_mean, largest)
        row[LARGEST_VARIANCE, k] = largest


@kernel
def _pull_toward_prior(rows: Rows, memory: Memory, count: int, forgotten: Vector) -> Mask:
    """Move the means as if one case in each window came from the prior.

    Otherwise the mean of an unseen state would fall exponentially, until no finding could bring it
    back. Return the rows in which the moves would have used up the reference state. Their means
    stay as they were.
    """
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    last = count - 1
    total_variance = each(0.0)
    widest = each(0.0)
    for k in range(last):
        total_variance += row[VARIANCE, k]
        widest += row[MEAN, k] * (1.0 - row[MEAN, k])
    # The ratio is 1/(s + 1), the weight of one case in a row of equivalent sample size s.
    pull = forgotten * lesser(total_variance / widest, each(1.0))
    for k in range(last):
        move = pull * (gather(memory.prior_mean, entries[k]) - row[MEAN, k])
        # A surprise can move a rare state far, and widen its σ past the cap. Once that σ is capped,
        # the whole step would make one case count as dozens. So the step shrinks with σ.
        kept = root(row[LARGEST_VARIANCE, k] / row[VARIANCE, k])
        capped_move = move + (1.0 - kept) * (row[OLD_MEAN, k] - row[MEAN, k] - move)
        move = where(row[VARIANCE, k] > row[LARGEST_VARIANCE, k], capped_move, move)
        move = where(row[SIGMA, k] > 0.0, move, 0.0)
        row[MEAN, k] += move
        row[MEAN, last] -= move

    is_used_up = row[MEAN, last] < SMALLEST_REMAINDER
    for k in range(last):
        row[MEAN, k] = where(is_used_up & (row[SIGMA, k] > 0.0), row[STORED, k], row[MEAN, k])
    row[MEAN, last] = where(is_used_up, row[STORED, last], row[MEAN, last])
    return is_used_up


@kernel
def _keep_sample_size(rows: Rows, count: int) -> None:
    """Rescale the variances, so that the pull leaves the equivalent sample size as it was.

    A state that is never seen owes its whole mean to the pull. If its variance did not follow, the
    row would come to hold two windows of cases.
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
