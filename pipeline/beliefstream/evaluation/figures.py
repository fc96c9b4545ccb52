"""A scorecard's figures with their 95% intervals, as plain values for JSON."""

import math
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np

from beliefstream.evaluation.scorecard import (
    ALL,
    FORECASTERS,
    LAST_BLOCK,
    MEASURES,
    MODEL,
    RIVALS,
    THIS_BLOCK,
    Scorecard,
)
from beliefstream.network.model import Floats, Integers

Verdict = Literal[
    "too_early",
    "worse_than_prior",
    "no_better_than_base_rate",
    "as_good_as_prior",
    "better_than_prior",
]
VERDICTS: tuple[Verdict, ...] = get_args(Verdict)
#: Each scored case's forecasts (by forecaster, case and state), labels and weights.
Kept = tuple[Floats, Integers, Floats]

#: An area under the ROC curve and its variance, or None if either class has no case.
_Auc = tuple[float, float] | None

_Z = 1.959963984540054  # standard errors to each side of a 95% interval
_FEWEST_FOR_VERDICT = 100
# The verdict is read again and again, so chance has many tries at it. A gap must therefore pass
# three standard errors, and also be this fraction of the Brier score.
_VERDICT_Z = 3.0
_LEAST_SHARE_OF_BRIER = 0.01


def figures(card: Scorecard, states: Sequence[str], kept: Kept | None = None) -> dict[str, Any]:
    """All figures of one target. The model's are at the top level, and the others' by name.

    If the cases were `kept`, the AUC is exact, and the prior and the calibrated model have one too.
    Otherwise the model's AUC comes from the card's histograms.
    """
    found = {name: _forecaster_figures(card, position) for position, name in enumerate(FORECASTERS)}
    by_state = _aucs(card, kept, MODEL)
    for position, name in enumerate(FORECASTERS):
        if position == MODEL:
            aucs = by_state
        elif kept and name != "base_rate":  # base rates take no account of the case
            aucs = _aucs(card, kept, position)
        else:
            aucs = []
        auc, interval = _macro_average(aucs)
        found[name]["auc"] = auc
        found[name]["intervals"]["auc"] = interval
    recent = card.sums[LAST_BLOCK] + card.sums[THIS_BLOCK]
    recent_means = {name: _means(recent, position) for position, name in enumerate(FORECASTERS)}
    return {
        "cases": _count(card.sums[ALL, 0, 0]),
        **found.pop("model"),
        "calibrated_log_loss": found["calibrated"]["log_loss"],
        "confusion": {
            label: dict(zip(states, map(_count, line), strict=True))
            for label, line in zip(states, card.confusion, strict=True)
        },
        "states": {
            state: _state_figures(card.confusion, index, by_state[index])
            for index, state in enumerate(states)
        },
        **found,
        "recent": {"cases": _count(recent[0, 0]), **recent_means.pop("model"), **recent_means},
        "verdict": verdict(card.sums[ALL] if kept else recent),
    }


def verdict(sums: Floats) -> Verdict:
    """Compare the model with its prior and with the base rates, over one span's sums.

    It uses the differences of the Brier scores, case by case. Log loss would be dominated by the
    few diagnoses that were sure and wrong.
    """
    if sums[0, 0] < _FEWEST_FOR_VERDICT:
        return "too_early"
    # A gap is the model's score less the rival's, so it is negative if the model is better.
    prior_gap, prior_error = _mean_and_error(sums, RIVALS.index("prior") - len(RIVALS))
    base_gap, base_error = _mean_and_error(sums, RIVALS.index("base_rate") - len(RIVALS))
    brier, _ = _mean_and_error(sums, 1 + MEASURES.index("brier"))
    least = _LEAST_SHARE_OF_BRIER * brier
    margin = max(_VERDICT_Z * prior_error, least)
    if prior_gap > margin:
        return "worse_than_prior"
    if base_gap >= -max(_Z * base_error, least):
        return "no_better_than_base_rate"
    return "better_than_prior" if prior_gap < -margin else "as_good_as_prior"


