"""Figures as Markdown, ready for the docs."""

import numpy as np

from beliefstream.network.model import Floats


def mean(values: Floats, digits: int = 3) -> str:
    return f"{np.mean(values):.{digits}f}"


def signed(value: float) -> str:
    return f"{round(value, 4) + 0.0:+.4f}".replace("-", "−")


def mean_and_worst(gaps: Floats) -> str:
    return f"{signed(gaps.mean())} ({signed(gaps.max())})"
