"""Rows as counts of cases, which can be added and taken apart where means and σs cannot.

Each stick fraction of a row (see stick_breaking.py) is a Beta with two counts: the cases for its
state, and those for the later free states or the reference. `Counts` has these two for each flat
parameter, and zeros where it is not free.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beliefstream.common.options import Rule
from beliefstream.learning.rules.gaussian import NARROW
from beliefstream.learning.rules.row import LEAST_EXPERIENCE, Rows
from beliefstream.network.model import Floats, Integers
from beliefstream.network.rows import SMALLEST_REMAINDER

Counts = NDArray[np.float64]

#: In a row that is worth more, one case is lost to rounding.
MOST_COUNTED = 1e12
_SMALLEST = 1e-150


class StickBreaking:
    """The free parameters of an unfolded network, row by row, and the way between their moments and their counts.

    Arrays called `each` run over the free parameters alone. A row here is one that has any.
    """

    def __init__(self, rows: Rows) -> None:
        self.size = len(rows.mean)
        self._start = rows.start
        self.entries = np.flatnonzero(rows.sigma > 0)
        owners = np.searchsorted(rows.start, self.entries, side="right") - 1
        #: Each row's number among all of the network's, its first free parameter, and each parameter's row.
        self.rows, self.first, self.row = np.unique(owners, return_index=True, return_inverse=True)
        self.references: Integers = rows.start[self.rows] + rows.reference[self.rows]
        ranks = np.arange(len(owners)) - self.first[self.row]
        self._ranks = np.split(np.argsort(ranks, kind="stable"), np.cumsum(np.bincount(ranks))[:-1])

    def summed(self, each: NDArray[Any]) -> Floats:
        """Over each row."""
        return np.add.reduceat(each, self.first, dtype=np.float64) if len(each) else 1.0 * each

    def experience(self, counts: Counts) -> Floats:
        """How many cases stand behind each row."""
        return np.asarray(counts[self.entries[self.first]].sum(axis=1))

    def spread(self, each: Floats) -> Floats:
        """Laid out like the flat parameters."""
        flat = np.zeros((self.size, *each.shape[1:]))
        flat[self.entries] = each
        return flat

    def counts(self, mean: Floats, sigma: Floats, rule: Rule) -> Counts:
        """The counts that a rule sees in flat means and σs."""
        own = mean[self.entries]
        variance = np.maximum(sigma[self.entries] ** 2, _SMALLEST)
        rest = self._rests(own, mean[self.references])
        stick = own + rest
        if rule == Rule.DIRICHLET:
            mass = stick[self.first]
            experience = self.summed(own * (mass[self.row] - own)) / self.summed(variance) - 1
            total = (np.where(experience > 0, experience, LEAST_EXPERIENCE) / mass)[
                self.row
            ] * stick
        else:
            total = np.empty(len(own))
            left = np.zeros(len(self.rows))
            for at in self._ranks:
                m = own[at] / stick[at]
                n = rest[at] / stick[at]
                before = left[self.row[at]]
                inherited = m * m * before
                scale = stick[at] ** 2 + before
                # A variance that is too small for the row is the fraction's own, as the step reads it (sticks.py).
                v = (
                    np.where(variance[at] > inherited, variance[at] - inherited, variance[at])
                    / scale
                )
                v = np.where(v < m * n, v, m * n / (1 + LEAST_EXPERIENCE))
                total[at] = m * n / v - 1
                left[self.row[at]] = n * n * before + v * scale
        return self.spread(np.stack([own, rest], axis=1) * (total / stick)[:, None])

    def write(
        self, counts: Counts, chosen: NDArray[np.bool_], mean: Floats, sigma: Floats, rule: Rule
    ) -> None:
        """Put counts into the `chosen` rows of flat means and σs. A row that would not be valid stays as it is."""
        each = np.maximum(counts[self.entries], _SMALLEST)
        total = each.sum(axis=1)
        mass = self.summed(mean[self.entries]) + mean[self.references]
        m, n = each.T / total
        own = np.empty(len(m))
        variance = np.empty(len(m))
        stick = mass.copy()
        left = np.zeros(len(mass))
        for at in self._ranks:
            row = self.row[at]
            added = m[at] * n[at] / (total[at] + 1) * (stick[row] ** 2 + left[row])
            own[at], variance[at] = m[at] * stick[row], m[at] ** 2 * left[row] + added
            stick[row], left[row] = n[at] * stick[row], n[at] ** 2 * left[row] + added
        if rule == Rule.DIRICHLET:
            widest = own * (mass[self.row] - own)
            variance = (
                widest
                * (self.summed(variance) / np.maximum(self.summed(widest), _SMALLEST))[self.row]
            )
        chosen = chosen & (stick > 2 * SMALLEST_REMAINDER) & (self.summed(~(variance > 0)) == 0)
        moved = chosen[self.row]
        mean[self.entries[moved]], sigma[self.entries[moved]] = own[moved], np.sqrt(variance[moved])
        self._take_remainders(chosen, mean)

    def mixed(self, each: Floats, weights: Floats) -> Counts:
        """Counts with the means of a mixture, and its fractions' variances. `each` has a line for each component."""
        total = each.sum(axis=2)
        m = each[..., 0] / total
        n = each[..., 1] / total
        result = np.empty((len(m), 2))
        weights = weights.copy()
        for at in self._ranks:
            share = weights[self.row[at]]
            share /= share.sum(axis=1, keepdims=True)
            means = np.stack([(share * m[at]).sum(axis=1), (share * n[at]).sum(axis=1)], axis=1)
            variance = (
                share * (m[at] * n[at] / (total[at] + 1) + (m[at] - means[:, :1]) ** 2)
            ).sum(axis=1)
            result[at] = means * np.maximum(means.prod(axis=1) / variance - 1, _SMALLEST)[:, None]
            weights[self.row[at]] = (
                share * n[at]
            )  # a later fraction matters as far as some stick is left for it
        return self.spread(result)

    def by_state(self, counts: Counts, mean: Floats) -> Floats:
        """One count for each flat parameter. Where a row's fractions disagree, `mean` shares the difference out."""
        each = counts[self.entries]
        own = mean[self.entries]
        fraction = own / (own + self._rests(own, mean[self.references]))
        flat = np.zeros(self.size)
        left = self.experience(counts)
        for at in self._ranks:
            row = self.row[at]
            taken = np.clip(
                each[at, 0] + (left[row] - each[at].sum(axis=1)) * fraction[at], 0, left[row]
            )
            flat[self.entries[at]], left[row] = taken, left[row] - taken
        flat[self.references] = left
        return flat

    def from_states(self, flat: Floats) -> Counts:
        own = flat[self.entries]
        return self.spread(np.stack([own, self._rests(own, flat[self.references])], axis=1))

    def are_narrow(self, mean: Floats, sigma: Floats) -> NDArray[np.bool_]:
        """For each row, whether eq. 5 holds."""
        own = mean[self.entries]
        spread = sigma[self.entries]
        wide = self.summed(spread > NARROW * np.minimum(own, 1 - own))
        return np.asarray(
            (wide == 0) & (self.summed(spread**2) <= (NARROW * mean[self.references]) ** 2)
        )

    def are_dirichlets(self, mean: Floats, sigma: Floats, tolerance: float) -> NDArray[np.bool_]:
        """For each row, whether one count gives all of its σs."""
        own = mean[self.entries]
        mass = self.summed(own) + mean[self.references]
        narrowing = sigma[self.entries] ** 2 / (own * np.maximum(mass[self.row] - own, _SMALLEST))
        return np.asarray(
            self.summed(~np.isclose(narrowing, narrowing[self.first][self.row], tolerance, 0)) == 0
        )

    def _rests(self, each: Floats, of_references: Floats) -> Floats:
        """For each free parameter, the sum over the later ones and the reference."""
        rests = np.empty(len(each))
        tail = of_references.copy()
        for at in reversed(self._ranks):
            rests[at] = tail[self.row[at]]
            tail[self.row[at]] += each[at]
        return rests

    def _take_remainders(self, chosen: NDArray[np.bool_], mean: Floats) -> None:
        # Added in the order that the kernel uses, so that a saved row loads bit for bit.
        rows = self.rows[chosen]
        references = self.references[chosen]
        starts = self._start[rows]
        sizes = np.diff(self._start)[rows]
        others = np.zeros(len(rows))
        mean[references] = 0.0
        for state in range(sizes.max(initial=0)):
            others[sizes > state] += mean[starts[sizes > state] + state]
        mean[references] = 1.0 - others
