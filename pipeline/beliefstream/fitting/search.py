"""Climbs from one start or several, and makes a network of the highest peak."""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import islice
from os import PathLike
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.evaluation.twins import has_alike_states
from beliefstream.fitting.em import Climber, Point
from beliefstream.fitting.fractions import Fractions, shares_of
from beliefstream.fitting.settings import RESTARTS_FOR_ALIKE_STATES, FitSettings
from beliefstream.fitting.spool import Spool
from beliefstream.learning.engine import Engine
from beliefstream.learning.fading import windows
from beliefstream.learning.feasibility import repair
from beliefstream.learning.row import rows_of
from beliefstream.network.blanks import folded, unfolded
from beliefstream.network.model import Floats, Network
from beliefstream.network_files.formats import write_network
from beliefstream.options import Rule

#: Called with a guess at the share of the work that is done, and the cases that have been propagated.
OnProgress = Callable[[float, int], object]

# The gain is judged over two leaps, since one that fails gains little even far from the peak.
_ROUNDS_JUDGED = 6
# A height is a long sum, and is not known more finely than this share of it.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Fit:
    """`log_likelihood` is the cases' total, by weight. `rounds` and `converged` are of the start that was kept.

    `starts` has the log likelihood that each start reached, and `alike` names the hidden nodes that had alike states.
    """

    network: Network
    log_likelihood: float
    rounds: int
    converged: bool
    starts: tuple[float, ...]
    alike: tuple[str, ...]

    def save(self, path: str | PathLike[str]) -> None:
        write_network(self.network, path)


def fit_spooled(
    prior: Network,
    spool: Spool,
    settings: FitSettings,
    *,
    start: Network | None = None,
    held: Collection[str] = (),
    on_progress: OnProgress | None = None,
) -> Fit:
    """The first climb is from `start`, or else from the prior. The nodes in `held` stay as they are there."""
    engine = Engine(start or prior, Rule.AUTO, settings.memory_limit, prior, 0)
    network, stated = engine.structure, rows_of(unfolded(prior))
    repair(stated)
    fractions = Fractions(engine.rows, engine.learnable & ~_of_nodes(network, held))
    alike = has_alike_states(network, [network.nodes[at] for at in spool.hidden()])
    restarts = RESTARTS_FOR_ALIKE_STATES * bool(alike) if settings.restarts is None else settings.restarts
    progress = _Progress(restarts + 1, settings.tolerance, on_progress)
    climber = Climber(engine, spool, fractions, fractions.counts(stated.mean, stated.sigma), progress.add_cases)

    best, reached = None, []
    for shares in islice(_starts(network, fractions, alike, settings.seed), restarts + 1):
        peak = _climb(climber.points(shares), settings, progress)
        reached.append(peak.point.log_likelihood)
        # Within the tolerance it is the same peak, perhaps with a hidden node's states swapped.
        if best is None or peak.point.height > best.point.height + 10 * settings.tolerance:
            best = peak
    assert best is not None

    # A loaded file's σs cap what fading can give back, so they must not claim more than a window.
    window = np.repeat([it or math.inf for it in windows(network)], np.diff(network.starts))[fractions.entries]
    experience = np.minimum(climber.experience(best.point.shares), np.maximum(window, climber.prior.sum(axis=0)))
    fitted = _settled(network, fractions.means(best.point.shares), fractions.sigmas(best.point.shares, experience))
    return Fit(folded(fitted), best.point.log_likelihood, best.rounds, best.converged, tuple(reached), alike)


class _Peak(NamedTuple):
    point: Point
    rounds: int
    converged: bool


def _climb(points: Iterator[Point], settings: FitSettings, progress: "_Progress") -> _Peak:
    heights: deque[float] = deque(maxlen=_ROUNDS_JUDGED + 1)
    for rounds, point in enumerate(points, 1):
        heights.append(point.height)
        gain = point.height - heights[0]
        converged = rounds > _ROUNDS_JUDGED and gain <= settings.tolerance + _ROUNDING * abs(point.height)
        if converged or rounds == settings.max_rounds:
            break
        progress.note_gain(gain)
    progress.end_start()
    return _Peak(point, rounds, converged)


def _starts(network: Network, fractions: Fractions, alike: Collection[str], seed: int) -> Iterator[Floats]:
    """The network's own means, and then those with noise on their log-odds: below the alike states, or everywhere."""
    yield (shares := shares_of(fractions.split(network.flat_parameters()[0])))
    below = [node.name for node in network.nodes if not alike or any(name in node.parents for name in alike)]
    shaken, random = _of_nodes(network, below)[fractions.entries], np.random.default_rng(seed)
    while True:
        yield shares_of(shares * np.exp(shaken * random.normal(0, math.sqrt(0.5), shares.shape)))


def _of_nodes(network: Network, names: Collection[str]) -> NDArray[np.bool_]:
    """Which flat parameters are those of these nodes."""
    return np.repeat(np.isin(list(network.index), list(names)), np.diff(network.starts))


def _settled(network: Network, mean: Floats, sigma: Floats) -> Network:
    """As a file would load: each reference state is what the others leave, added in order, and each σ is feasible."""
    for node, means in zip(network.nodes, network.by_node(mean), strict=True):
        moved = np.flatnonzero((means != node.mean).any(axis=1))
        means[moved, node.reference[moved]] = 0.0
        means[moved, node.reference[moved]] = 1.0 - np.cumsum(means[moved], axis=1)[:, -1]
    rows = rows_of(network.with_parameters(mean, sigma))
    repair(rows)
    return network.with_parameters(rows.mean, rows.sigma)


class _Progress:
    """A climb's gains fall about geometrically, so its share is how far their logarithm is toward the tolerance."""

    def __init__(self, starts: int, tolerance: float, report: OnProgress | None) -> None:
        self._starts, self._tolerance, self._report = starts, tolerance, report
        self._ended = self._cases = 0
        self._largest = self._share = 0.0

    def add_cases(self, count: int) -> None:
        self._cases += count
        if self._report:
            self._report((self._ended + self._share) / self._starts, self._cases)

    def note_gain(self, gain: float) -> None:
        if gain > self._tolerance:
            left = math.log(gain / self._tolerance)
            self._largest = max(self._largest, left)
            self._share = max(self._share, 1 - left / self._largest)

    def end_start(self) -> None:
        self._ended, self._largest, self._share = self._ended + 1, 0.0, 0.0
