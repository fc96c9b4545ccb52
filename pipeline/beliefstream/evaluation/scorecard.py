"""Sums over the scored diagnoses of one target. They are bounded, and the same however the cases were batched."""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from beliefstream.jit import kernel
from beliefstream.network.model import Floats

FORECASTERS = ("model", "prior", "base_rate", "calibrated")
MEASURES = ("accuracy", "top3", "log_loss", "brier")
#: The model's Brier score is also compared with theirs, case by case.
RIVALS = ("prior", "base_rate")
CONFIDENCE_BINS = 10
#: The recent figures are those of the last full block of this many scored cases, and of the cases since.
BLOCK = 500
ALL, LAST_BLOCK, THIS_BLOCK = range(3)

_RIVALS = len(RIVALS)
_SCORE_BINS = 128
_COLUMNS = 1 + len(FORECASTERS) * len(MEASURES) + _RIVALS
# In a flat card: the length of one span's sums, and where the confusion starts.
_SPAN = 2 * _COLUMNS
_CONFUSION = 3 * _SPAN + 3 * len(FORECASTERS) * CONFIDENCE_BINS
# A posterior of zero costs what it does in scikit-learn: 36 nats.
_LEAST_PROBABILITY = float(np.finfo(float).eps)
# Fine near one half, and reaching the log-odds of ±700 that a double can hold.
_ODDS = np.exp(np.sinh(np.linspace(-7.2, 3.6, _SCORE_BINS - 1)))
SCORE_EDGES = (_ODDS / (1 + _ODDS)).astype(np.float64)


class Scorecard(NamedTuple):
    #: For all cases and each block: the sums of the values and of their squares. The first value is 1.
    sums: Floats
    #: For each forecaster and bin of confidence: the cases, their confidence, and how many were right.
    reliability: Floats
    #: By label, then by the model's diagnosis.
    confusion: Floats
    #: For each state: a histogram of its posterior where it is not the label, and where it is.
    scores: Floats
    #: The number of scored cases, whatever their weights.
    scored: Floats

    @staticmethod
    def empty(states: int) -> "Scorecard":
        return Scorecard(*map(np.zeros, _shapes(states)))

    @staticmethod
    def within(flat: Floats, states: int) -> "Scorecard":
        """Views of the arrays, which lie one after another. Raises a ValueError if they do not fill `flat`."""
        shapes = _shapes(states)
        ends = list(accumulate(map(math.prod, shapes[:-1]), initial=0))
        return Scorecard(
            *(
                flat[a:b].reshape(it)
                for a, b, it in zip(ends, [*ends[1:], None], shapes, strict=True)
            )
        )

    def flat(self) -> Floats:
        return np.concatenate([it.ravel() for it in self])


def _shapes(states: int) -> tuple[tuple[int, ...], ...]:
    return (
        (3, 2, _COLUMNS),
        (len(FORECASTERS), CONFIDENCE_BINS, 3),
        (states, states),
        (states, 2, _SCORE_BINS),
        (1,),
    )


@kernel
def add_case(
    card: Floats, forecasts: Floats, start: int, size: int, label: int, weight: float, edges: Floats
) -> None:
    """To a flat card. Each forecaster has a line of `forecasts`, with this case's posterior from `start` on."""
    if int(card[len(card) - 1]) % BLOCK == 0:
        for column in range(_SPAN):
            card[LAST_BLOCK * _SPAN + column] = card[THIS_BLOCK * _SPAN + column]
            card[THIS_BLOCK * _SPAN + column] = 0.0
    card[len(card) - 1] += 1
    _add_value(card, 0, 1.0, weight)
    own_brier = 0.0
    for forecaster in range(len(forecasts)):
        posterior = forecasts[forecaster, start : start + size]
        chosen = 0
        above = 0
        brier = 0.0
        for state in range(size):
            p = posterior[state]
            chosen = state if p > posterior[chosen] else chosen
            # Among equals the later state ranks first, as in scikit-learn.
            above += int(p > posterior[label] or (p == posterior[label] and state > label))
            miss = p - 1.0 if state == label else p
            brier += miss * miss
        is_right = 1.0 if chosen == label else 0.0
        measures = (
            is_right,
            1.0 if above < 3 else 0.0,
            -math.log(max(posterior[label], _LEAST_PROBABILITY)),
            brier,
        )
        for measure in range(len(measures)):
            _add_value(card, 1 + forecaster * len(measures) + measure, measures[measure], weight)
        if forecaster == 0:
            own_brier = brier
            card[_CONFUSION + label * size + chosen] += weight
        elif forecaster <= _RIVALS:
            _add_value(card, _COLUMNS - _RIVALS + forecaster - 1, own_brier - brier, weight)
        level = min(max(math.ceil(posterior[chosen] * CONFIDENCE_BINS) - 1, 0), CONFIDENCE_BINS - 1)
        tallies = 3 * (_SPAN + forecaster * CONFIDENCE_BINS + level)
        card[tallies] += weight
        card[tallies + 1] += posterior[chosen] * weight
        card[tallies + 2] += is_right * weight
    for state in range(size):
        level = 0
        for edge in range(len(edges)):
            level += int(edges[edge] < forecasts[0, start + state])
        card[
            _CONFUSION + size * size + (2 * state + int(state == label)) * _SCORE_BINS + level
        ] += weight


@kernel
def _add_value(card: Floats, column: int, value: float, weight: float) -> None:
    for span in (ALL, THIS_BLOCK):
        card[span * _SPAN + column] += value * weight
        card[span * _SPAN + _COLUMNS + column] += value * value * weight
