"""Running sums over the scored diagnoses of one target.

They take bounded space, and are the same however the cases were batched. figures.py reads them.
"""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from beliefstream.jit import kernel
from beliefstream.network.model import Floats

FORECASTERS = ("model", "prior", "base_rate", "calibrated")
MODEL, PRIOR, BASE_RATE, CALIBRATED = range(len(FORECASTERS))
MEASURES = ("accuracy", "top3", "log_loss", "brier")
#: The model's Brier score is also compared with these forecasters', case by case.
RIVALS = ("prior", "base_rate")
CONFIDENCE_BINS = 10
#: The recent figures cover the last full block of this many scored cases, and the cases since.
BLOCK = 500
#: The spans of cases that have sums of their own.
ALL, LAST_BLOCK, THIS_BLOCK = range(3)

_RIVALS = len(RIVALS)
_SCORE_BINS = 128
# The values that are summed for a case: 1, each measure of each forecaster, and then the model's
# Brier score less each rival's.
_COLUMNS = 1 + len(FORECASTERS) * len(MEASURES) + _RIVALS
# In a flat card: the length of one span's sums, and where the next two arrays start.
_SPAN = 2 * _COLUMNS
_RELIABILITY = 3 * _SPAN
_CONFUSION = _RELIABILITY + 3 * len(FORECASTERS) * CONFIDENCE_BINS
# A posterior of zero costs what it does in scikit-learn: 36 nats.
_LEAST_PROBABILITY = float(np.finfo(float).eps)
# The bins of the histograms behind the AUC. They are fine near one half, and reach log odds of
# about −670 and +18.
_ODDS = np.exp(np.sinh(np.linspace(-7.2, 3.6, _SCORE_BINS - 1)))
SCORE_EDGES = (_ODDS / (1 + _ODDS)).astype(np.float64)


class Scorecard(NamedTuple):
    """The sums of one target. The kernels see its arrays one after another, as a flat card."""

    #: For each span: the weighted sums of the values, and of their squares.
    sums: Floats
    #: For each forecaster and bin of confidence: the cases, their summed confidence, and the hits.
    reliability: Floats
    #: By label, then by the model's diagnosis.
    confusion: Floats
    #: For each state: a histogram of its posterior where it is not the label, and where it is.
    scores: Floats
    #: The number of scored cases, whatever their weights.
    scored: Floats

    @staticmethod
    def empty(states: int) -> "Scorecard":
        """The card of a target with this many states, before any case."""
        return Scorecard(*map(np.zeros, _shapes(states)))

    @staticmethod
    def within(flat: Floats, states: int) -> "Scorecard":
        """A card whose arrays are views of `flat`. It raises ValueError if the size is wrong."""
        shapes = _shapes(states)
        ends = [0, *accumulate(map(math.prod, shapes[:-1])), len(flat)]
        parts = zip(pairwise(ends), shapes, strict=True)
        return Scorecard(*(flat[start:stop].reshape(shape) for (start, stop), shape in parts))

    def flat(self) -> Floats:
        """A copy of the arrays, one after another."""
        return np.concatenate([array.ravel() for array in self])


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
    """Add one scored case to a flat card.

    Each forecaster has a line of `forecasts`, with this case's `size` probabilities from `start`.
    """
    scored = len(card) - 1
    if int(card[scored]) % BLOCK == 0:
        _start_block(card)
    card[scored] += 1
    _add_value(card, 0, 1.0, weight)

    model_brier = 0.0
    for forecaster in range(len(forecasts)):
        posterior = forecasts[forecaster, start : start + size]
        diagnosis, rank, brier = _score(posterior, label)
        is_right = 1.0 if diagnosis == label else 0.0
        is_in_top3 = 1.0 if rank < 3 else 0.0
        log_loss = -math.log(max(posterior[label], _LEAST_PROBABILITY))
        measures = (is_right, is_in_top3, log_loss, brier)
        for measure in range(len(measures)):
            _add_value(card, 1 + forecaster * len(measures) + measure, measures[measure], weight)
        if forecaster == MODEL:
            model_brier = brier
            card[_CONFUSION + label * size + diagnosis] += weight
        elif forecaster <= _RIVALS:
            _add_value(card, _COLUMNS - _RIVALS + forecaster - 1, model_brier - brier, weight)
        _add_to_reliability(card, forecaster, posterior[diagnosis], is_right, weight)
    _add_to_histograms(card, forecasts[MODEL, start : start + size], label, weight, edges)


@kernel
def _start_block(card: Floats) -> None:
    for column in range(_SPAN):
        card[LAST_BLOCK * _SPAN + column] = card[THIS_BLOCK * _SPAN + column]
        card[THIS_BLOCK * _SPAN + column] = 0.0


@kernel
def _score(posterior: Floats, label: int) -> tuple[int, int, float]:
    """The most probable state, the number of states that rank above the label, and the Brier."""
    diagnosis = 0
    rank = 0
    brier = 0.0
    for state in range(len(posterior)):
        p = posterior[state]
        diagnosis = state if p > posterior[diagnosis] else diagnosis
        # Among equals the later state ranks first, as in scikit-learn.
        rank += int(p > posterior[label] or (p == posterior[label] and state > label))
        miss = p - 1.0 if state == label else p
        brier += miss * miss
    return diagnosis, rank, brier


@kernel
def _add_to_reliability(
    card: Floats, forecaster: int, confidence: float, is_right: float, weight: float
) -> None:
    level = min(max(math.ceil(confidence * CONFIDENCE_BINS) - 1, 0), CONFIDENCE_BINS - 1)
    first = _RELIABILITY + 3 * (forecaster * CONFIDENCE_BINS + level)
    card[first] += weight
    card[first + 1] += confidence * weight
    card[first + 2] += is_right * weight


@kernel
def _add_to_histograms(
    card: Floats, posterior: Floats, label: int, weight: float, edges: Floats
) -> None:
    size = len(posterior)
    first = _CONFUSION + size * size
    for state in range(size):
        level = 0
        for edge in range(len(edges)):
            level += int(edges[edge] < posterior[state])
        histogram = 2 * state + int(state == label)
        card[first + histogram * _SCORE_BINS + level] += weight


@kernel
def _add_value(card: Floats, column: int, value: float, weight: float) -> None:
    """Add a value and its square to the sums of all cases, and of the current block."""
    for span in (ALL, THIS_BLOCK):
        card[span * _SPAN + column] += value * weight
        card[span * _SPAN + _COLUMNS + column] += value * value * weight
