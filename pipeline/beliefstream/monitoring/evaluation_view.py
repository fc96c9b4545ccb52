"""A target's figures, as the page draws them."""

from typing import Any

import numpy as np

from beliefstream.evaluation.calibration import FEWEST_LABELS

_STATES_IN_MATRIX = 40
_MISTAKES_SHOWN = 8


def drawable(figures: dict[str, Any]) -> dict[str, Any]:
    """States come in lists, since a browser sorts keys that look like numbers."""
    names = list(figures["states"])
    counts = np.array(
        [[figures["confusion"][label][name] for name in names] for label in names], dtype=float
    )
    return figures | {
        "states": [{"name": name, **it} for name, it in figures["states"].items()],
        "confusion": _matrix(names, counts),
        "mistakes": _mistakes(names, counts),
        "fewest_labels": FEWEST_LABELS,
    }


def _matrix(names: list[str], counts: np.ndarray) -> dict[str, Any]:
    """Of too many states, the rarest share a last line and column."""
    by_use = np.argsort(-(counts.sum(axis=0) + counts.sum(axis=1)), kind="stable")
    shown = np.sort(by_use[:_STATES_IN_MATRIX])
    place = np.full(len(names), len(shown))
    place[shown] = np.arange(len(shown))
    merged = np.zeros((place.max() + 1,) * 2)
    np.add.at(merged, (place[:, None], place), counts)
    return {
        "states": [names[at] for at in shown],
        "others": len(names) - len(shown),
        "counts": merged.tolist(),
    }


def _mistakes(names: list[str], counts: np.ndarray) -> list[dict[str, Any]]:
    wrong = counts - np.diag(counts.diagonal())
    commonest = np.argsort(-wrong, axis=None, kind="stable")[:_MISTAKES_SHOWN]
    return [
        {"label": names[label], "diagnosis": names[chosen], "cases": float(wrong[label, chosen])}
        for label, chosen in zip(*np.unravel_index(commonest, wrong.shape), strict=True)
        if wrong[label, chosen]
    ]
