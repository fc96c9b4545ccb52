"""A copy of a processor's state, which other threads may read while it goes on learning."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.common.notices import Notice
from beliefstream.evaluation.scorer import Scores
from beliefstream.learning.drift import Alarm, Odds
from beliefstream.learning.engine import Engine, Updates
from beliefstream.learning.fleet.members import Standing
from beliefstream.learning.prior.trust import FamilyWorth
from beliefstream.network.model import Floats
from beliefstream.stream.alarms import PartAlarms, joined_alarms
from beliefstream.stream.commands import PartitionReport
from beliefstream.stream.counts import Counts

STANDINGS_KEPT = 10


class Status(NamedTuple):
    """A processor's state between two batches. Figures are worked out only when asked for."""

    position: int
    counts: Counts
    #: How many cases are pending.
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
    #: In a fleet: how many members it has, and those that differed most at the last survey.
    members: int = 0
    standings: tuple[Standing, ...] = ()
    #: The nodes that raised an alarm, and that the cases still do not fit.
    drifting: tuple[str, ...] = ()

    @staticmethod
    def of(
        engine: Engine, position: int, counts: Counts, held: int, scores: dict[str, Scores]
    ) -> "Status":
        """Copy what an engine knows. The caller adds notices, worth and a fleet's figures."""
        drift = engine.drift
        mean, sigma = engine.flat_parameters()
        return Status(
            position=position,
            counts=counts,
            held=held,
            updates=engine.updates,
            mean=mean,
            sigma=sigma,
            learnable=engine.learnable,
            drift_odds=drift.odds.copy(),
            drift_threshold=drift.threshold,
            alarms=tuple(drift.alarms),
            alarm_counts=drift.alarm_counts,
            notices=(),
            scores=scores,
            drifting=tuple(drift.drifting()) if drift.alarm_counts else (),
        )

    def joined(
        self, reports: Sequence[PartitionReport], scores: Iterable[Mapping[str, Scores]]
    ) -> "Status":
        """The whole model's status: this one, with what the other parts have reported."""
        parts: list[Status | PartitionReport] = [self, *reports]
        standings = [standing for part in parts for standing in part.standings]
        standings.sort(key=lambda standing: -standing.difference)
        alarms, alarm_counts = joined_alarms(
            [PartAlarms(part.counts.learned, part.alarms, part.alarm_counts) for part in parts]
        )
        # The first notice of a kind stands for the others, as their figures cannot be added up.
        notices = {notice.kind: notice for part in reversed(parts) for notice in part.notices}
        return self._replace(
            counts=self.counts.joined([report.counts for report in reports]),
            held=sum(part.held for part in parts),
            alarms=alarms,
            alarm_counts=alarm_counts,
            drifting=tuple(dict.fromkeys(name for part in parts for name in part.drifting)),
            notices=tuple(notices.values()),
            scores=_joined_scores(self.scores, scores),
            standings=tuple(standings[:STANDINGS_KEPT]),
        )

    def report(self) -> PartitionReport:
        """What a part tells its home of this status."""
        return PartitionReport(
            counts=self.counts,
            held=self.held,
            standings=list(self.standings),
            scores={
                name: scores.stored() for name, scores in self.scores.items() if scores.labelled
            },
            alarms=list(self.alarms),
            alarm_counts=self.alarm_counts,
            drifting=list(self.drifting),
            notices=list(self.notices),
        )

    @property
    def sigma_mean(self) -> float:
        """The mean σ of the parameters that can learn."""
        return float(self.sigma[self.learnable].mean()) if self.learnable.any() else 0.0

    @property
    def sigma_max(self) -> float:
        """The largest σ of the parameters that can learn."""
        return float(self.sigma[self.learnable].max(initial=0.0))

    def tallies(self) -> dict[str, Any]:
        """The counts of events, as the command line and the HTTP routes give them."""
        return self.counts.tallies(self.held)


def _joined_scores(
    own: Mapping[str, Scores], others: Iterable[Mapping[str, Scores]]
) -> dict[str, Scores]:
    joined = dict(own)
    for reported in others:
        for name, scores in reported.items():
            so_far = joined.get(name)
            if so_far and so_far.states == scores.states:
                sums = map(np.add, so_far.card, scores.card)  # field by field
                card = type(scores.card)(*sums)
                labelled = so_far.labelled + scores.labelled
                joined[name] = so_far._replace(labelled=labelled, card=card)
    return joined
