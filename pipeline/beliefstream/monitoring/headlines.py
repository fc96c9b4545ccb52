"""Headlines: the few figures on each target's diagnosis that the metrics and the summaries show.

They are far cheaper than a target's full figures, which include those of each state.
"""

from collections.abc import Mapping
from typing import Any

from beliefstream.evaluation.scorecard import FORECASTERS, MEASURES
from beliefstream.evaluation.scorer import Scores

Headline = dict[str, Any]


class Headlines:
    """A cache that computes a headline again only when its scores change. Any thread may ask."""

    def __init__(self) -> None:
        # With the sums that each was computed from. The whole card would take far more memory.
        self._cache: dict[str, tuple[bytes, Headline]] = {}

    def of(self, scores: Mapping[str, Scores]) -> dict[str, Headline]:
        """The headline of each target."""
        return {target: self._of_target(target, scores[target]) for target in scores}

    def _of_target(self, target: str, scores: Scores) -> Headline:
        sums = scores.card.sums.tobytes()
        cached_sums, headline = self._cache.get(target, (b"", {}))
        if cached_sums != sums:
            headline = _headline(scores)
            self._cache[target] = sums, headline
        return {"labelled": scores.labelled} | headline


def by_forecaster(figures: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """Each forecaster's part of the figures.

    The model's own stand at the top level, and the others' under their names.
    """
    return {name: figures.get(name, figures) for name in FORECASTERS}


def full_figures(target: str, scores: Scores) -> dict[str, Any]:
    """All of a target's figures, with those of each state."""
    return {"target": target, "labelled": scores.labelled} | scores.figures()


def _headline(scores: Scores) -> Headline:
    # The states are left out, as their figures cost the square of their number.
    card = scores.card._replace(confusion=scores.card.confusion[:0], scores=scores.card.scores[:0])
    figures = scores._replace(states=(), card=card).figures()
    measures = {
        forecaster: {key: own[key] for key in (*MEASURES, "calibration_error")}
        for forecaster, own in by_forecaster(figures).items()
    }
    model_measures = measures.pop("model")
    return {
        "cases": figures["cases"],
        "verdict": figures["verdict"],
        **model_measures,
        **measures,
        "recent": figures["recent"],
    }
