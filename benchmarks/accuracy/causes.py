"""One pass misses the target on few cases under a wrong prior. These experiments look for the reason.

Each changes one thing, on ALARM. Reversing the cases shows whether their order matters, and starting EM from the end
of the pass whether there is a second peak. The posterior mean is what an exact Bayesian learner would hold, and its
sampling noise adds a little loss, as the honest rows suggest. Forgetting shows what trusting the prior less would
gain. docs/internals/method.md has the conclusions.
"""

from collections.abc import Iterator

import numpy as np

from beliefstream.fitting.calls import fit
from beliefstream.network.model import Network
from benchmarks.accuracy.gibbs import posterior_mean
from benchmarks.accuracy.grid import LABELS
from benchmarks.accuracy.priors import Prior
from benchmarks.accuracy.tables import signed
from benchmarks.accuracy.trials import HONEST, SEEDS, WRONG, Cases, Setting, Trial, by_column, one_pass
from benchmarks.measure import print_table

COUNTS = (20, 100, 500)
# The honest prior is the control.
_SETTINGS = ((WRONG, 0.7, False), (WRONG, 0.3, True), (HONEST, 0.7, False))
_VARIANTS = ("auto", "auto, cases reversed", "EM from auto's end", "Posterior mean", "auto, forgetting")
_FIRST_STRETCH = 8


def forgetful_pass(prior: Prior, cases: Cases, widening: float = 1.1) -> Network:
    """One pass that multiplies every σ² by `widening`, up to the prior's experience, as the count grows by √2."""
    network, start, stop = prior.network, 0, _FIRST_STRETCH
    prior_mean, prior_sigma = network.flat_parameters()
    free = prior_sigma > 0
    widest = prior_sigma[free] ** 2 / (prior_mean * (1 - prior_mean))[free]
    while stop < len(cases):
        mean, sigma = (network := one_pass(network, cases[start:stop])).flat_parameters()
        limit = np.sqrt(widest * (mean * (1 - mean))[free])
        sigma[free] = np.clip(limit, sigma[free], np.sqrt(widening) * sigma[free])
        network, start, stop = network.with_parameters(mean, sigma), stop, round(stop * np.sqrt(2))
    return one_pass(network, cases[start:])


def report(grid: list[Setting]) -> None:
    print_table("Log loss less converged EM's", [*LABELS[1:], "Cases", *_VARIANTS], _rows(grid))


def _rows(grid: list[Setting]) -> Iterator[list[str]]:
    for setting in grid:
        if setting.name == "ALARM" and (setting.belief, setting.missing, setting.hidden) in _SETTINGS:
            trials = [Trial(setting, seed) for seed in SEEDS]
            for count in COUNTS:
                gaps = by_column([_gaps(trial, trial.cases(count)) for trial in trials])
                yield [*setting.labels[1:], str(count), *(signed(it.mean()) for it in gaps.values())]


def _gaps(trial: Trial, cases: Cases) -> dict[str, float]:
    prior = trial.prior
    learned, em = one_pass(prior.network, cases), trial.loss(fit(prior.network, cases).network)
    variants = (
        learned,
        one_pass(prior.network, cases[::-1]),
        fit(prior.network, cases, start=learned).network,
        posterior_mean(prior, cases),
        forgetful_pass(prior, cases),
    )
    return {name: trial.loss(network) - em for name, network in zip(_VARIANTS, variants, strict=True)}
