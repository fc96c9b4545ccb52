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

_Z = 1.959963984540054
_FEWEST_FOR_VERDICT = 100
# The verdict is looked at again and again, so it asks for three standard errors, and for a gap that matters.
_VERDICT_Z = 3.0
_LEAST_SHARE_OF_BRIER = 0.01


def figures(card: Scorecard, states: Sequence[str], kept: Kept | None = None) -> dict[str, Any]:
    """With the cases `kept`, the AUC is exact and each forecaster has one. Otherwise it comes from the histograms."""
    found = {name: _forecaster(card, position) for position, name in enumerate(FORECASTERS)}
    by_state = _aucs(card, kept, 0)
    for position, name in enumerate(FORECASTERS):
        # Base rates rank no case above another, but for their own drift.
        aucs = (
            by_state
            if not position
            else _aucs(card, kept, position)
            if kept and name != "base_rate"
            else []
        )
        found[name]["auc"], found[name]["intervals"]["auc"] = _macro(aucs)
    recent = card.sums[LAST_BLOCK] + card.sums[THIS_BLOCK]
    lately = {name: _means(recent, position) for position, name in enumerate(FORECASTERS)}
    return {
        "cases": _plain(card.sums[ALL, 0, 0]),
        **found.pop("model"),
        "calibrated_log_loss": found["calibrated"]["log_loss"],
        "confusion": {
            label: dict(zip(states, map(_plain, line), strict=True))
            for label, line in zip(states, card.confusion, strict=True)
        },
        "states": {
            state: _state(card.confusion, at, by_state[at]) for at, state in enumerate(states)
        },
        **found,
        "recent": {"cases": _plain(recent[0, 0]), **lately.pop("model"), **lately},
        "verdict": verdict(card.sums[ALL] if kept else recent),
    }


def verdict(sums: Floats) -> Verdict:
    """By the Brier score, case by case. Log loss would be ruled by the few diagnoses that were sure and wrong."""
    if sums[0, 0] < _FEWEST_FOR_VERDICT:
        return "too_early"
    (to_prior, prior_error), (to_base, base_error) = (
        _mean(sums, column) for column in range(-len(RIVALS), 0)
    )
    least = _LEAST_SHARE_OF_BRIER * _mean(sums, 1 + MEASURES.index("brier"))[0]
    margin = max(_VERDICT_Z * prior_error, least)
    if to_prior > margin:
        return "worse_than_prior"
    if to_base >= -max(_Z * base_error, least):
        return "no_better_than_base_rate"
    return "better_than_prior" if to_prior < -margin else "as_good_as_prior"


def _forecaster(card: Scorecard, position: int) -> dict[str, Any]:
    sums = card.sums[ALL]
    (cases, confidence, right) = card.reliability[position].T
    total = float(sums[0, 0])
    means = _means(sums, position)
    intervals = {}
    for column, name in enumerate(MEASURES, start=1 + position * len(MEASURES)):
        mean, error = _mean(sums, column)
        around = [max(mean - _Z * error, 0.0), mean + _Z * error] if total > 1 else None
        intervals[name] = (
            _wilson(sums[0, column], total) if name in ("accuracy", "top3") else around
        )
    bins = [
        {
            "cases": _plain(n),
            "confidence": sure / n,
            "accuracy": hits / n,
            "interval": _wilson(hits, n),
        }
        for n, sure, hits in zip(cases.tolist(), confidence.tolist(), right.tolist(), strict=True)
        if n
    ]
    return means | {
        "confidence": _share(confidence.sum(), total),
        "calibration_error": _share(np.abs(confidence - right).sum(), total),
        "reliability": bins,
        "intervals": intervals,
    }


def _means(sums: Floats, position: int) -> dict[str, float | None]:
    columns = enumerate(MEASURES, start=1 + position * len(MEASURES))
    return {name: _share(sums[0, column], sums[0, 0]) for column, name in columns}


def _state(confusion: Floats, at: int, auc: tuple[float, float] | None) -> dict[str, Any]:
    hits = confusion[at, at]
    cases = confusion[at].sum()
    others = confusion.sum() - confusion[at].sum()
    passed_over = others - (confusion[:, at].sum() - hits)
    value, interval = _macro([auc])
    return {
        "cases": _plain(cases),
        "sensitivity": _share(hits, cases),
        "specificity": _share(passed_over, others),
        "auc": value,
        "intervals": {
            "sensitivity": _wilson(hits, cases),
            "specificity": _wilson(passed_over, others),
            "auc": interval,
        },
    }


def _aucs(card: Scorecard, kept: Kept | None, position: int) -> list[tuple[float, float] | None]:
    if kept is None:
        return [_auc(*histograms) for histograms in card.scores]
    forecasts, labels, weights = kept
    found = []
    for state, scores in enumerate(forecasts[position].T):
        ranks = np.unique(scores, return_inverse=True)[1]
        found.append(
            _auc(
                *(np.bincount(ranks, weights * side) for side in (labels != state, labels == state))
            )
        )
    return found


def _auc(negative: np.ndarray, positive: np.ndarray) -> tuple[float, float] | None:
    """One state against the rest, from counts by rising score, with DeLong's variance."""
    negatives = negative.sum()
    positives = positive.sum()
    if not (negatives and positives):
        return None
    beaten = (np.cumsum(negative) - negative / 2) / negatives
    beating = 1 - (np.cumsum(positive) - positive / 2) / positives
    auc = float(positive @ beaten / positives)
    variance = (
        positive @ (beaten - auc) ** 2 / positives**2
        + negative @ (beating - auc) ** 2 / negatives**2
    )
    return auc, float(variance)


def _macro(aucs: Sequence[tuple[float, float] | None]) -> tuple[float | None, list[float] | None]:
    """The mean over the states that occur. Its error is the mean of theirs, which holds however they correlate."""
    known = [it for it in aucs if it]
    if not known:
        return None, None
    mean, error = (
        sum(values) / len(known)
        for values in zip(*((a, math.sqrt(v)) for a, v in known), strict=True)
    )
    return mean, [max(mean - _Z * error, 0.0), min(mean + _Z * error, 1.0)]


def _mean(sums: Floats, column: int) -> tuple[float, float]:
    """With its standard error."""
    total = float(sums[0, 0]) or 1.0
    mean, square = (sums[:, column] / total).tolist()
    return mean, math.sqrt(max(square - mean * mean, 0.0) / max(total - 1, 1.0))


def _wilson(hits: float, cases: float) -> list[float] | None:
    if cases <= 0:
        return None
    middle = hits + _Z**2 / 2
    scale = cases + _Z**2
    half = _Z * math.sqrt(max(hits * (cases - hits) / cases, 0.0) + _Z**2 / 4)
    return [max(float((middle - half) / scale), 0.0), min(float((middle + half) / scale), 1.0)]


def _share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole > 0 else None


def _plain(count: float) -> int | float:
    return int(count) if count == int(count) else float(count)
