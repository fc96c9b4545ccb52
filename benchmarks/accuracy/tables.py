"""Figures as Markdown, ready for the docs."""

from collections.abc import Iterable, Sequence

import numpy as np

from beliefstream.network.model import Floats


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def mean(values: Floats, digits: int = 3) -> str:
    return f"{np.mean(values):.{digits}f}"


def signed(value: float) -> str:
    return f"{round(value, 4) + 0.0:+.4f}".replace("-", "−")


def mean_and_worst(gaps: Floats) -> str:
    return f"{signed(gaps.mean())} ({signed(gaps.max())})"
