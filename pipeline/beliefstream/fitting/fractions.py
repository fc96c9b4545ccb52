"""The rows that can learn, as the stick fractions of learning/sticks.py, each a Beta with two counts.

That is a Dirichlet where a row's σs come from one `ess`, and it keeps each σ where they do not. A *pair* is an
array of two lines with a column for each fraction: what goes to its state, and what goes to the states after it.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from beliefstream.learning.row import Rows
from beliefstream.network.model import Floats, Integers
from beliefstream.network.rows import SMALLEST_REMAINDER

# Beyond these, rounding decides what a fraction's counts are.
_LEAST_COUNT, _MOST_COUNT = 1e-12, 1e24
_SMALLEST_SHARE = 1e-100


class Fractions:
    def __init__(self, rows: Rows, learnable: NDArray[np.bool_]) -> None:
        row = np.repeat(np.arange(len(rows.reference)), np.diff(rows.start))
        free = np.flatnonzero(learnable)
        widths = np.bincount(row[free], minlength=len(rows.reference))
        references = rows.start[:-1] + rows.reference
        # Rows of one width go together: a line for each, with its free entries and then its reference.
        self._groups: list[Integers] = [
            np.column_stack([free[widths[row[free]] == width].reshape(-1, width), references[widths == width]])
            for width in np.unique(widths[widths > 0])
        ]
        self._mean, self._sigma = rows.mean.copy(), rows.sigma.copy()
        #: The flat parameter that each fraction belongs to.
        self.entries = np.concatenate([free[:0], *(group[:, :-1].ravel() for group in self._groups)])

    def split(self, flat: Floats) -> Floats:
        """The pair of an array laid out like the flat parameters, or a pair for each of its columns."""
        pair = np.empty((2, len(self.entries), *flat.shape[1:]))
        for group, (own, later) in self._by_group(pair):
            own[:] = flat[group[:, :-1]]
            later[:, -1] = flat[group[:, -1]]
            for k in range(own.shape[1] - 1, 0, -1):
                later[:, k - 1] = later[:, k] + own[:, k]
        return pair

    def counts(self, mean: Floats, sigma: Floats) -> Floats:
        """The pair of counts that has these means and σs."""
        parts = self.split(mean)
        shares, experience = shares_of(parts), np.empty((1, len(self.entries)))
        for group, (m, n, stick, out) in self._by_group(shares, parts.sum(axis=0, keepdims=True), experience):
            spread = np.zeros(len(group))
            for k in range(group.shape[1] - 1):
                inherited, square = m[:, k] ** 2 * spread, stick[:, k] ** 2 + spread
                own = sigma[group[:, k]] ** 2 - inherited
                own = np.where(own > 0, own, 0.01 * inherited)  # as `make_feasible` does
                out[:, k] = m[:, k] * n[:, k] * square / np.maximum(own, 1e-300) - 1
                spread = n[:, k] ** 2 * spread + own
        return np.asarray(shares * np.clip(experience, _LEAST_COUNT, _MOST_COUNT))

    def means(self, shares: Floats) -> Floats:
        """All the flat means. Those that cannot learn stay as they were."""
        mean = self._mean.copy()
        for group, (m, n) in self._by_group(shares):
            line = np.column_stack([m, np.ones(len(m))])
            line[:, 1:] *= np.cumprod(n, axis=1)
            mass = self._mean[group].sum(axis=1)
            # A file keeps a reference state only as what the others leave.
            line[:, -1] = np.maximum(line[:, -1], np.minimum(10 * SMALLEST_REMAINDER / mass, 0.5))
            mean[group] = np.maximum(line * (mass / line.sum(axis=1))[:, None], _SMALLEST_SHARE)
        return mean

    def sigmas(self, shares: Floats, experience: Floats) -> Floats:
        """All the flat σs, if each fraction is worth that many cases."""
        sigma = self._sigma.copy()
        for group, (m, n, worth) in self._by_group(shares, experience[None]):
            stick, spread = self._mean[group].sum(axis=1), np.zeros(len(group))
            for k in range(group.shape[1] - 1):
                own = m[:, k] * n[:, k] / (worth[:, k] + 1) * (stick**2 + spread)
                sigma[group[:, k]] = np.maximum(np.sqrt(m[:, k] ** 2 * spread + own), _SMALLEST_SHARE)
                stick, spread = stick * n[:, k], n[:, k] ** 2 * spread + own
        return sigma

    def _by_group(self, *arrays: Floats) -> Iterator[tuple[Integers, list[Floats]]]:
        """Each group, with a view of its part of each line of the arrays, shaped like its free entries."""
        start = 0
        for group in self._groups:
            shape = group[:, 1:].shape
            part = slice(start, start := start + shape[0] * shape[1])
            yield group, [line[part].reshape(*shape, *line.shape[1:]) for array in arrays for line in array]


def shares_of(pair: Floats) -> Floats:
    """Both shares are kept, since 1 less a share near 1 has few digits."""
    return np.asarray(np.maximum(pair / pair.sum(axis=0), _SMALLEST_SHARE))
