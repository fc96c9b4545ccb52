"""The trail: a sample of a model's past states, from which the page draws its curves."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.stream.status import Status

_FEWEST_POINTS = 8
_MOST_POINTS = 160
# About what a point takes besides its two arrays.
_POINT_OVERHEAD_BYTES = 500


class TrailPoint(NamedTuple):
    """A model's state after some number of cases.

    `mean` and `sigma` hold only the free parameters. The log losses are those of the model and of
    its prior, on the sample of cases that both scored.
    """

    cases: int
    sigma_mean: float
    sigma_max: float
    log_loss: float
    prior_log_loss: float
    mean: NDArray[np.float32]
    sigma: NDArray[np.float32]


def point_of(status: Status) -> TrailPoint:
    """The point for a model's present status."""
    counts = status.counts
    free = status.sigma > 0
    return TrailPoint(
        cases=counts.learned,
        sigma_mean=status.sigma_mean,
        sigma_max=status.sigma_max,
        log_loss=counts.sampled_log_loss if counts.sampled else math.nan,
        prior_log_loss=counts.prior_log_loss if counts.sampled else math.nan,
        mean=status.mean[free].astype(np.float32),
        sigma=status.sigma[free].astype(np.float32),
    )


class Trail:
    """Keeps about as many points as fit in `most_bytes`, from the first to the latest.

    The list `points` is replaced and never changed, so another thread may read it.
    """

    def __init__(self, status: Status, most_bytes: int) -> None:
        self.points = [point_of(status)]
        point_bytes = 2 * self.points[0].mean.nbytes + _POINT_OVERHEAD_BYTES
        self._capacity = min(max(most_bytes // point_bytes, _FEWEST_POINTS), _MOST_POINTS)

    def up_to(self, status: Status) -> list[TrailPoint]:
        """The points that lead to this status, less any that a rollback undid, and then its own."""
        earlier = [point for point in self.points if point.cases < status.counts.learned]
        return [*earlier, point_of(status)]

    def add(self, status: Status) -> None:
        """Add the point for a status. If the trail is then too long, drop an inner point."""
        points = self.up_to(status)
        if len(points) > self._capacity:
            del points[_most_crowded(points)]
        self.points = points


def _most_crowded(points: list[TrailPoint]) -> int:
    """The index of the inner point whose neighbours are closest together.

    The scale stretches both ends, so that the early fall of σ and the recent past keep more detail.
    """
    cases = np.array([point.cases for point in points])
    progress = (cases - cases[0]) / (cases[-1] - cases[0])
    stretched = np.sqrt(progress) - np.sqrt(1 - progress)
    return 1 + int(np.argmin(stretched[2:] - stretched[:-2]))
