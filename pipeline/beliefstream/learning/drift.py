"""Detects drift, from cumulative sums of the same gradients that drive learning.

The gradient of ln P(e) along the log odds of one state is

    r = P(state, row | e) − θ·P(row | e)

It lies within ±1, and has mean zero while the model is right. P(e) is linear in the row, so 1 ± r/2
is exactly the likelihood ratio of a model in which that state is more, or less, common. Each free
parameter keeps Page's cumulative sum (CUSUM) of ln(1 ± r/2). The sum is stored as its exponential,
the odds, so that the kernel takes no logarithm.
"""

from collections import deque
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from beliefstream.jit import kernel
from beliefstream.jit.simd import (
    Mask,
    Vector,
    as_vectors,
    each,
    gather_pairs,
    how_many,
    scatter_pairs,
    where,
)
from beliefstream.learning.rules.row import GRADIENT, MEAN, SIGMA, Rows
from beliefstream.network.model import Floats, Network

#: For each flat parameter, the odds that its state has become more common, and less common. A minus
#: sign marks odds that have raised an alarm and have not fallen back to 1 since.
Odds = NDArray[np.float32]

ALARMS_KEPT = 20
# The ½ in 1 ± r/2.
_SHIFT = 0.5
# The threshold grows with the number of sums that one case adds to, so that false alarms are
# equally rare on every network.
_ODDS_PER_STATE = 1e6


@dataclass(frozen=True, slots=True)
class Alarm:
    """A node began to drift. `case` is how many cases had been learned by then."""

    case: int
    node: str
    given: dict[str, str]
    state: str
    direction: Literal["up", "down"]


@kernel
def add_gradients(
    rows: Rows,
    count: int,
    offset: Vector,
    weight: float,
    odds: Odds,
    threshold: float,
    is_wanted: Mask,
) -> bool:
    """Update the odds of the fetched rows, and return whether any has passed the threshold.

    GRADIENT is relative to the reference state. `offset` is that state's own gradient less P(row |
    e), so r = θ·(GRADIENT + offset).
    """
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    has_passed = each(False)
    for k in range(count - 1):
        is_free = is_wanted & (row[SIGMA, k] > 0.0)
        shift = _SHIFT * weight * row[MEAN, k] * (row[GRADIENT, k] + offset)
        old_up, old_down = gather_pairs(odds, entries[k])
        up = old_up * (1.0 + shift)
        down = old_down * (1.0 - shift)
        has_passed |= is_free & ((abs(up) > threshold) | (abs(down) > threshold))
        # A cumulative sum never falls below 0, which is odds of 1. This also ends an alarm.
        up = where(abs(up) > 1.0, up, 1.0)
        down = where(abs(down) > 1.0, down, 1.0)
        scatter_pairs(odds, entries[k], where(is_free, up, old_up), where(is_free, down, old_down))
    return how_many(has_passed) > 0


class DriftDetector:
    """Holds the odds that the kernel updates, and turns those past the threshold into alarms."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._starts = network.starts
        self.odds: Odds = np.ones((self._starts[-1], 2), dtype=np.float32)
        # A complete case reaches one row of a table. Of a gate, it reaches the leak and a row for
        # each cause.
        states = 0
        for node in network.nodes:
            rows_reached = len(node.parents) + 1 if node.gate else 1
            states += rows_reached * (len(node.states) - 1)
        self.threshold = _ODDS_PER_STATE * max(states, 1)
        #: The latest alarms, oldest first.
        self.alarms: deque[Alarm] = deque(maxlen=ALARMS_KEPT)
        #: How often each node has begun to drift. Nodes that never have are left out.
        self.alarm_counts: dict[str, int] = {}

    def drifting(self) -> list[str]:
        """The nodes that raised an alarm, and that the cases still do not fit."""
        flags = is_drifting(self.odds, self._starts[:-1])
        return [node.name for node, flag in zip(self._network.nodes, flags, strict=True) if flag]

    def odds_of(self, name: str) -> Odds:
        """A view of one node's odds."""
        position = self._network.index[name]
        return self.odds[self._starts[position] : self._starts[position + 1]]

    def raise_alarm(self, case: int) -> None:
        """Raise alarms, from the highest odds down, until none is past the threshold.

        Call it when the kernel reports such odds. `case` is the number of cases learned so far.
        """
        while True:
            entry, side = divmod(int(np.abs(self.odds).argmax()), 2)
            self._blame(entry, side, case)
            if np.abs(self.odds).max() <= self.threshold:
                return

    def _blame(self, entry: int, side: int, case: int) -> None:
        """Mark one parameter as drifting, and reset the odds of the families around it."""
        node, row, state = self._network.locate(entry)
        is_new_drift = self.odds_of(node.name).min() > 0
        if is_new_drift:
            alarm = Alarm(
                case=case,
                node=node.name,
                given=self._network.given(node, row),
                state=node.states[state],
                direction="down" if side else "up",
            )
            self.alarms.append(alarm)
            # A new dict, because a status that was taken earlier shares the old one.
            count = self.alarm_counts.get(node.name, 0) + 1
            self.alarm_counts = self.alarm_counts | {node.name: count}
        # The odds restart below the threshold. If the change lasts, they pass it again before the
        # neighbours' do, and so go on resetting those.
        self.odds[entry, side] = -np.sqrt(self.threshold)
        family = {node.name, *node.parents}
        for other in self._network.nodes:
            if other.name in family or not family.isdisjoint(other.parents):
                # Where values are missing, one family's change also shows faintly in its
                # neighbours.
                odds = self.odds_of(other.name)
                odds[odds > 0] = 1.0


def is_drifting(odds: Odds, node_starts: NDArray[np.int64]) -> NDArray[np.bool_]:
    """For each node, whether any of its odds is marked by an alarm."""
    return np.minimum.reduceat(odds.ravel(), 2 * node_starts) < 0


def scores(odds: Odds, node_starts: NDArray[np.int64], threshold: float) -> Floats:
    """Each node's highest cumulative sum as a fraction of the threshold's, or 1 while it drifts."""
    highest = np.maximum.reduceat(odds.ravel(), 2 * node_starts).astype(np.float64)
    fractions = np.log(np.maximum(highest, 1.0)) / np.log(threshold)
    return np.where(is_drifting(odds, node_starts), 1.0, fractions)
