"""The plot of error against cases.

`auto`, `dirichlet` and EM lie on one line. pgmpy stays at the prior where no case is complete.
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.accuracy.grid import CASES, LABELS, verdict
from benchmarks.accuracy.tables import mean_and_worst
from benchmarks.accuracy.trials import HONEST, WRONG, Setting, measure
from benchmarks.measure import print_table

COUNTS = (20, 100, 500, CASES)
_PANELS = ((HONEST, 0.1, False), (WRONG, 0.7, False), (WRONG, 0.3, True))
# Several lines coincide, so each has a width, a dash or a marker of its own.
_STYLES: dict[str, dict[str, Any]] = {
    "prior": {"label": "prior, no learning", "color": "0.55", "linestyle": ":"},
    "gaussian": {"color": "#D55E00", "marker": "v"},
    "pgmpy": {"label": "pgmpy fit_update", "color": "#CC79A7", "marker": "s", "linestyle": "-."},
    "fractional": {"label": "fractional counting", "color": "#E69F00", "marker": "^"},
    "EM": {"label": "converged EM", "color": "0.8", "linewidth": 6},
    "auto": {"label": "auto (default)", "color": "#0072B2", "marker": "o"},
    "dirichlet": {"color": "#009E73", "marker": "x", "linestyle": "--", "linewidth": 1},
}


def report(grid: list[Setting], path: Path) -> None:
    panels = [it for it in grid if it.name == "ALARM" and (it.belief, it.missing, it.hidden) in _PANELS]
    print_table(
        "auto − EM (worst) on fewer cases",
        [*LABELS, *(f"{count} cases" for count in COUNTS[:-1]), "Target"],
        (
            [*it.labels, *map(mean_and_worst, gaps), verdict(np.concatenate(gaps))]
            for it, gaps in ((it, [measure(it, count).gap for count in COUNTS[:-1]]) for it in panels)
        ),
    )
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    for axes, setting in zip(figure.subplots(1, len(panels), sharey=True), panels, strict=True):
        for method, style in _STYLES.items():
            losses = [measure(setting, count).loss[method].mean() for count in COUNTS]
            axes.loglog(COUNTS, losses, **{"label": method, "markersize": 5} | style)
        hidden = ", hidden nodes" * setting.hidden
        axes.set_title(f"{setting.belief.make.__name__} prior, {setting.missing:.0%} missing{hidden}", fontsize=11)
        axes.set_xticks(COUNTS, [f"{count:,}" for count in COUNTS])
        axes.set_xlabel("simulated ALARM cases learned")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(color="0.92")
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("held-out log loss above the truth's (nats per case)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
