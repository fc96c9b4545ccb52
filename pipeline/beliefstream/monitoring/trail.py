"""The path of a model over its cases, in bounded memory."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.stream.status import Status

_FEWEST_POINTS = 8
_MOST_POINTS = 160


class Point(NamedTuple):
    """`mean` and `sigma` hold the free parameters only. Log loss is that of the sampled cases."""

    cases: int
    sigma_mean: float
    sigma_max: float
    log_loss: float
    prior_log_loss: float
    mean: NDArray[np.float32]
    sigma: NDArray[np.float32]


def point_of(status: Status) -> Point:
    counts = status.counts
    free = status.sigma > 0
    losses = (
        (counts.sampled_log_loss, counts.prior_log_loss) if counts.sampled else (math.nan, math.nan)
    )
    arrays = status.mean[free].astype(np.float32), status.sigma[free].astype(np.float32)
    return Point(counts.learned, status.sigma_mean, status.sigma_max, *losses, *arrays)


class Trail:
    """`points` is replaced and never changed, so another thread may read it."""

    def __init__(self, status: Status, most_bytes: int) -> None:
        self.points = [point_of(status)]
        size = 2 * self.points[0].mean.nbytes + 500
        self._capacity = min(max(most_bytes // size, _FEWEST_POINTS), _MOST_POINTS)

    def add(self, status: Status) -> None:
        """Points that a rollback has undone are dropped."""
        points = [
            *(point for point in self.points if point.cases < status.counts.learned),
            point_of(status),
        ]
        if len(points) > self._capacity:
            # Thin where points are densest, on a scale that stretches the early fall and the recent past.
            cases = np.array([point.cases for point in points])
            share = (cases - cases[0]) / (cases[-1] - cases[0])
            place = np.sqrt(share) - np.sqrt(1 - share)
            del points[1 + int(np.argmin(place[2:] - place[:-2]))]
        self.points = points
