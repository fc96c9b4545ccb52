"""Chooses how to treat a log's blanks, by the prequential Brier score of each treatment."""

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
# Four treatments are compared with `unknown`, so each needs more than the usual two standard
# errors.
_CLEAR_Z = 2.5
_LEAST_GAIN = 0.002


class Trial(NamedTuple):
    """How well one treatment diagnosed the cases.

    `brier` is the calibrated Brier score, `gain` is how much lower that is than under `unknown`,
    and `standard_error` is that of the gain.
    """

    accuracy: float
    brier: float
    gain: float
    standard_error: float


class Choice(NamedTuple):
    """The treatment that was chosen, with the reason in words and the trials behind it."""

    treatment: Treatment
    reason: str
    #: How many cases were scored.
    cases: int = 0
    trials: tuple[tuple[Treatment, Trial], ...] = ()

    def describe(self) -> str:
        """Say in a line what was chosen, and why."""
        return f"blanks are {self.treatment.value!r} ({MEANINGS[self.treatment]}): {self.reason}"

    def as_json(self) -> dict[str, Any]:
        """Return the choice as data that JSON can hold."""
        trials = {treatment.value: trial._asdict() for treatment, trial in self.trials}
        return {
            "chosen": self.treatment.value,
            "reason": self.reason,
            "cases": self.cases,
            "trials": trials,
        }


def choose(spec: NaiveBayesSpec, cases: Sequence[CaseEvent]) -> Choice:
    """Choose `unknown`, unless another treatment is clearly better on these shuffled cases."""
    if not spec.tallies:
        return Choice(Treatment.UNKNOWN, "the finished cases have none")
    too_few = Choice(Treatment.UNKNOWN, "too few cases have a label to try anything else")
    if len(cases) < _FEWEST_SCORED:
        return too_few
    tried = {
        treatment: _diagnosed(replace(spec, treatment=treatment), cases)
        for treatment in _distinct_treatments(spec)
    }
    # Only the cases that every treatment could diagnose are scored.
    scored = np.flatnonzero(~np.isnan(sum(brier for _, brier in tried.values())))
    scored = scored[int(_UNSCORED_SHARE * len(scored)) :]
    if len(scored) < _FEWEST_SCORED:
        return too_few

    losses = {treatment: brier[scored] for treatment, (_, brier) in tried.items()}
    chosen = Treatment.UNKNOWN
    # Under `given-target` the findings' own rows say little, and partial cases have nothing else to
    # go by. So it must clearly beat the best of the others, in a second round.
    others = [treatment for treatment in losses if treatment != Treatment.GIVEN_TARGET]
    for rivals in (others, list(losses)):
        better = [rival for rival in rivals if _is_clear(*_gain(losses[chosen], losses[rival]))]
        chosen = min(better, key=lambda rival: losses[rival].mean(), default=chosen)

    trials = {}
    for treatment, (right, _) in tried.items():
        gain, standard_error = _gain(losses[Treatment.UNKNOWN], losses[treatment])
        trials[treatment] = Trial(
            accuracy=float(right[scored].mean()),
            brier=float(losses[treatment].mean()),
            gain=gain,
            standard_error=standard_error,
        )
    reason = f"on {len(scored):,} cases, each diagnosed before it was learned, "
    return Choice(chosen, reason + _verdict(chosen, trials), len(scored), tuple(trials.items()))


def _verdict(chosen: Treatment, trials: dict[Treatment, Trial]) -> str:
    won = trials[chosen]
    plain = trials[Treatment.UNKNOWN]
    if chosen == Treatment.UNKNOWN:
        return f"nothing beat its Brier score of {plain.brier:.3f} clearly"
    return (
        f"{won.accuracy:.1%} were right at a Brier score of {won.brier:.3f}, "
        f"against {plain.accuracy:.1%} and {plain.brier:.3f} with 'unknown'"
    )


def _distinct_treatments(spec: NaiveBayesSpec) -> list[Treatment]:
    """Return the treatments that are worth trying, as they give different networks.

    All but `unknown` need a column whose blanks have no meaning yet. `state` and
    `state-given-target` also need such a column to have a known normal state.
    """
    plain = spec.blanks()
    open_to_choice = [spec.variables[name] for name in spec.tallies if not plain.get(name)]
    if any(variable.normal for variable in open_to_choice):
        return list(Treatment)
    if open_to_choice:
        return [Treatment.UNKNOWN, Treatment.INFORMATIVE, Treatment.GIVEN_TARGET]
    return [Treatment.UNKNOWN]


def _diagnosed(spec: NaiveBayesSpec, cases: Sequence[CaseEvent]) -> tuple[Floats, Floats]:
    """Diagnose and learn each case, and return whether each was right, and its Brier score.

    Both are NaN for a case that was not diagnosed. The posterior is calibrated first, or the
    treatment that counts the least evidence twice would win.
    """
    network = network_of(spec.document())
    engine = engine_of(Learner(network))
    target = network[spec.target]
    batch = engine.encode(only_nodes(cases, network.index))
    labels = batch.cases.findings[:, network.index[target.name]].astype(np.int64)
    weights = batch.cases.weights
    asked = np.flatnonzero((labels >= 0) & (weights > 0))
    right, brier = np.full((2, len(cases)), math.nan)
    if len(asked):
        posteriors = engine.learn(batch, (), {target.name: asked}).replies[target.name]
        labels = labels[asked]
        start = calibration.uncalibrated(len(target.states))
        shares, counts = calibration.learned(start, posteriors, labels, weights[asked])
        # Each case is calibrated by the labels before it, so the state after the last is unused.
        shares = shares[:-1]
        counts = counts[:-1]
        calibrated = calibration.mixture(
            posteriors, calibration.in_force(shares, counts), calibration.base_rates(counts)
        )
        right[asked] = posteriors.argmax(axis=1) == labels
        brier[asked] = np.square(calibrated - np.eye(len(target.states))[labels]).sum(axis=1)
    return right, brier


def _gain(before: Floats, after: Floats) -> tuple[float, float]:
    """Return the mean fall in the loss of a case, and its standard error."""
    gains = before - after
    return float(np.mean(gains)), float(np.std(gains, ddof=1) / math.sqrt(len(gains)))


def _is_clear(gain: float, standard_error: float) -> bool:
    return gain > max(_CLEAR_Z * standard_error, _LEAST_GAIN)
