"""The few figures on each target's diagnosis that metrics, lists and tiles give."""

from collections.abc import Mapping
from typing import Any

from beliefstream.evaluation.scorecard import FORECASTERS, MEASURES
from beliefstream.evaluation.scorer import Scores

Headline = dict[str, Any]


class Headlines:
    """Works a headline out again only when its scores have changed. Any thread may ask."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[Scores, Headline]] = {}

    def of(self, scores: Mapping[str, Scores]) -> dict[str, Headline]:
        return {target: self._of(target, it) for target, it in scores.items()}

    def _of(self, target: str, scores: Scores) -> Headline:
        known = self._known.get(target)
        if known is None or known[0].card is not scores.card:
            known = self._known[target] = scores, _headline(scores)
        return {"labelled": scores.labelled} | known[1]


def by_forecaster(figures: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """The model's own figures stand at the top, and the others' under their names."""
    return {name: figures.get(name, figures) for name in FORECASTERS}


def full_figures(target: str, scores: Scores) -> dict[str, Any]:
    return {"target": target, "labelled": scores.labelled} | scores.figures()


def _headline(scores: Scores) -> Headline:
    # Without its states, whose figures cost the square of their number.
    card = scores.card._replace(confusion=scores.card.confusion[:0], scores=scores.card.scores[:0])
    figures = scores._replace(states=(), card=card).figures()
    keys = (*MEASURES, "calibration_error")
    found = {name: {key: it[key] for key in keys} for name, it in by_forecaster(figures).items()}
    return (
        {key: figures[key] for key in ("cases", "verdict")}
        | found.pop("model")
        | found
        | {"recent": figures["recent"]}
    )
