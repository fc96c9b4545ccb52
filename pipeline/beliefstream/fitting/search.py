"""Runs EM from one start or several, and makes a network of the best result.

The terms round, climb and height are explained in em.py.
"""

import math
from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice
from os import PathLike
from typing import NamedTuple

import numpy as np

from beliefstream.common.options import Rule
from beliefstream.evaluation.twins import nodes_with_alike_states
from beliefstream.fitting.em import Climber, Point, shares_of
from beliefstream.fitting.judged import effective_prior_counts
from beliefstream.fitting.progress import OnProgress, Progress
from beliefstream.fitting.settings import RESTARTS_FOR_ALIKE_STATES, FitSettings
from beliefstream.fitting.spool import Spool
from beliefstream.io.networks.formats import write_network
from beliefstream.learning.engine import Engine
from beliefstream.learning.prior.sufficient_stats import per_row
from beliefstream.learning.rules.feasibility import repair
from beliefstream.network.blanks import folded, unfolded
from beliefstream.network.model import Floats, Network

# The gain is judged over two leaps, since one that fails gains little even far from the peak.
_ROUNDS_JUDGED = 6
# A height is a long sum, and is not known more finely than this share of it.
_ROUNDING = 1e-13
# Under learned trust, the prior's weight is reviewed at the peak and EM is run again, this many
# times.
_REVIEWS = 4


@dataclass(frozen=True)
class Fit:
    """What `fit` returns.

    Attributes
    ----------
    network
        The fitted network, from the best start.
    log_likelihood
        The weighted sum of ln P(e) over the cases, under that network.
    rounds
        How many passes over the cases the best start took.
    converged
        Whether the best start met the tolerance within `max_rounds`.
    starts
        The log likelihood that each start reached.
    alike
        The hidden nodes that had states which nothing told apart when fitting began.
    """

    network: Network
    log_likelihood: float
    rounds: int
    converged: bool
    starts: tuple[float, ...]
    alike: tuple[str, ...]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted network to the file `path`."""
        write_network(self.network, path)


class _Peak(NamedTuple):
    point: Point
    rounds: int
    converged: bool


def fit_spooled(
    prior: Network,
    spool: Spool,
    settings: FitSettings,
    *,
    start: Network | None = None,
    still: Collection[str] = (),
    on_progress: OnProgress | None = None,
) -> Fit:
    """Fit a network to the spooled cases.

    The first climb is from `start`, or else from the prior. The nodes in `still` are not fitted,
    and keep the means that they have there.
    """
    engine = Engine(prior, Rule.AUTO, settings.memory_limit, prior, 0)
    network = engine.structure
    first = unfolded(start or prior)
    reviewer = engine.reviewer
    ledger = reviewer.ledger
    earlier = ledger.seen(*engine.flat_parameters()).counts
    alike = nodes_with_alike_states(first, [network.nodes[position] for position in spool.hidden()])
    restarts = settings.restarts
    if restarts is None:
        restarts = RESTARTS_FOR_ALIKE_STATES if alike else 0
    reviews = _REVIEWS if reviewer.learns_trust else 0
    progress = Progress(1 + restarts + reviews, settings.tolerance, on_progress)
    moves = [not node.traits.frozen and node.name not in still for node in network.nodes]
    climber = Climber(engine, spool, per_row(network, ledger.sticks, moves), progress.add_cases)
    for node, mean in zip(first.nodes, network.by_node(engine.rows.mean), strict=True):
        if node.name in still:
            mean[:] = node.mean

    starts = islice(_starts(first, climber, alike, settings.seed), 1 + restarts)
    peaks = (_climb(climber.points(shares), settings, progress) for shares in starts)
    best = next(peaks)
    reached = [best.point.log_likelihood]
    for peak in peaks:
        reached.append(peak.point.log_likelihood)
        # Nearer than this it is the same peak, perhaps with a hidden node's states swapped.
        if peak.point.height > best.point.height + 10 * settings.tolerance:
            best = peak
    climber.settle(best.point.shares)

    for _ in range(reviews):
        reviewer.review(ledger.seen(*engine.flat_parameters()))
        ledger.effective_prior[climber.entries] = effective_prior_counts(ledger)[climber.entries]
        climber.prior = (ledger.effective_prior + earlier)[climber.entries]
        peak = _climb(climber.points(best.point.shares), settings, progress)
        best = peak._replace(rounds=best.rounds + peak.rounds)
        climber.settle(best.point.shares)
    reviewer.weight += spool.weight
    repair(engine.rows)
    return Fit(
        network=folded(engine.network),
        log_likelihood=best.point.log_likelihood,
        rounds=best.rounds,
        converged=best.converged,
        starts=tuple(reached),
        alike=alike,
    )


def _climb(points: Iterator[Point], settings: FitSettings, progress: Progress) -> _Peak:
    """Follow the points until they stop gaining, or `max_rounds` is reached."""
    heights: deque[float] = deque(maxlen=_ROUNDS_JUDGED + 1)
    for rounds, point in enumerate(points, 1):
        heights.append(point.height)
        gain = point.height - heights[0]
        negligible = settings.tolerance + _ROUNDING * abs(point.height)
        converged = rounds > _ROUNDS_JUDGED and gain <= negligible
        if converged or rounds == settings.max_rounds:
            break
        progress.note_gain(gain)
    progress.end_climb()
    return _Peak(point, rounds, converged)


def _starts(
    network: Network, climber: Climber, alike: Collection[str], seed: int
) -> Iterator[Floats]:
    """Yield the network's own shares, and then copies with noise on their log-odds, without end.

    The noise goes to the children of the nodes in `alike`, or to every node if there are none.
    """
    shares = climber.shares_at(network.flat_parameters()[0])
    yield shares
    below = [not alike or any(name in node.parents for name in alike) for node in network.nodes]
    shaken = np.repeat(below, np.diff(network.starts))[climber.entries, None]
    random = np.random.default_rng(seed)
    while True:
        yield shares_of(shares * np.exp(shaken * random.normal(0, math.sqrt(0.5), shares.shape)))
