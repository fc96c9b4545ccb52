"""EM on the slopes that the rules use: a parameter's mean times its slope is its expected count in a case.

Each round sets every fraction to the prior's counts plus the expected ones. That climbs the *height*,
ln P(cases) + Σ α ln θ, and on complete cases its first round gives the exact posterior means.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from beliefstream.fitting.fractions import Fractions, shares_of
from beliefstream.fitting.spool import Spool
from beliefstream.learning.engine import Batch, Engine
from beliefstream.learning.slopes import slopes_and_weights
from beliefstream.network.model import Floats

_FIRST_LEAP = _LEAP_GROWTH = 4.0


class Point(NamedTuple):
    """What one round found at `shares`. The next round goes to the shares of `counts`."""

    shares: Floats
    counts: Floats
    log_likelihood: float
    height: float


class Climber:
    """It moves the engine's means. `on_cases` is told of each batch that it reads."""

    def __init__(
        self, engine: Engine, spool: Spool, fractions: Fractions, prior: Floats, on_cases: Callable[[int], object]
    ) -> None:
        self._engine, self._spool, self._fractions, self._on_cases = engine, spool, fractions, on_cases
        #: The prior's pair of counts.
        self.prior = prior

    def points(self, start: Floats) -> Iterator[Point]:
        """The highest point so far, after each round and without end.

        After every two rounds it leaps along their path (SQUAREM, of Varadhan and Roland). A leap is kept only
        if it stands higher one round later.
        """
        longest = _FIRST_LEAP
        yield (first := self._round(start))
        while True:
            yield (second := self._round(shares_of(first.counts)))
            # Square roots keep a leap from making a count negative, and give every count about the same noise.
            path = first.shares, second.shares, shares_of(second.counts)
            before, between, after = (np.sqrt(it * second.counts.sum(axis=0)) for it in path)
            pace, bend = between - before, after - 2 * between + before
            length = float(np.clip(np.linalg.norm(pace) / max(float(np.linalg.norm(bend)), 1e-150), 1, longest))
            landed = self._round(shares_of(np.square(before + 2 * length * pace + length**2 * bend) + 1e-300))
            yield second
            first = self._round(shares_of(landed.counts))
            if not first.height >= second.height:
                first, longest = second, max(length / _LEAP_GROWTH, 1)
            elif length == longest:
                longest *= _LEAP_GROWTH
            yield first

    def experience(self, shares: Floats) -> Floats:
        """The complete cases that would curve the height as sharply along each fraction, were the others known.

        P(e) is linear in a fraction, so a case's curvature is the square of its slope.
        """
        mean, (m, n) = self._move_to(shares), shares
        squares = self.prior[0] * n**2 + self.prior[1] * m**2
        for slopes, weights in slopes_and_weights(self._engine, self._spool):
            own, later = self._fractions.split(np.multiply(slopes.T, mean[:, None], order="C"))
            squares += np.square(own * n[:, None] - later * m[:, None]) @ weights
            self._on_cases(len(weights))
        return np.asarray(squares / (m * n))

    def _round(self, shares: Floats) -> Point:
        mean = self._move_to(shares)
        slopes, log_likelihood = np.zeros(len(mean)), 0.0
        for cases in self._spool:
            answers = self._engine.summed_slopes(Batch(cases, {}))
            slopes += answers.posteriors[0]
            log_likelihood += float(cases.weights @ answers.log_likelihoods)
            self._on_cases(len(cases.weights))
        # The terms in `ratio` - 1 sum to zero. They take out the rounding that a very firm prior would magnify.
        ratio = shares / shares_of(self.prior)
        height = log_likelihood + float(np.sum(self.prior * (np.log(ratio) - (ratio - 1))))
        return Point(shares, self.prior + self._fractions.split(mean * slopes), log_likelihood, height)

    def _move_to(self, shares: Floats) -> Floats:
        self._engine.rows.mean[:] = self._fractions.means(shares)
        return self._engine.rows.mean
