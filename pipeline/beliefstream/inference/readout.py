"""Kernels that read posteriors and gradients from the workspace after a backward pass."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.inference.arithmetic import ratio, times
from beliefstream.inference.plan import (
    COUNT,
    ENTRIES,
    FIRST,
    LEARNED,
    NO_ROW,
    PROBABILITY,
    Scratch,
    Tables,
)
from beliefstream.jit import at, kernel
from beliefstream.network.model import Floats, Integers


class Gradients(NamedTuple):
    """∂ ln P(e) / ∂θ of one case, as if no state took the remainder. On a polytree it is the factor of eq. 25.

    The `values` are laid out like the means. Whoever uses those of a row sets them back to 0.
    """

    values: Floats
    row_of: NDArray[np.int32]  # NO_ROW where the whole row is fixed
    reached: Integers


def gradients_for(row_starts: Integers, sigma: Floats) -> Gradients:
    rows = np.arange(len(row_starts) - 1, dtype=np.int32)
    rows[np.maximum.reduceat(sigma, row_starts[:-1]) == 0] = NO_ROW
    return Gradients(
        np.zeros(len(sigma)),
        np.repeat(rows, np.diff(row_starts)),
        np.empty(len(rows) + 1, dtype=np.int64),
    )


@kernel
def read_posteriors(
    tables: Tables, scratch: Scratch, work: NDArray[Any], mean: Floats, nodes: Integers, out: Floats
) -> None:
    """Write the posteriors of `nodes` one after another. Only a root may be barren."""
    shift = scratch.used[ENTRIES]
    probability = work[PROBABILITY]
    start = 0
    for node in nodes:
        total = 0.0
        for state in range(tables.sizes[node]):
            share = 0.0
            if not scratch.needed[node]:
                share = mean[tables.source[node] + state]
            elif scratch.state[node] < 0:
                first = scratch.table[node, FIRST]
                for line in range(
                    first + state, first + scratch.table[node, COUNT], tables.sizes[node]
                ):
                    entry = scratch.places[at(line)]
                    share += ratio(times(work[at(entry)], work[at(shift + entry)]), probability)
            elif scratch.state[node] == state:
                share = 1.0
            out[start + state] = share
            total += share
        for state in range(tables.sizes[node]):
            out[start + state] /= total
        start += tables.sizes[node]


@kernel
def add_up_gradients(scratch: Scratch, work: NDArray[Any], weight: float, out: Floats) -> None:
    shift = scratch.used[ENTRIES]
    probability = work[PROBABILITY]
    for line in range(scratch.used[LEARNED]):
        out[at(scratch.sources[line])] += weight * ratio(
            work[at(shift + scratch.places[line])], probability
        )


@kernel
def read_gradients(scratch: Scratch, work: NDArray[Any], gradients: Gradients) -> int:
    """Write the gradients, and list the rows that have one which is not zero, shorter ones first. Return how many."""
    shift = scratch.used[ENTRIES]
    probability = work[PROBABILITY]
    reached = 0
    previous = NO_ROW
    for line in range(scratch.used[LEARNED]):
        source = at(scratch.sources[line])
        gradient = work[at(shift + scratch.places[line])]
        row = gradients.row_of[source]
        gradients.values[source] = ratio(gradient, probability)
        # Zeros come at random, so this selects rather than branches: a row is always written, and sometimes kept.
        gradients.reached[at(reached)] = row
        is_new = (row != previous) & (row != NO_ROW) & (gradient.real > 0.0)
        reached += is_new
        previous = row if is_new else previous
    return reached
