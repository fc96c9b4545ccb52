"""Kernels that read posteriors and slopes from the workspace after a backward pass."""

from typing import Any

from numpy.typing import NDArray

from beliefstream.inference.arithmetic import like, ratio, times
from beliefstream.inference.evidence import FIRST_SOFT
from beliefstream.inference.plan import PROBABILITY, Scratch, Tables
from beliefstream.jit import at, kernel
from beliefstream.network.model import Floats, Integers


@kernel
def read_posteriors(
    tables: Tables, scratch: Scratch, work: NDArray[Any], mean: Floats, nodes: Integers, out: Floats
) -> None:
    """Write the posteriors of `nodes` one after another. Only a root may be barren."""
    shift, probability = scratch.used[0], work[PROBABILITY]
    start = 0
    for node in nodes:
        total = 0.0
        for state in range(tables.sizes[node]):
            share = 0.0
            if not scratch.needed[node]:
                share = mean[tables.source[node] + state]
            elif scratch.state[node] < 0:
                for row in range(scratch.reached_start[node], scratch.reached_start[node + 1]):
                    entry = scratch.reached[row, 1] + state * scratch.own_stride[node]
                    share += ratio(times(work[entry], work[shift + entry]), probability)
            elif scratch.state[node] == state:
                share = 1.0
            out[start + state] = share
            total += share
        for state in range(tables.sizes[node]):
            out[start + state] /= total
        start += tables.sizes[node]


@kernel
def read_slopes(
    tables: Tables,
    scratch: Scratch,
    work: NDArray[Any],
    likelihoods: Floats,
    variable: int,
    position: int,
    out: Floats,
) -> bool:
    """Write ∂ ln P(e) / ∂θ for each state of the row at `position`, as if no state took the remainder.

    On a polytree this is λ(x) Π π(uᵢ) / Σ λπ, the factor of eq. 25. Return whether any is not zero.
    """
    shift, probability = scratch.used[0], work[PROBABILITY]
    finding, size = scratch.state[at(variable)], tables.sizes[at(variable)]
    if finding >= 0:
        slope = ratio(work[at(shift + position)], probability)
        for state in range(size):
            out[state] = slope if state == finding else 0.0
        return bool(slope != 0.0)
    is_reached, stride = False, scratch.own_stride[at(variable)]
    for state in range(size):
        slope = work[at(shift + position + state * stride)]
        if finding <= FIRST_SOFT:
            slope = times(slope, like(slope, likelihoods[FIRST_SOFT - finding + state]))
        out[state] = ratio(slope, probability)
        is_reached |= slope.real != 0.0
    return is_reached
