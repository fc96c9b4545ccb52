"""Chooses how to treat a log's blanks, by how well each treatment diagnoses cases that it has not yet learned."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from beliefstream.cases.events import CaseEvent
from beliefstream.drafting.choices import MEANINGS, Treatment
from beliefstream.drafting.naive import NaiveBayesSpec, network_of, only_nodes
from beliefstream.evaluation import calibration
from beliefstream.model.learner import Learner, engine_of
from beliefstream.network.model import Floats

# The first cases show how fast a treatment learns, and not where it ends.
_UNSCORED_SHARE = 0.2
_FEWEST_SCORED = 20
# Four treatments get a try at `unknown`, so each needs more than the usual two standard errors.
_CLEAR_Z = 2.5
_LEAST_GAIN = 0.002


class Trial(NamedTuple):
    """The calibrated Brier score, what it gains on `unknown`, and the standard error of that."""

    accuracy: float
    brier: float
    gain: float
    standard_error: float


class Choice(NamedTuple):
    treatment: Treatment
    reason: str
    #: How many cases were scored.
    cases: int = 0
    trials: tuple[tuple[Treatment, Trial], ...] = ()

    def describe(self) -> str:
        return f"blanks are {self.treatment.value!r} ({MEANINGS[self.treatment]}): {self.reason}"

    def as_json(self) -> dict[str, Any]:
        trials = {treatment.value: trial._asdict() for treatment, trial in self.trials}
        return {
            "chosen": self.treatment.value,
            "reason": self.reason,
            "cases": self.cases,
            "trials": trials,
        }


def choose(plan: NaiveBayesSpec, cases: Sequence[CaseEvent]) -> Choice:
    """`cases` are in random order."""
    if not plan.tallies:
        return Choice(Treatment.UNKNOWN, "the finished cases have none")
    too_few = Choice(Treatment.UNKNOWN, "too few cases have a label to try anything else")
    if len(cases) < _FEWEST_SCORED:
        return too_few
    tried = {
        it: _diagnosed(replace(plan, treatment=it), cases) for it in _distinct_treatments(plan)
    }
    scored = np.flatnonzero(~np.isnan(sum(brier for _, brier in tried.values())))
    scored = scored[int(_UNSCORED_SHARE * len(scored)) :]
    if len(scored) < _FEWEST_SCORED:
        return too_few
    losses = {it: brier[scored] for it, (_, brier) in tried.items()}
    chosen = Treatment.UNKNOWN
    # The last leaves the findings' own rows saying little, and partial cases have nothing else. It must beat all.
    for rivals in ([it for it in losses if it != Treatment.GIVEN_TARGET], list(losses)):
        better = [it for it in rivals if _is_clear(*_gain(losses[chosen], losses[it]))]
        chosen = min(better, key=lambda it: losses[it].mean(), default=chosen)
    trials = {
        it: Trial(
            float(right[scored].mean()),
            float(losses[it].mean()),
            *_gain(losses[Treatment.UNKNOWN], losses[it]),
        )
        for it, (right, _) in tried.items()
    }
    won = trials[chosen]
    plain = trials[Treatment.UNKNOWN]
    reason = f"on {len(scored):,} cases, each diagnosed before it was learned, " + (
        f"nothing beat its Brier score of {plain.brier:.3f} clearly"
        if chosen == Treatment.UNKNOWN
        else f"{won.accuracy:.1%} were right at a Brier score of {won.brier:.3f}, "
        f"against {plain.accuracy:.1%} and {plain.brier:.3f} with 'unknown'"
    )
    return Choice(chosen, reason, len(scored), tuple(trials.items()))


def _distinct_treatments(plan: NaiveBayesSpec) -> list[Treatment]:
    """Two of them need a column with blanks whose normal state is known, and all need one that is more than a tick."""
    plain = plan.blanks()
    open_to_choice = [plan.variables[name] for name in plan.tallies if not plain.get(name)]
    if any(variable.normal for variable in open_to_choice):
        return list(Treatment)
    return [
        Treatment.UNKNOWN,
        *([Treatment.INFORMATIVE, Treatment.GIVEN_TARGET] if open_to_choice else []),
    ]


def _diagnosed(plan: NaiveBayesSpec, cases: Sequence[CaseEvent]) -> tuple[Floats, Floats]:
    """For each case, whether the diagnosis was right, and its Brier score. NaN stands for a case with neither.

    The posterior is calibrated first, or the treatment that counts the least evidence twice would win.
    """
    network = network_of(plan.document())
    engine = engine_of(Learner(network))
    target = network[plan.target]
    batch = engine.encode(only_nodes(cases, network.index))
    labels = batch.cases.findings[:, network.index[target.name]].astype(np.int64)
    weights = batch.cases.weights
    asked = np.flatnonzero((labels >= 0) & (weights > 0))
    right, brier = np.full((2, len(cases)), math.nan)
    if len(asked):
        posteriors = engine.learn(batch, (), {target.name: asked}).replies[target.name]
        labels = labels[asked]
        start = calibration.uncalibrated(len(target.states))
        shares, counts = (
            it[:-1] for it in calibration.learned(start, posteriors, labels, weights[asked])
        )
        sure = calibration.mixture(
            posteriors, calibration.in_force(shares, counts), calibration.base_rates(counts)
        )
        right[asked] = posteriors.argmax(axis=1) == labels
        brier[asked] = np.square(sure - np.eye(len(target.states))[labels]).sum(axis=1)
    return right, brier


def _gain(before: Floats, after: Floats) -> tuple[float, float]:
    """With its standard error, case by case."""
    return float(np.mean(before - after)), float(
        np.std(before - after, ddof=1) / math.sqrt(len(before))
    )


def _is_clear(gain: float, standard_error: float) -> bool:
    return gain > max(_CLEAR_Z * standard_error, _LEAST_GAIN)
