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
    """How far σ has fallen, over all the parameters that can learn."""

    sigma_mean: float
    sigma_max: float
    #: σ at each of `PERCENTILES`.
    percentiles: list[float]
    #: The mean of σ divided by the prior's σ.
    prior_ratio: float
    #: The share of the parameters whose σ is under the target.
    under_target: float
    #: The share of the row updates that took the paper's own step. NaN before the first.
    plain_steps: float


class NodeFigures(NamedTuple):
    """Arrays with an entry for each node."""

    #: The number of free parameters.
    parameters: Integers
    #: Their mean σ.
    sigma: Floats
    #: Their mean of σ divided by the prior's σ.
    prior_ratio: Floats
    #: The largest total variation distance between a row and its prior.
    distance: Floats
    contradicted_rows: Integers
    drifting: NDArray[np.bool_]
    #: How near the node is to a drift alarm. It is 1 while the node drifts.
    drift_score: Floats


class Baseline:
    """Compares a model's status with its prior.

    It holds the prior as flat arrays like those of a `Status`, and where each node and each row
    starts in them.
    """

    def __init__(self, prior: Network) -> None:
        self.mean, self.sigma = prior.flat_parameters()
        self.free = self.sigma > 0
        self.node_starts = prior.starts[:-1]
        row_counts = [len(node.mean) for node in prior.nodes]
        row_widths = np.repeat([len(node.states) for node in prior.nodes], row_counts)
        self._row_starts = np.cumsum(row_widths) - row_widths
        self._first_rows = np.cumsum(row_counts) - row_counts
        self._names = [node.name for node in prior.nodes]

    def convergence(self, status: Status, target_sigma: float) -> Convergence:
        """The figures of the whole model. One that cannot learn counts as converged."""
        sigma = status.sigma[status.learnable]
        updates = sum(status.updates)
        plain_steps = status.updates.plain / updates if updates else np.nan
        if not len(sigma):
            return Convergence(
                sigma_mean=0.0,
                sigma_max=0.0,
                percentiles=[0.0] * len(PERCENTILES),
                prior_ratio=1.0,
                under_target=1.0,
                plain_steps=plain_steps,
            )
        return Convergence(
            sigma_mean=status.sigma_mean,
            sigma_max=status.sigma_max,
            percentiles=np.percentile(sigma, PERCENTILES).tolist(),
            prior_ratio=float(np.mean(sigma / self.sigma[status.learnable])),
            under_target=float(np.mean(sigma < target_sigma)),
            plain_steps=plain_steps,
        )

    def nodes(self, status: Status) -> NodeFigures:
        """The figures of each node."""
        parameters = self.sum_by_node(self.free.astype(np.int64))
        divisor = np.maximum(parameters, 1)
        ratio = np.divide(status.sigma, self.sigma, out=np.zeros_like(self.sigma), where=self.free)
        row_distance = np.add.reduceat(np.abs(status.mean - self.mean), self._row_starts) / 2
        z = prior_z(self.mean, self.sigma, status.mean, status.sigma)
        is_contradicted = np.maximum.reduceat(z, self._row_starts) >= CONTRADICTION
        drifting = np.array([name in status.drifting for name in self._names])
        drift_scores = drift.scores(status.drift_odds, self.node_starts, status.drift_threshold)
        return NodeFigures(
            parameters=parameters,
            sigma=self.sum_by_node(status.sigma) / divisor,
            prior_ratio=self.sum_by_node(ratio) / divisor,
            distance=np.maximum.reduceat(row_distance, self._first_rows),
            contradicted_rows=np.add.reduceat(is_contradicted.astype(np.int64), self._first_rows),
            drifting=drifting,
            drift_score=np.where(drifting, 1.0, drift_scores),
        )

    def sum_by_node(self, values: NDArray[Number]) -> NDArray[Number]:
        """Sum a flat array, which has a value for each state of each row, within each node."""
        return np.add.reduceat(values, self.node_starts)
