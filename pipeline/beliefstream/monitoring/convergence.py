"""Figures on what a model has learned, for the whole of it and for each node."""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from beliefstream.learning import drift
from beliefstream.model.parameters import CONTRADICTION, prior_z
from beliefstream.network.model import Floats, Integers, Network
from beliefstream.stream.status import Status

Number = TypeVar("Number", np.float64, np.int64)

PERCENTILES = (10, 50, 90, 99)


class Convergence(NamedTuple):
    """Over the parameters that can learn. `prior_ratio` is the mean of σ over the prior's σ."""

    sigma_mean: float
    sigma_max: float
    percentiles: list[float]
    prior_ratio: float
    under_target: float
    plain_steps: float


class NodeFigures(NamedTuple):
    """An entry for each node. `distance` is the largest total variation between a row and its prior."""

    parameters: Integers
    sigma: Floats
    prior_ratio: Floats
    distance: Floats
    contradicted_rows: Integers
    drifting: NDArray[np.bool_]
    drift_score: Floats


class Baseline:
    """The prior, flat, and where each node and row lies in it."""

    def __init__(self, prior: Network) -> None:
        self.mean, self.sigma = prior.flat_parameters()
        self.free = self.sigma > 0
        rows = [len(node.mean) for node in prior.nodes]
        widths = np.repeat([len(node.states) for node in prior.nodes], rows)
        self._row_starts = np.cumsum(widths) - widths
        self._first_rows = np.cumsum(rows) - rows
        self.node_starts = prior.starts[:-1]
        self._names = [node.name for node in prior.nodes]

    def convergence(self, status: Status, target_sigma: float) -> Convergence:
        sigma = status.sigma[status.learnable]
        updates = sum(status.updates)
        plain = status.updates.plain / updates if updates else np.nan
        if not len(sigma):
            return Convergence(0.0, 0.0, [0.0] * len(PERCENTILES), 1.0, 1.0, plain)
        ratio = np.mean(sigma / self.sigma[status.learnable])
        under = np.mean(sigma < target_sigma)
        percentiles = np.percentile(sigma, PERCENTILES).tolist()
        return Convergence(
            status.sigma_mean, status.sigma_max, percentiles, float(ratio), float(under), plain
        )

    def nodes(self, status: Status) -> NodeFigures:
        count = self.sum_by_node(self.free.astype(np.int64))
        ratio = np.divide(status.sigma, self.sigma, out=np.zeros_like(self.sigma), where=self.free)
        moved = np.add.reduceat(np.abs(status.mean - self.mean), self._row_starts) / 2
        z = np.maximum.reduceat(
            prior_z(self.mean, self.sigma, status.mean, status.sigma), self._row_starts
        )
        drifting = np.array([name in status.drifting for name in self._names])
        return NodeFigures(
            count,
            self.sum_by_node(status.sigma) / np.maximum(count, 1),
            self.sum_by_node(ratio) / np.maximum(count, 1),
            np.maximum.reduceat(moved, self._first_rows),
            np.add.reduceat((z >= CONTRADICTION).astype(np.int64), self._first_rows),
            drifting,
            np.where(
                drifting,
                1.0,
                drift.scores(status.drift_odds, self.node_starts, status.drift_threshold),
            ),
        )

    def sum_by_node(self, values: NDArray[Number]) -> NDArray[Number]:
        return np.add.reduceat(values, self.node_starts)
