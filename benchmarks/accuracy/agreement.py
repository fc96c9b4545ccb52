"""`fit` beside pyAgrum's EM: whether they reach the same model, and how long they take.

pyAgrum 3.3.1 cannot take a prior that gives each row the same experience. It makes a row worth a total weight times
the chance of the row's parents, so here all three methods get that prior, on one seed. It runs a fixed number of
steps, because its own stopping rule ignores the prior and can stop short of the peak. At its pace, 5,000 ALARM cases
would take some 15 minutes for each seed, which is why the other parts use `fit`.

Times are of the whole call on one thread, in processor time, with the kernels loaded. pyAgrum's steps bring it within
the stated difference of `fit`. As fewer might do, the ratio for one pass is given too: its step against our round,
with all the rest of our call shared among the rounds.

ASIA is by Lauritzen and Spiegelhalter (1988), from the bnlearn repository.
"""

import time
import timeit
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from beliefstream.fitting.calls import fit
from benchmarks.accuracy.grid import LABELS, published
from benchmarks.accuracy.peers import pyagrum_em, pyagrum_prior
from benchmarks.accuracy.trials import WRONG, Setting, Trial, one_pass
from benchmarks.measure import figure, print_table

WEIGHT = 50
CASES = 300
STEPS = 30
# Our call takes milliseconds, so one timing of it is mostly noise.
REPEATS = 5


def report(corpus: Path) -> None:
    header = [LABELS[0], LABELS[2], "auto", "fit", "pyAgrum's EM", "Largest difference of a mean"]
    header += ["pyAgrum's time", "fit's time", "Ratio", "Ratio for one pass"]
    print_table(f"Excess log loss after {CASES} cases, from pyAgrum's prior of weight {WEIGHT}", header, _rows(corpus))


def _rows(corpus: Path) -> Iterator[list[str]]:
    for name, hidden in (("ASIA", False), ("ASIA", True), ("CHILD", False), ("ALARM", False)):
        trial = Trial(Setting(name, published(corpus, name), WRONG, 0.3, hidden), 0)
        prior, cases = pyagrum_prior(trial.prior.network, WEIGHT).network, trial.cases(CASES)
        ours = fit(prior, cases)
        our_time = median(timeit.repeat(partial(fit, prior, cases), "gc.enable()", time.process_time, REPEATS, 1))
        started = time.process_time()
        theirs = pyagrum_em(trial.prior.network, WEIGHT, cases, STEPS)
        their_time = time.process_time() - started
        losses = (f"{trial.loss(it):.4f}" for it in (one_pass(prior, cases), ours.network, theirs))
        difference = np.abs(ours.network.flat_parameters()[0] - theirs.flat_parameters()[0]).max()
        times = f"{their_time:.1f} s, {STEPS} steps", f"{1000 * our_time:.0f} ms, {ours.rounds} rounds"
        ratios = (f"{figure(their_time / our_time * it)}×" for it in (1, ours.rounds / STEPS))
        yield [name, trial.setting.labels[2], *losses, f"{difference:.1g}", *times, *ratios]
