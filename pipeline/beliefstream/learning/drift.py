"""Notices that the world has changed, from running sums of the update's own gradients.

Take the gradient of ln P(e) along the log-odds of one state, r = P(state, row | e) − θ·P(row | e). It lies
within ±1 and has mean zero while the model is right. P(e) is linear in the row, so 1 ± r/2 is exactly the
likelihood ratio of a model in which that state is more, or less, common. Each free parameter keeps Page's
cumulative sum of ln(1 ± r/2), as a product so that no logarithm is taken.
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

#: For each state of each row, the odds that it has become more common, and less. Negative marks a sum that
#: has raised an alarm and has not run down to 1 since.
Odds = NDArray[np.float32]

ALARMS_KEPT = 20
_SHIFT = 0.5
# The threshold grows with the sums that one case feeds, so that false alarms are as rare on any network.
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
    reference: Vector,
    weight: float,
    odds: Odds,
    threshold: float,
    is_wanted: Mask,
) -> bool:
    """Add the gradients of the fetched rows to their sums, and return whether one has passed the threshold.

    `reference` is the reference state's r over its mean.
    """
    row = as_vectors(rows.row)
    entries = as_vectors(rows.entries)
    has_passed = each(False)
    for k in range(count - 1):
        moves = is_wanted & (row[SIGMA, k] > 0.0)
        shift = _SHIFT * weight * row[MEAN, k] * (row[GRADIENT, k] + reference)
        old_up, old_down = gather_pairs(odds, entries[k])
        up = old_up * (1.0 + shift)
        down = old_down * (1.0 - shift)
        has_passed |= moves & ((abs(up) > threshold) | (abs(down) > threshold))
        up = where(abs(up) > 1.0, up, 1.0)
        down = where(abs(down) > 1.0, down, 1.0)
        scatter_pairs(odds, entries[k], where(moves, up, old_up), where(moves, down, old_down))
    return how_many(has_passed) > 0


class DriftDetector:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._starts = network.starts
        self.odds: Odds = np.ones((self._starts[-1], 2), dtype=np.float32)
        rows_reached = (len(node.parents) + 1 if node.gate else 1 for node in network.nodes)
        states = sum(
            rows * (len(node.states) - 1)
            for rows, node in zip(rows_reached, network.nodes, strict=True)
        )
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
        position = self._network.index[name]
        return self.odds[self._starts[position] : self._starts[position + 1]]

    def raise_alarm(self, case: int) -> None:
        """Name the family whose change explains the cases best, after the kernel saw a sum pass the threshold."""
        while True:
            entry, side = divmod(int(np.abs(self.odds).argmax()), 2)
            self._blame(entry, side, case)
            if np.abs(self.odds).max() <= self.threshold:
                return

    def _blame(self, entry: int, side: int, case: int) -> None:
        node, row, state = self._network.locate(entry)
        if self.odds_of(node.name).min() > 0:
            given = self._network.given(node, row)
            self.alarms.append(
                Alarm(case, node.name, given, node.states[state], "down" if side else "up")
            )
            self.alarm_counts = self.alarm_counts | {
                node.name: self.alarm_counts.get(node.name, 0) + 1
            }
        # Short of the threshold, so that a change that lasts goes on explaining its neighbours away.
        self.odds[entry, side] = -np.sqrt(self.threshold)
        family = {node.name, *node.parents}
        for other in self._network.nodes:
            if other.name in family or not family.isdisjoint(other.parents):
                # Where values are missing, one family's change also shows, more faintly, in those around it.
                odds = self.odds_of(other.name)
                odds[odds > 0] = 1.0


def is_drifting(odds: Odds, node_starts: NDArray[np.int64]) -> NDArray[np.bool_]:
    return np.minimum.reduceat(odds.ravel(), 2 * node_starts) < 0


def scores(odds: Odds, node_starts: NDArray[np.int64], threshold: float) -> Floats:
    """Each node's highest sum as a share of the threshold, and 1 while it is drifting."""
    highest = np.maximum.reduceat(odds.ravel(), 2 * node_starts).astype(np.float64)
    return np.where(
        is_drifting(odds, node_starts), 1.0, np.log(np.maximum(highest, 1.0)) / np.log(threshold)
    )
