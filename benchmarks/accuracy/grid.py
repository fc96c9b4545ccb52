"""Every method on every setting: held-out log loss, coverage, and whether the target holds.

Figures are means over the seeds, and a setting holds the target only if each seed does. The target is that one pass
of `auto` ends within `TARGET` of converged EM, which is `fit` with its defaults. The
last table lists each run that is worse than its prior. Ten cases can mislead any learner: on complete cases `auto` is
the exact Bayesian update, and such a run is listed too.

Coverage is the share of the free parameters whose central 95% interval, Beta-shaped, holds the true value. It takes
the running σ, not the audited one. pgmpy gives no σ.

ALARM is by Beinlich et al. (1989), CHILD by Spiegelhalter and Cowell (1992) and INSURANCE by Binder et al. (1997),
all from the bnlearn repository.
"""

from collections.abc import Iterator
from pathlib import Path

from beliefstream import load
from beliefstream.fitting.calls import fit
from beliefstream.network.model import Floats, Network
from benchmarks.accuracy.tables import mean, mean_and_worst, signed
from benchmarks.accuracy.trials import (
    FIRM,
    HONEST,
    SEEDS,
    STUBBORN,
    TARGET,
    VAGUE,
    WRONG,
    Setting,
    Trial,
    measure,
    one_pass,
)
from benchmarks.measure import print_table

CASES = 5000
EARLY = (10, 100)
LABELS = ("Network", "Prior, worth", "Missing")
METHODS = ("prior", "auto", "dirichlet", "gaussian", "fractional", "pgmpy", "EM")


def published(corpus: Path, name: str) -> Network:
    return load(corpus / "networks" / "bif" / f"{name.lower()}.bif.gz")


def settings(corpus: Path) -> list[Setting]:
    alarm, child, insurance = (published(corpus, name) for name in ("ALARM", "CHILD", "INSURANCE"))
    masks = [(0.0, False), (0.1, False), (0.3, False), (0.7, False), (0.3, True)]
    return [
        *(Setting("ALARM", alarm, belief, *mask) for belief in (FIRM, HONEST, WRONG) for mask in masks),
        *(Setting("ALARM", alarm, belief, *mask) for belief in (VAGUE, STUBBORN) for mask in masks[-2:]),
        *(Setting("CHILD", child, belief, *mask) for belief in (HONEST, WRONG) for mask in masks[-2:]),
        Setting("INSURANCE", insurance, WRONG, *masks[-1]),
    ]


def verdict(gaps: Floats) -> str:
    misses = int((gaps > TARGET).sum())
    return f"missed on {misses} of {len(gaps)}" if misses else "holds"


def report(grid: list[Setting]) -> None:
    def losses() -> Iterator[list[str]]:
        for setting in grid:
            result = measure(setting, CASES)
            figures = (mean(result.loss[method]) for method in METHODS)
            yield [*setting.labels, *figures, mean_and_worst(result.gap), verdict(result.gap)]

    print_table(f"Excess log loss after {CASES:,} cases", [*LABELS, *METHODS, "auto − EM (worst)", "Target"], losses())
    print(f"\nLargest standard error of one seed's gap: {max(measure(it, CASES).gap_error.max() for it in grid):.4f}")
    with_sigma = [method for method in METHODS if method != "pgmpy"]
    print_table(
        "Share of 95% intervals that hold the truth",
        [*LABELS, *with_sigma],
        ([*it.labels, *(mean(measure(it, CASES).coverage[method], 2) for method in with_sigma)] for it in grid),
    )
    report_against_prior(grid)


def report_against_prior(grid: list[Setting]) -> None:
    def worse_runs() -> Iterator[list[str]]:
        for setting in grid:
            final = measure(setting, CASES).loss
            for seed in SEEDS:
                trial = Trial(setting, seed)
                for count in (*EARLY, CASES):
                    cases = trial.cases(count) if count < CASES else None
                    auto = trial.loss(one_pass(trial.prior.network, cases)) if cases else final["auto"][seed]
                    if auto > (before := final["prior"][seed]):
                        em = trial.loss(fit(trial.prior.network, cases).network) if cases else final["EM"][seed]
                        yield [*setting.labels, str(seed), f"{count:,}", signed(auto - before), signed(em - before)]

    title = f"Of {len(grid) * len(SEEDS)} runs, those where auto is worse than its prior at {(*EARLY, CASES)} cases"
    print_table(title, [*LABELS, "Seed", "Cases", "auto − prior", "EM − prior"], worse_runs())
