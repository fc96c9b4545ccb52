"""A target's figures, as the page draws them."""

from typing import Any

import numpy as np

from beliefstream.evaluation.calibration import FEWEST_LABELS

_STATES_IN_MATRIX = 40
_MISTAKES_SHOWN = 8


def drawable(figures: dict[str, Any]) -> dict[str, Any]:
    """Reshape a target's figures for the page, and add its commonest mistakes.

    States go into lists, since a browser would sort keys that look like numbers.
    """
    names = list(figures["states"])
    counts = np.array(
        [[figures["confusion"][label][name] for name in names] for label in names], dtype=float
    )
    return figures | {
        "states": [{"name": name, **state} for name, state in figures["states"].items()],
        "confusion": _confusion_matrix(names, counts),
        "mistakes": _commonest_mistakes(names, counts),
        "fewest_labels": FEWEST_LABELS,
    }


def _confusion_matrix(names: list[str], counts: np.ndarray) -> dict[str, Any]:
    """If there are too many states to draw, the rarest are merged into a last row and column."""
    uses = counts.sum(axis=0) + counts.sum(axis=1)
    commonest_first = np.argsort(-uses, kind="stable")
    shown = np.sort(commonest_first[:_STATES_IN_MATRIX])
    new_index = np.full(len(names), len(shown))
    new_index[shown] = np.arange(len(shown))
    size = new_index.max() + 1
    merged = np.zeros((size, size))
    np.add.at(merged, (new_index[:, None], new_index), counts)
    return {
        "states": [names[state] for state in shown],
        "others": len(names) - len(shown),
        "counts": merged.tolist(),
    }


def _commonest_mistakes(names: list[str], counts: np.ndarray) -> list[dict[str, Any]]:
    wrong = counts - np.diag(counts.diagonal())
    commonest = np.argsort(-wrong, axis=None, kind="stable")[:_MISTAKES_SHOWN]
    return [
        {"label": names[label], "diagnosis": names[chosen], "cases": float(wrong[label, chosen])}
        for label, chosen in zip(*np.unravel_index(commonest, wrong.shape), strict=True)
        if wrong[label, chosen]
    ]
