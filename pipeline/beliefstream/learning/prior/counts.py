"""Converts between a row's means and σs, and counts of cases, which can be added and subtracted.

Each stick-breaking fraction of a row is a Beta distribution with two counts: the cases of its own
state, and the cases of the later free states and the reference state. `Counts` has this pair for
each flat parameter, and zeros where the parameter is not free.

The names m, n, v and stick are those of rules/stick_breaking.py.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beliefstream.common.options import Rule
from beliefstream.learning.rules.gaussian import NARROW
from beliefstream.learning.rules.row import LEAST_SAMPLE_SIZE, Rows
from beliefstream.network.model import Floats, Integers
from beliefstream.network.rows import SMALLEST_REMAINDER

Counts = NDArray[np.float64]

#: In a row whose equivalent sample size is larger, one more case is lost to rounding.
MOST_COUNTED = 1e12
_SMALLEST = 1e-150


class StickBreaking:
    """An index of an unfolded network's free parameters, and the conversions to and from counts.

    A row here is one that has a free parameter. Arrays come in three layouts. Flat arrays, such as
    `mean`, `sigma` and `Counts`, cover every parameter. Others have an entry for each free
    parameter, or for each row. `flat[entries]` gives the free parameters, and `per_row[row]`
    repeats a row's value for each of them.
    """

    def __init__(self, rows: Rows) -> None:
        self.size = len(rows.mean)
        self._start = rows.start
        #: The flat position of each free parameter.
        self.entries = np.flatnonzero(rows.sigma > 0)
        owners = np.searchsorted(rows.start, self.entries, side="right") - 1
        numbers, first, row = np.unique(owners, return_index=True, return_inverse=True)
        #: Each row's number among all rows of the network.
        self.rows = numbers
        #: Each row's first free parameter.
        self.first = first
        #: Each free parameter's row.
        self.row = row
        #: The flat position of each row's reference state.
        self.references: Integers = rows.start[self.rows] + rows.reference[self.rows]
        # The first free parameter of every row, then the second of every row that has one, and so
        # on. A loop over these breaks the sticks of all rows at once.
        ranks = np.arange(len(owners)) - self.first[self.row]
        self._ranks = np.split(np.argsort(ranks, kind="stable"), np.cumsum(np.bincount(ranks))[:-1])

    def summed(self, values: NDArray[Any]) -> Floats:
        """Sum the values of the free parameters within each row."""
        if not len(values):
            return values.astype(np.float64)
        return np.asarray(np.add.reduceat(values, self.first, dtype=np.float64))

    def sample_sizes(self, counts: Counts) -> Floats:
        """The equivalent sample size of each row, which is the sum of its first pair of counts."""
        return np.asarray(counts[self.entries[self.first]].sum(axis=1))

    def spread(self, values: Floats) -> Floats:
        """Put the values of the free parameters into a flat array, with zeros elsewhere."""
        flat = np.zeros((self.size, *values.shape[1:]))
        flat[self.entries] = values
        return flat

    def counts(self, mean: Floats, sigma: Floats, rule: Rule) -> Counts:
        """The counts that flat means and σs stand for, as this rule reads them."""
        own = mean[self.entries]
        variance = np.maximum(sigma[self.entries] ** 2, _SMALLEST)
        rest = self._later_sums(own, mean[self.references])
        stick = own + rest
        if rule == Rule.DIRICHLET:
            sizes = self._dirichlet_sizes(own, variance, stick)
        else:
            sizes = self._beta_sizes(own, variance, rest, stick)
        return self.spread(np.stack([own, rest], axis=1) * (sizes / stick)[:, None])

    def _dirichlet_sizes(self, own: Floats, variance: Floats, stick: Floats) -> Floats:
        """The equivalent sample size of each fraction, if each row is one Dirichlet."""
        mass = stick[self.first]
        row_sizes = self.summed(own * (mass[self.row] - own)) / self.summed(variance) - 1
        row_sizes = np.where(row_sizes > 0, row_sizes, LEAST_SAMPLE_SIZE)
        return np.asarray((row_sizes / mass)[self.row] * stick)

    def _beta_sizes(self, own: Floats, variance: Floats, rest: Floats, stick: Floats) -> Floats:
        """The equivalent sample size of each fraction, if the fractions are independent Betas."""
        sizes = np.empty(len(own))
        stick_variance = np.zeros(len(self.rows))
        for free in self._ranks:
            row = self.row[free]
            m = own[free] / stick[free]
            n = rest[free] / stick[free]
            inherited = m * m * stick_variance[row]
            scale = stick[free] ** 2 + stick_variance[row]
            # As in `skewed_step`, a variance too small for the row is read as the fraction's own.
            is_feasible = variance[free] > inherited
            v = np.where(is_feasible, variance[free] - inherited, variance[free]) / scale
            v = np.where(v < m * n, v, m * n / (1 + LEAST_SAMPLE_SIZE))
            sizes[free] = m * n / v - 1
            stick_variance[row] = n * n * stick_variance[row] + v * scale
        return sizes

    def write(
        self, counts: Counts, chosen: NDArray[np.bool_], mean: Floats, sigma: Floats, rule: Rule
    ) -> None:
        """Turn counts into means and σs, in place, for the `chosen` rows.

        A row that would not be valid stays as it is.
        """
        pairs = np.maximum(counts[self.entries], _SMALLEST)
        total = pairs.sum(axis=1)
        mass = self.summed(mean[self.entries]) + mean[self.references]
        m, n = pairs.T / total
        own = np.empty(len(m))
        variance = np.empty(len(m))
        stick = mass.copy()
        stick_variance = np.zeros(len(mass))
        for free in self._ranks:
            row = self.row[free]
            v = m[free] * n[free] / (total[free] + 1)
            own_variance = v * (stick[row] ** 2 + stick_variance[row])
            own[free] = m[free] * stick[row]
            variance[free] = m[free] ** 2 * stick_variance[row] + own_variance
            stick[row] = n[free] * stick[row]
            stick_variance[row] = n[free] ** 2 * stick_variance[row] + own_variance
        if rule == Rule.DIRICHLET:
            widest = own * (mass[self.row] - own)
            shrinkage = self.summed(variance) / np.maximum(self.summed(widest), _SMALLEST)
            variance = widest * shrinkage[self.row]
        is_valid = (stick > 2 * SMALLEST_REMAINDER) & (self.summed(~(variance > 0)) == 0)
        chosen = chosen & is_valid
        moved = chosen[self.row]
        mean[self.entries[moved]] = own[moved]
        sigma[self.entries[moved]] = np.sqrt(variance[moved])
        self._take_remainders(chosen, mean)

    def mixed(self, components: Floats, weights: Floats) -> Counts:
        """The counts whose fractions have the same means and variances as a mixture's.

        `components` has a pair of counts for each free parameter and component. `weights` has a
        weight for each row and component.
        """
        total = components.sum(axis=2)
        m = components[..., 0] / total
        n = components[..., 1] / total
        result = np.empty((len(m), 2))
        weights = weights.copy()
        for free in self._ranks:
            weight = weights[self.row[free]]
            weight /= weight.sum(axis=1, keepdims=True)
            mixed_m = (weight * m[free]).sum(axis=1)
            mixed_n = (weight * n[free]).sum(axis=1)
            means = np.stack([mixed_m, mixed_n], axis=1)
            within = m[free] * n[free] / (total[free] + 1)
            between = (m[free] - mixed_m[:, None]) ** 2
            variance = (weight * (within + between)).sum(axis=1)
            sample_size = np.maximum(means.prod(axis=1) / variance - 1, _SMALLEST)
            result[free] = means * sample_size[:, None]
            # A component matters to the later fractions as far as it leaves them some stick.
            weights[self.row[free]] = weight * n[free]
        return self.spread(result)

    def by_state(self, counts: Counts, mean: Floats) -> Floats:
        """Turn pairs of counts into one count for each state, as a flat array.

        After incomplete cases, a fraction's two counts need not sum to what the earlier fractions
        leave. The difference is divided between the two in proportion to `mean`.
        """
        pairs = counts[self.entries]
        own = mean[self.entries]
        fraction = own / (own + self._later_sums(own, mean[self.references]))
        flat = np.zeros(self.size)
        left = self.sample_sizes(counts)
        for free in self._ranks:
            row = self.row[free]
            difference = left[row] - pairs[free].sum(axis=1)
            taken = np.clip(pairs[free, 0] + difference * fraction[free], 0, left[row])
            flat[self.entries[free]] = taken
            left[row] = left[row] - taken
        flat[self.references] = left
        return flat

    def from_states(self, flat: Floats) -> Counts:
        """Turn one count for each state into pairs of counts."""
        own = flat[self.entries]
        return self.spread(np.stack([own, self._later_sums(own, flat[self.references])], axis=1))

    def are_narrow(self, mean: Floats, sigma: Floats) -> NDArray[np.bool_]:
        """For each row, whether eq. 5 holds. This is `gaussian.is_narrow` for whole arrays."""
        own = mean[self.entries]
        own_sigma = sigma[self.entries]
        wide_parameters = self.summed(own_sigma > NARROW * np.minimum(own, 1 - own))
        reference_is_narrow = self.summed(own_sigma**2) <= (NARROW * mean[self.references]) ** 2
        return np.asarray((wide_parameters == 0) & reference_is_narrow)

    def are_dirichlets(self, mean: Floats, sigma: Floats, tolerance: float) -> NDArray[np.bool_]:
        """For each row, whether one equivalent sample size gives all of its σs."""
        own = mean[self.entries]
        mass = self.summed(own) + mean[self.references]
        shrinkage = sigma[self.entries] ** 2 / (own * np.maximum(mass[self.row] - own, _SMALLEST))
        agrees = np.isclose(shrinkage, shrinkage[self.first][self.row], rtol=tolerance, atol=0)
        return np.asarray(self.summed(~agrees) == 0)

    def _later_sums(self, values: Floats, reference_values: Floats) -> Floats:
        """For each free parameter, the sum over the later ones and the reference."""
        sums = np.empty(len(values))
        tail = reference_values.copy()
        for free in reversed(self._ranks):
            sums[free] = tail[self.row[free]]
            tail[self.row[free]] += values[free]
        return sums

    def _take_remainders(self, chosen: NDArray[np.bool_], mean: Floats) -> None:
        """Give each chosen row's reference state the remainder (eq. 17).

        The states are added in the order that the kernel uses, so that a saved row loads bit for
        bit.
        """
        rows = self.rows[chosen]
        references = self.references[chosen]
        starts = self._start[rows]
        sizes = np.diff(self._start)[rows]
        others = np.zeros(len(rows))
        mean[references] = 0.0
        for state in range(sizes.max(initial=0)):
            others[sizes > state] += mean[starts[sizes > state] + state]
        mean[references] = 1.0 - others
