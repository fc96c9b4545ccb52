"""pyAgrum's own EM where it is affordable, beside the EM that stands in for it elsewhere.

pyAgrum 3.3.1 cannot take a prior that gives each row the same experience. It makes a row worth a total weight times
the chance of the row's parents, so here all three methods get that prior, on one seed. It runs a fixed number of
steps, because its own stopping rule ignores the prior and can stop short of the peak. At its pace, 5,000 ALARM cases
would take some 15 minutes for each seed, which is why the other parts use our EM.

ASIA is by Lauritzen and Spiegelhalter (1988), from the bnlearn repository.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.accuracy.baselines import batch_em
from benchmarks.accuracy.grid import LABELS, published
from benchmarks.accuracy.peers import pyagrum_em, pyagrum_prior
from benchmarks.accuracy.trials import WRONG, Setting, Trial, one_pass
from benchmarks.measure import print_table

WEIGHT = 50
CASES = 100
STEPS = 30


def report(corpus: Path) -> None:
    header = [LABELS[0], LABELS[2], "auto", "our EM", "pyAgrum's EM", "Largest difference of a mean", "pyAgrum's time"]
    print_table(f"Excess log loss after {CASES} cases, from pyAgrum's prior of weight {WEIGHT}", header, _rows(corpus))


def _rows(corpus: Path) -> Iterator[list[str]]:
    for name, hidden in (("ASIA", False), ("ASIA", True), ("CHILD", False), ("ALARM", False)):
        trial = Trial(Setting(name, published(corpus, name), WRONG, 0.3, hidden), 0)
        prior, cases = pyagrum_prior(trial.prior.network, WEIGHT), trial.cases(CASES)
        ours, started = batch_em(prior, cases).network, time.process_time()
        theirs = pyagrum_em(trial.prior.network, WEIGHT, cases, STEPS)
        each = 1000 * (time.process_time() - started) / CASES / STEPS
        losses = (f"{trial.loss(it):.4f}" for it in (one_pass(prior.network, cases), ours, theirs))
        difference = np.abs(ours.flat_parameters()[0] - theirs.flat_parameters()[0]).max()
        yield [name, trial.setting.labels[2], *losses, f"{difference:.1g}", f"{each:.1f} ms a case and step"]
