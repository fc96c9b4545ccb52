"""σs that no distribution over a row can have, and the σ that a row implies for its reference state."""

import warnings

import numpy as np

from beliefstream.errors import BeliefstreamWarning, quoted
from beliefstream.jit import entry_kernel, kernel
from beliefstream.learning.gaussian import is_narrow
from beliefstream.learning.row import VARIANCE, Rows, fetch_row, rows_of
from beliefstream.learning.sticks import make_feasible
from beliefstream.network.model import Floats, Network, describe_row

_TURNS_PER_ENTRY = 4


@kernel
def repair_row(rows: Rows, index: int) -> None:
    """Make a row's σs feasible, unless eq. 5 holds, where the paper's step takes them as they are."""
    count = fetch_row(rows, index)
    if not is_narrow(rows.row, count) and make_feasible(rows.row, count):
        for k in range(count - 1):
            rows.sigma[rows.entries[k]] = np.sqrt(rows.row[VARIANCE, k])


def repair(rows: Rows) -> None:
    _repair_rows.for_work(_TURNS_PER_ENTRY * len(rows.mean))(rows)


@entry_kernel
def _repair_rows(rows: Rows) -> None:
    for index in range(len(rows.reference)):
        repair_row(rows, index)


@entry_kernel
def _fill_reference_sigmas(rows: Rows, out: Floats) -> None:
    for index in range(len(rows.reference)):
        count = fetch_row(rows, index)
        make_feasible(rows.row, count)
        out[rows.start[index] + rows.reference[index]] = np.sqrt(rows.row[VARIANCE, count - 1])


def load_kernels(rows: Rows) -> None:
    """Run both on no row, so that a later call need not wait for the compiler."""
    none = rows._replace(reference=rows.reference[:0])
    _repair_rows(none)
    _fill_reference_sigmas(none, rows.sigma)


def sigma_of_every_state(network: Network) -> Floats:
    """The flat σs, with the reference states filled in. That is exact for a Dirichlet or a binary row."""
    rows = rows_of(network)
    sigma = rows.sigma.copy()
    _fill_reference_sigmas.for_work(_TURNS_PER_ENTRY * len(sigma))(rows, sigma)
    return sigma


def warn_of_infeasible_sigmas(network: Network, source: str) -> None:
    rows = rows_of(network)
    stated = rows.sigma.copy()
    repair(rows)
    moved = np.flatnonzero(rows.sigma != stated)
    if not len(moved):
        return
    node, row, state = network.locate(first := int(moved[0]))
    given = network.given(node, row)
    others = f", and likewise for {len(moved) - 1} more parameters" if len(moved) > 1 else ""
    warnings.warn(
        f"{source}: node {quoted(node.name)}, {describe_row(given, node.gate)}: σ = {stated[first]:.3g} for "
        f"{quoted(node.states[state])} does not fit the rest of the row. The rules auto and dirichlet move it "
        f"to the nearest that does, {rows.sigma[first]:.3g}{others}. State that σ, or use `ess` for the row",
        BeliefstreamWarning,
        stacklevel=3,
    )
