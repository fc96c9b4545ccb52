"""What other threads may know of a processor."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.evaluation.scorer import Scores
from beliefstream.learning.drift import Alarm, Odds
from beliefstream.learning.engine import Engine, Updates
from beliefstream.learning.trust import FamilyWorth
from beliefstream.network.model import Floats
from beliefstream.notices import Notice
from beliefstream.stream.counts import Counts


class Status(NamedTuple):
    """A copy of the state between two batches. Figures are worked out by whoever asks for them."""

    position: int
    counts: Counts
    held: int
    updates: Updates
    mean: Floats
    sigma: Floats
    learnable: NDArray[np.bool_]
    drift_odds: Odds
    drift_threshold: float
    alarms: tuple[Alarm, ...]
    alarm_counts: dict[str, int]
    notices: tuple[Notice, ...]
    scores: dict[str, Scores]
    worth: tuple[FamilyWorth, ...] = ()

    @staticmethod
    def of(
        engine: Engine, position: int, counts: Counts, held: int, notices: tuple[Notice, ...], scores: dict[str, Scores]
    ) -> "Status":
        drift = engine.drift
        return Status(
            *(position, counts, held, engine.updates, *engine.flat_parameters(), engine.learnable),
            *(drift.odds.copy(), drift.threshold, tuple(drift.alarms), drift.alarm_counts, notices, scores),
            engine.reviewer.worth(fresh=False),
        )

    @property
    def sigma_mean(self) -> float:
        """Over the parameters that can learn, like `sigma_max`."""
        return float(self.sigma[self.learnable].mean()) if self.learnable.any() else 0.0

    @property
    def sigma_max(self) -> float:
        return float(self.sigma[self.learnable].max(initial=0.0))

    def tallies(self) -> dict[str, Any]:
        return self.counts.tallies(self.held)
