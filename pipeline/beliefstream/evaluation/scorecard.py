"""Sums over the scored diagnoses of one target. They are bounded, and the same however the cases were batched."""

from typing import NamedTuple

import numpy as np

from beliefstream.network.model import Floats, Integers

FORECASTERS = ("model", "prior", "base_rate", "calibrated")
MEASURES = ("accuracy", "top3", "log_loss", "brier")
#: The model's Brier score is also compared with theirs, case by case.
RIVALS = ("prior", "base_rate")
CONFIDENCE_BINS = 10
#: The recent figures are those of the last full block of this many scored cases, and of the cases since.
BLOCK = 500
ALL, LAST_BLOCK, THIS_BLOCK = range(3)

_COLUMNS = 1 + len(FORECASTERS) * len(MEASURES) + len(RIVALS)
# A posterior of zero costs what it does in scikit-learn: 36 nats.
_LEAST_PROBABILITY = float(np.finfo(float).eps)
# Fine near one half, and reaching the log-odds of ±700 that a double can hold.
_ODDS = np.exp(np.sinh(np.linspace(-7.2, 3.6, 127)))
_SCORE_EDGES = (_ODDS / (1 + _ODDS)).astype(np.float64)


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
        shapes = (3, 2, _COLUMNS), (len(FORECASTERS), CONFIDENCE_BINS, 3), (states, states), (states, 2, 128), (1,)
        return Scorecard(*map(np.zeros, shapes))

    def with_cases(self, forecasts: Floats, labels: Integers, weights: Floats) -> "Scorecard":
        """`forecasts` is by forecaster, case and state."""
        card = Scorecard(*(array.copy() for array in self))
        cases, states = np.arange(len(labels)), np.arange(forecasts.shape[2])
        is_label, of_label, chosen = states == labels[:, None], forecasts[:, cases, labels], forecasts.argmax(axis=2)
        # Among equals the later state ranks first, as in scikit-learn.
        above = (forecasts > of_label[..., None]) | ((forecasts == of_label[..., None]) & (states > labels[:, None]))
        right, brier = chosen == labels, np.square(forecasts - is_label).sum(axis=2)
        measures = right, above.sum(axis=2) < 3, -np.log(np.maximum(of_label, _LEAST_PROBABILITY)), brier
        gaps = [brier[0] - brier[FORECASTERS.index(rival)] for rival in RIVALS]
        values = np.vstack([np.ones(len(labels)), *np.stack(measures, axis=1), *gaps]).T
        card._add_sums(np.stack([values, values * values], axis=1) * weights[:, None, None])

        confidence = forecasts.max(axis=2)
        bins = np.clip(np.ceil(confidence * CONFIDENCE_BINS).astype(np.int64) - 1, 0, CONFIDENCE_BINS - 1)
        tallies = np.stack([np.ones_like(confidence), confidence, right], axis=2) * weights[:, None]
        np.add.at(card.reliability, (np.arange(len(FORECASTERS))[:, None], bins), tallies)
        np.add.at(card.confusion, (labels, chosen[0]), weights)
        places = states, is_label.astype(np.int64), np.searchsorted(_SCORE_EDGES, forecasts[0])
        np.add.at(card.scores, places, weights[:, None])
        return card

    def _add_sums(self, values: Floats) -> None:
        while len(values):
            if (room := BLOCK - int(self.scored[0]) % BLOCK) == BLOCK:
                self.sums[LAST_BLOCK], self.sums[THIS_BLOCK] = self.sums[THIS_BLOCK], 0.0
            part, values = values[:room], values[room:]
            for span in (ALL, THIS_BLOCK):  # one case after another, so that batches do not change the rounding
                self.sums[span] = np.cumsum(np.concatenate([self.sums[span][None], part]), axis=0)[-1]
            self.scored[0] += len(part)
