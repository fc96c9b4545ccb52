"""Repairs σs that no distribution over a row can have, and warns of them.

A file may state any σ for each state, but the states of a row sum to 1, so not all combinations are
feasible (see stick_breaking.py). The same arithmetic gives the σ of a reference state.
"""

import warnings

import numpy as np

from beliefstream.common.errors import BeliefstreamWarning, quoted
from beliefstream.jit import entry_kernel
from beliefstream.jit.simd import LANES, as_vectors, each, next_of, root, scatter, where
from beliefstream.learning.rules.gaussian import is_narrow
from beliefstream.learning.rules.row import SIGMA, VARIANCE, Rows, fetch_rows, rows_of
from beliefstream.learning.rules.stick_breaking import make_feasible
from beliefstream.network.model import Floats, Integers, Network, describe_row

_ITERATIONS_PER_ENTRY = 4


def repair(rows: Rows, *, narrow_too: bool = False) -> None:
    """Move the σs that are not feasible to the nearest that are, in place.

    By default a row that is narrow by eq. 5 is left to its next update. Stored models have such
    rows from the paper's steps, and must open as they were stored.
    """
    _repair_rows.for_work(_ITERATIONS_PER_ENTRY * len(rows.mean))(rows, int(narrow_too))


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
    """Load this module's kernels now, so that no later call is compiled or interpreted."""
    no_rows = rows._replace(reference=rows.reference[:0])
    _repair_rows.load(no_rows, 0)
    _fill_reference_sigmas.load(no_rows, rows.sigma)


def sigma_of_every_state(network: Network) -> Floats:
    """The flat σs, with those of the reference states filled in.

    The result is exact for a Dirichlet or a binary row.
    """
    rows = rows_of(network)
    sigma = rows.sigma.copy()
    _fill_reference_sigmas.for_work(_ITERATIONS_PER_ENTRY * len(sigma))(rows, sigma)
    return sigma


def warn_of_infeasible_sigmas(network: Network, source: str) -> None:
    """Warn of σs that do not fit their rows: once for the wide rows, and once for the narrow."""
    every_row = rows_of(network)
    stated = every_row.sigma.copy()
    repair(every_row, narrow_too=True)
    if np.array_equal(every_row.sigma, stated):
        return
    wide_rows = rows_of(network)
    repair(wide_rows)
    repaired = wide_rows.sigma

    def warn(entries: Integers, outcome: str, remedy: str) -> None:
        first = int(entries[0])
        node, row, state = network.locate(first)
        row_name = describe_row(network.given(node, row), node.gate)
        others = ""
        if len(entries) > 1:
            others = f", and likewise for {len(entries) - 1} more parameters"
        warnings.warn(
            f"{source}: node {quoted(node.name)}, {row_name}: σ = {stated[first]:.3g} for "
            f"{quoted(node.states[state])} does not fit the rest of the row. "
            f"{outcome}{others}. {remedy}",
            BeliefstreamWarning,
            stacklevel=4,
        )

    wide = np.flatnonzero(repaired != stated)
    if len(wide):
        nearest = repaired[wide[0]]
        outcome = f"The rules auto and dirichlet move it to the nearest that does, {nearest:.3g}"
        warn(wide, outcome, "State that σ, or use `ess` for the row")
    narrow = np.flatnonzero(every_row.sigma != repaired)
    if len(narrow):
        outcome = "Under the rule auto that state also moves with the less sure ones before it"
        warn(narrow, outcome, "Put it first in `states`, or use `ess` for the row")
