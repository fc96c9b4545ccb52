"""What other threads may know of a processor."""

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
    #: In a fleet: how many members it has, and those that differed most at the last survey.
    members: int = 0
    standings: tuple[Standing, ...] = ()
    #: The nodes that raised an alarm, and that the cases still do not fit.
    drifting: tuple[str, ...] = ()

    @staticmethod
    def of(
        engine: Engine, position: int, counts: Counts, held: int, scores: dict[str, Scores]
    ) -> "Status":
        drift = engine.drift
        return Status(
            *(position, counts, held, engine.updates, *engine.flat_parameters(), engine.learnable),
            *(
                drift.odds.copy(),
                drift.threshold,
                tuple(drift.alarms),
                drift.alarm_counts,
                (),
                scores,
            ),
            drifting=tuple(drift.drifting()) if drift.alarm_counts else (),
        )

    def joined(
        self, reports: Sequence[PartitionReport], scores: Iterable[Mapping[str, Scores]]
    ) -> "Status":
        """With what the model's other partitions have reported."""
        standings = [*self.standings, *(it for report in reports for it in report.standings)]
        parts: list[Status | PartitionReport] = [self, *reports]
        alarms, alarm_counts = joined_alarms(
            [PartAlarms(it.counts.learned, it.alarms, it.alarm_counts) for it in parts]
        )
        # Of each kind the first stands for the others, as its figures cannot be added to theirs.
        notices = {notice.kind: notice for part in reversed(parts) for notice in part.notices}
        return self._replace(
            counts=self.counts.joined([it.counts for it in reports]),
            held=self.held + sum(it.held for it in reports),
            alarms=alarms,
            alarm_counts=alarm_counts,
            drifting=tuple(dict.fromkeys(name for part in parts for name in part.drifting)),
            notices=tuple(notices.values()),
            scores=_joined_scores(self.scores, scores),
            standings=tuple(sorted(standings, key=lambda it: -it.difference)[:STANDINGS_KEPT]),
        )

    def report(self) -> PartitionReport:
        return PartitionReport(
            counts=self.counts,
            held=self.held,
            standings=list(self.standings),
            scores={name: it.stored() for name, it in self.scores.items() if it.labelled},
            alarms=list(self.alarms),
            alarm_counts=self.alarm_counts,
            drifting=list(self.drifting),
            notices=list(self.notices),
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


def _joined_scores(
    own: Mapping[str, Scores], others: Iterable[Mapping[str, Scores]]
) -> dict[str, Scores]:
    joined = dict(own)
    for name, scores in (item for reported in others for item in reported.items()):
        so_far = joined.get(name)
        if so_far and so_far.states == scores.states:
            card = type(scores.card)(*map(np.add, so_far.card, scores.card))
            joined[name] = so_far._replace(labelled=so_far.labelled + scores.labelled, card=card)
    return joined
