"""Expectation-maximization, on the same gradients that the learning rules use.

A parameter's mean times its gradient is its expected count in a case. EM works on the stick
fractions of learning/prior/counts.py, so each stated σ counts. A *round* sets every fraction from
the prior's counts plus the expected ones. That raises the *height*, ln P(cases) + Σ α ln θ, and a
*climb* is a series of rounds from one start. On complete cases, the first round gives the exact
posterior means.

Arrays of counts and of shares have two columns, and a row for each fraction that is fitted.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.cases.encoding import EncodedBatch
from beliefstream.common.options import Rule
from beliefstream.fitting.spool import Spool
from beliefstream.learning.engine import Engine
from beliefstream.learning.gradients import gradients_and_weights
from beliefstream.network.model import Floats
from beliefstream.network.rows import SMALLEST_REMAINDER

# The limit on SQUAREM's step length at first, and the factor by which that limit changes.
_FIRST_LEAP = 4.0
_LEAP_GROWTH = 4.0
_TINY = 1e-100


class Point(NamedTuple):
    """The result of one round at `shares`. The next round starts from the shares of `counts`."""

    shares: Floats
    counts: Floats
    log_likelihood: float
    height: float


class Climber:
    """Runs EM on the spooled cases, changing the engine's rows in place.

    `chosen` marks the rows to fit, among those that have a free parameter. `on_cases` is called
    with the number of cases in each batch that is propagated.
    """

    def __init__(
        self,
        engine: Engine,
        spool: Spool,
        chosen: NDArray[np.bool_],
        on_cases: Callable[[int], object],
    ) -> None:
        self._engine = engine
        self._spool = spool
        self._chosen = chosen
        self._on_cases = on_cases
        sticks = engine.reviewer.ledger.sticks
        self._sticks = sticks
        self._moves = chosen[sticks.row]
        #: The flat parameter of each fraction, and its row.
        self.entries = sticks.entries[self._moves]
        self.rows = sticks.row[self._moves]
        #: The prior's counts.
        self.prior = sticks.counts(*engine.flat_parameters(), Rule.AUTO)[self.entries]

    def shares_at(self, mean: Floats) -> Floats:
        """Convert flat means to the shares of the fitted fractions."""
        return shares_of(self._sticks.from_states(mean)[self.entries])

    def points(self, start: Floats) -> Iterator[Point]:
        """Yield the highest point so far after each round, without end.

        After every two rounds, it leaps ahead along their path (SQUAREM). A leap is kept only if
        the height is no lower one round later.
        """
        longest = _FIRST_LEAP
        first = self._round(start)
        yield first
        while True:
            second = self._round(shares_of(first.counts))
            yield second

            # Square roots keep a leap from making a count negative, and give every count about the
            # same noise.
            path = (first.shares, second.shares, shares_of(second.counts))
            totals = second.counts.sum(axis=1)
            before, between, after = (np.sqrt(shares * totals[:, None]) for shares in path)
            pace = between - before
            bend = after - 2 * between + before
            ratio = np.linalg.norm(pace) / max(float(np.linalg.norm(bend)), _TINY)
            length = float(np.clip(ratio, 1, longest))
            roots = before + 2 * length * pace + length**2 * bend
            landed = self._round(shares_of(np.square(roots)))
            yield second
            first = self._round(shares_of(landed.counts))
            if not first.height >= second.height:
                first = second
                longest = max(length / _LEAP_GROWTH, 1)
            elif length == longest:
                longest *= _LEAP_GROWTH
            yield first

    def settle(self, shares: Floats) -> None:
        """Set the engine's rows to these shares, with σs from the curvature of the height.

        P(e) is linear in a fraction, so a case's curvature is the square of its gradient.
        """
        mean = self._move_to(shares)
        m, n = shares.T  # each fraction, and 1 less it
        sticks = self._sticks
        squares = self.prior[:, 0] * n**2 + self.prior[:, 1] * m**2
        last = np.searchsorted(self.rows, self.rows, side="right") - 1
        references = sticks.references[self.rows]
        for gradients, weights in gradients_and_weights(self._engine, self._spool):
            own = gradients[:, self.entries] * mean[self.entries]
            so_far = np.cumsum(own, axis=1)
            later = so_far[:, last] - so_far + gradients[:, references] * mean[references]
            squares += weights @ np.square(own * n - later * m)
            self._on_cases(len(weights))
        # A loaded file's σs cap what fading can give back, so they must not claim more than a
        # window.
        most = np.maximum(self._engine.reviewer.ledger.window[self.rows], self.prior.sum(axis=1))
        self._move_to(shares * np.minimum(squares / (m * n), most)[:, None])

    def _round(self, shares: Floats) -> Point:
        """Pass over the cases once at these shares, and sum their expected counts."""
        mean = self._move_to(shares)
        gradients = np.zeros(len(mean))
        log_likelihood = 0.0
        for cases in self._spool:
            answers = self._engine.summed_gradients(EncodedBatch(cases, {}))
            gradients += answers.posteriors[0]
            log_likelihood += float(cases.weights @ answers.log_likelihoods)
            self._on_cases(len(cases.weights))
        # The terms in `ratio` - 1 sum to zero. They take out the rounding that a very firm prior
        # would magnify.
        ratio = shares / shares_of(self.prior)
        height = log_likelihood + float(np.sum(self.prior * (np.log(ratio) - (ratio - 1))))
        expected = mean * gradients
        # A row holds its reference state only as what the others leave, so that must not be lost in
        # rounding.
        references = self._sticks.references
        seen = self._sticks.summed(expected[self._sticks.entries])
        expected[references] = np.maximum(expected[references], 100 * SMALLEST_REMAINDER * seen)
        counts = self.prior + self._sticks.from_states(expected)[self.entries]
        return Point(shares, counts, log_likelihood, height)

    def _move_to(self, counts: Floats) -> Floats:
        """Write the counts into the engine's rows as means and σs, and return all the means."""
        rows = self._engine.rows
        flat = np.ones((self._sticks.size, 2))
        flat[self.entries] = counts
        self._sticks.write(flat, self._chosen, rows.mean, rows.sigma, Rule.AUTO)
        return rows.mean


def shares_of(counts: Floats) -> Floats:
    """Normalize each pair of counts.

    Both shares are kept, because subtracting a share near 1 from 1 would lose most digits.
    """
    totals = np.maximum(counts.sum(axis=1, keepdims=True), _TINY)
    return np.asarray(np.maximum(counts / totals, _TINY))