def _forecaster_figures(card: Scorecard, position: int) -> dict[str, Any]:
    """One forecaster's measures over all cases, with their intervals and its reliability."""
    sums = card.sums[ALL]
    cases, confidence, right = card.reliability[position].T
    total = float(sums[0, 0])
    means = _means(sums, position)
    intervals = {}
    for column, name in enumerate(MEASURES, start=1 + position * len(MEASURES)):
        if name in ("accuracy", "top3"):
            intervals[name] = _wilson_interval(sums[0, column], total)
        elif total > 1:
            mean, error = _mean_and_error(sums, column)
            intervals[name] = [max(mean - _Z * error, 0.0), mean + _Z * error]
        else:
            intervals[name] = None
    bins = [
        {
            "cases": _count(n),
            "confidence": sure / n,
            "accuracy": hits / n,
            "interval": _wilson_interval(hits, n),
        }
        for n, sure, hits in zip(cases.tolist(), confidence.tolist(), right.tolist(), strict=True)
        if n
    ]
    return means | {
        "confidence": _ratio(confidence.sum(), total),
        "calibration_error": _ratio(np.abs(confidence - right).sum(), total),
        "reliability": bins,
        "intervals": intervals,
    }


def _means(sums: Floats, position: int) -> dict[str, float | None]:
    columns = enumerate(MEASURES, start=1 + position * len(MEASURES))
    return {name: _ratio(sums[0, column], sums[0, 0]) for column, name in columns}


def _state_figures(confusion: Floats, state: int, auc: _Auc) -> dict[str, Any]:
    """The figures of one state against the rest."""
    hits = confusion[state, state]
    cases = confusion[state].sum()
    others = confusion.sum() - confusion[state].sum()
    true_negatives = others - (confusion[:, state].sum() - hits)
    value, interval = _macro_average([auc])
    return {
        "cases": _count(cases),
        "sensitivity": _ratio(hits, cases),
        "specificity": _ratio(true_negatives, others),
        "auc": value,
        "intervals": {
            "sensitivity": _wilson_interval(hits, cases),
            "specificity": _wilson_interval(true_negatives, others),
            "auc": interval,
        },
    }


def _aucs(card: Scorecard, kept: Kept | None, position: int) -> list[_Auc]:
    """The AUC of each state against the rest, for the forecaster at this position."""
    if kept is None:
        return [_auc(negative, positive) for negative, positive in card.scores]
    forecasts, labels, weights = kept
    aucs = []
    for state, scores in enumerate(forecasts[position].T):
        _, ranks = np.unique(scores, return_inverse=True)
        negative = np.bincount(ranks, weights * (labels != state))
        positive = np.bincount(ranks, weights * (labels == state))
        aucs.append(_auc(negative, positive))
    return aucs


def _auc(negative: np.ndarray, positive: np.ndarray) -> _Auc:
    """The AUC and DeLong's variance, from the counts of both classes by rising score."""
    negatives = negative.sum()
    positives = positive.sum()
    if not (negatives and positives):
        return None
    # At each score: the fraction of negatives below it, and of positives above it. Ties count half.
    beaten = (np.cumsum(negative) - negative / 2) / negatives
    beating = 1 - (np.cumsum(positive) - positive / 2) / positives
    auc = float(positive @ beaten / positives)
    variance = (
        positive @ (beaten - auc) ** 2 / positives**2
        + negative @ (beating - auc) ** 2 / negatives**2
    )
    return auc, float(variance)


def _macro_average(aucs: Sequence[_Auc]) -> tuple[float | None, list[float] | None]:
    """The mean AUC of the states that occur, and its interval.

    Its standard error is taken as the mean of theirs, which is a bound however they correlate.
    """
    known = [auc for auc in aucs if auc]
    if not known:
        return None, None
    mean = sum(area for area, _ in known) / len(known)
    error = sum(math.sqrt(variance) for _, variance in known) / len(known)
    return mean, [max(mean - _Z * error, 0.0), min(mean + _Z * error, 1.0)]


def _mean_and_error(sums: Floats, column: int) -> tuple[float, float]:
    """The mean of one column of a span's sums, and its standard error."""
    total = float(sums[0, 0]) or 1.0
    mean, square = (sums[:, column] / total).tolist()
    return mean, math.sqrt(max(square - mean * mean, 0.0) / max(total - 1, 1.0))


def _wilson_interval(hits: float, cases: float) -> list[float] | None:
    """Wilson's 95% interval for a proportion."""
    if cases <= 0:
        return None
    middle = hits + _Z**2 / 2
    scale = cases + _Z**2
    half = _Z * math.sqrt(max(hits * (cases - hits) / cases, 0.0) + _Z**2 / 4)
    return [max(float((middle - half) / scale), 0.0), min(float((middle + half) / scale), 1.0)]


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole > 0 else None


def _count(count: float) -> int | float:
    """A count for JSON: an integer unless weights have made it a fraction."""
    return int(count) if count == int(count) else float(count)
