"""σs that no distribution over a row can have, and the σ that a row implies for its reference state."""

import warnings

import numpy as np

from beliefstream.common.errors import BeliefstreamWarning, quoted
from beliefstream.jit import entry_kernel
from beliefstream.jit.simd import LANES, as_vectors, each, next_of, root, scatter, where
from beliefstream.learning.rules.gaussian import is_narrow
from beliefstream.learning.rules.row import SIGMA, VARIANCE, Rows, fetch_rows, rows_of
from beliefstream.learning.rules.stick_breaking import make_feasible
from beliefstream.network.model import Floats, Integers, Network, describe_row

_TURNS_PER_ENTRY = 4


def repair(rows: Rows, *, narrow_too: bool = False) -> None:
    """Make the σs feasible.

    A narrow row is by default left to its next step (sticks.py). Stored models hold such rows from the paper's steps,
    and must open as they were stored.
    """
    _repair_rows.for_work(_TURNS_PER_ENTRY * len(rows.mean))(rows, int(narrow_too))


@entry_kernel
def _repair_rows(rows: Rows, narrow_too: int) -> None:
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    for first in range(0, len(rows.reference), LANES):
        count = fetch_rows(rows, next_of(first, len(rows.reference)))
        is_wanted = each(True) if narrow_too else ~is_narrow(row, count)
        has_moved = make_feasible(row, count, is_wanted)
        for k in range(count - 1):
            scatter(rows.sigma, entries[k], where(has_moved, root(row[VARIANCE, k]), row[SIGMA, k]))


@entry_kernel
def _fill_reference_sigmas(rows: Rows, out: Floats) -> None:
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    for first in range(0, len(rows.reference), LANES):
        count = fetch_rows(rows, next_of(first, len(rows.reference)))
        make_feasible(row, count, each(True))
        scatter(out, entries[count - 1], root(row[VARIANCE, count - 1]))


def load_kernels(rows: Rows) -> None:
    """Run both on no row, so that a later call waits for neither the compiler nor the interpreter."""
    none = rows._replace(reference=rows.reference[:0])
    _repair_rows.load(none, 0)
    _fill_reference_sigmas.load(none, rows.sigma)


def sigma_of_every_state(network: Network) -> Floats:
    """The flat σs, with the reference states filled in. That is exact for a Dirichlet or a binary row."""
    rows = rows_of(network)
    sigma = rows.sigma.copy()
    _fill_reference_sigmas.for_work(_TURNS_PER_ENTRY * len(sigma))(rows, sigma)
    return sigma


def warn_of_infeasible_sigmas(network: Network, source: str) -> None:
    every_row = rows_of(network)
    stated = every_row.sigma.copy()
    repair(every_row, narrow_too=True)
    if np.array_equal(every_row.sigma, stated):
        return
    wide_rows = rows_of(network)
    repair(wide_rows)
    repaired = wide_rows.sigma

    def warn(entries: Integers, outcome: str, remedy: str) -> None:
        node, row, state = network.locate(first := int(entries[0]))
        place = f"{source}: node {quoted(node.name)}, {describe_row(network.given(node, row), node.gate)}"
        cause = f"σ = {stated[first]:.3g} for {quoted(node.states[state])} does not fit the rest of the row"
        others = (
            f", and likewise for {len(entries) - 1} more parameters" if len(entries) > 1 else ""
        )
        warnings.warn(
            f"{place}: {cause}. {outcome}{others}. {remedy}", BeliefstreamWarning, stacklevel=4
        )

    wide = np.flatnonzero(repaired != stated)
    if len(wide):
        outcome = f"The rules auto and dirichlet move it to the nearest that does, {repaired[wide[0]]:.3g}"
        warn(wide, outcome, "State that σ, or use `ess` for the row")
    narrow = np.flatnonzero(every_row.sigma != repaired)
    if len(narrow):
        outcome = "Under the rule auto that state also moves with the less sure ones before it"
        warn(narrow, outcome, "Put it first in `states`, or use `ess` for the row")
