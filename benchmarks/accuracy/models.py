"""The paper's model of a row beside Spiegelhalter and Lauritzen's three, on ALARM with 30% missing.

All start from the same Dirichlet prior, or as near to it as their form allows. `gaussian` is the paper's rule to the
letter, and `auto` the same with skew. A cell has the excess log loss and then the coverage, as means over the seeds.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from beliefstream.common.options import Rule
from beliefstream.network.model import Network
from benchmarks.accuracy.grid import LABELS, published
from benchmarks.accuracy.row_models import Discretized, LogOdds, learn
from benchmarks.accuracy.trials import FIRM, HONEST, WRONG, Setting, Trial, one_pass
from benchmarks.measure import print_table

CASES = 1000
SEEDS = range(3)
MODELS = ("Before learning", "Normal (`gaussian`)", "Normal with skew (`auto`)", "Dirichlet", "Log-odds", "Discretized")


def report(corpus: Path) -> None:
    print_table(f"Excess log loss and coverage after {CASES:,} cases", [LABELS[1], *MODELS], _rows(corpus))


def _rows(corpus: Path) -> Iterator[list[str]]:
    alarm = published(corpus, "ALARM")
    for belief in (FIRM, HONEST, WRONG):
        trials = (Trial(Setting("ALARM", alarm, belief, 0.3), seed) for seed in SEEDS)
        figures = np.mean([[(it.loss(net), it.coverage(net)) for net in _learned(it)] for it in trials], axis=0)
        yield [str(belief), *(f"{loss:.3f}; {coverage:.2f}" for loss, coverage in figures)]


def _learned(trial: Trial) -> list[Network]:
    prior, cases = trial.prior, trial.cases(CASES)
    rules = (one_pass(prior.network, cases, rule) for rule in (Rule.GAUSSIAN, Rule.AUTO, Rule.DIRICHLET))
    return [prior.network, *rules, learn(prior, cases, LogOdds), learn(prior, cases, Discretized)]
