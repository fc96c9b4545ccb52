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
    """∂ ln P(e)/∂θ of one case, with every state taken as a parameter of its own.

    Subtracting the value of a row's reference state gives b of eq. 13. On a polytree, a value is
    λ(x)·Π π(u)/P(e), as in eq. 25.

    `values` is laid out like the means. Whoever uses the values of a row sets them back to 0.
    """

    values: Floats
    row_of: NDArray[np.int32]  # each parameter's row, or NO_ROW if the whole row is fixed
    reached: Integers  # the rows that have a gradient in this case


def gradients_for(row_starts: Integers, sigma: Floats) -> Gradients:
    """Allocate the gradients for a network with these rows and flat σs."""
    rows = np.arange(len(row_starts) - 1, dtype=np.int32)
    rows[np.maximum.reduceat(sigma, row_starts[:-1]) == 0] = NO_ROW
    return Gradients(
        values=np.zeros(len(sigma)),
        row_of=np.repeat(rows, np.diff(row_starts)),
        reached=np.empty(len(rows) + 1, dtype=np.int64),
    )


@kernel
def read_posteriors(
    tables: Tables, scratch: Scratch, work: NDArray[Any], mean: Floats, nodes: Integers, out: Floats
) -> None:
    """Write the posteriors of `nodes` into `out`, one after another. Only a root may be barren.

    P(x | e) is the sum of θ·∂P(e)/∂θ over the entries of the node's table for x, divided by P(e).
    """
    shift = scratch.used[ENTRIES]
    probability = work[PROBABILITY]
    start = 0
    for node in nodes:
        total = 0.0
        for state in range(tables.sizes[node]):
            posterior = 0.0
            if not scratch.needed[node]:
                posterior = mean[tables.source[node] + state]
            elif scratch.state[node] < 0:
                first = scratch.table[node, FIRST]
                stop = first + scratch.table[node, COUNT]
                for line in range(first + state, stop, tables.sizes[node]):
                    entry = scratch.places[at(line)]
                    posterior += ratio(times(work[at(entry)], work[at(shift + entry)]), probability)
            elif scratch.state[node] == state:
                posterior = 1.0
            out[start + state] = posterior
            total += posterior
        for state in range(tables.sizes[node]):
            out[start + state] /= total
        start += tables.sizes[node]


@kernel
def add_up_gradients(scratch: Scratch, work: NDArray[Any], weight: float, out: Floats) -> None:
    """Add the case's gradient, times its weight, to `out`, which is laid out like the means."""
    shift = scratch.used[ENTRIES]
    probability = work[PROBABILITY]
    for line in range(scratch.used[LEARNED]):
        derivative = work[at(shift + scratch.places[line])]
        out[at(scratch.sources[line])] += weight * ratio(derivative, probability)


@kernel
def read_gradients(scratch: Scratch, work: NDArray[Any], gradients: Gradients) -> int:
    """Fill in `gradients`, and return the number of rows that the case reached.

    A row is reached if it has a gradient that is not 0. Shorter rows are listed first.
    """
    shift = scratch.used[ENTRIES]
    probability = work[PROBABILITY]
    reached = 0
    previous = NO_ROW
    for line in range(scratch.used[LEARNED]):
        source = at(scratch.sources[line])
        derivative = work[at(shift + scratch.places[line])]
        row = gradients.row_of[source]
        gradients.values[source] = ratio(derivative, probability)
        # Zeros come at random, so a branch would be mispredicted. Instead the row is always written
        # to the end of the list, which grows only if the row belongs there.
        gradients.reached[at(reached)] = row
        is_new = (row != previous) & (row != NO_ROW) & (derivative.real > 0.0)
        reached += is_new
        previous = row if is_new else previous
    return reached
