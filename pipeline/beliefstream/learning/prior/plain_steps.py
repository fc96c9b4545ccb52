"""Estimates the complete cases behind the steps of the rule gaussian, which keeps no counts.

To first order, a step by eq. 11 to 13 adds b² to a parameter's precision τ = 1/σ², and b/τ to its
mean. The gradient b is 1/μ for a case of the parameter's own state, and −1/μ_ref for a case of the
reference state. Once the path of the means is known, both changes are linear in the two numbers of
cases, so those can be solved for.

Here a point of that path is an array of two lines: the free parameters' means and precisions.
"""

import numpy as np

from beliefstream.learning.prior.counts import Counts, StickBreaking
from beliefstream.network.model import Floats

#: Flat means and σs.
Moments = tuple[Floats, Floats]

# Points along the path, from 0 to 1. They are densest at the start, where the means move most.
_ALONG = np.linspace(0, 1, 33) ** 2
_CORRECTIONS = 4
_SMALLEST = 1e-50


def cases_behind(sticks: StickBreaking, before: Moments, after: Moments, closely: bool) -> Counts:
    """The counts of the complete cases that would move the parameters from `before` to `after`.

    The path is taken to be a straight line in τ and τμ. With `closely`, the estimate is then
    corrected a few times for the bend that such cases would give the path.
    """
    start = _means_and_precisions(sticks, *before)
    end = _means_and_precisions(sticks, *after)
    mass = sticks.summed(start[0]) + before[0][sticks.references]
    with np.errstate(all="ignore"):  # wide rows are computed too, but their results are not used
        cases = straight = _cases_on_a_line(sticks, mass, start, end)
        for _ in range(_CORRECTIONS if closely else 0):
            cases = np.maximum(cases, 0)
            simulated_end = _simulate(sticks, mass, start, cases)
            cases += straight - _cases_on_a_line(sticks, mass, start, simulated_end)
        return sticks.from_states(np.where(np.isfinite(cases), cases, straight))


def _means_and_precisions(sticks: StickBreaking, mean: Floats, sigma: Floats) -> Floats:
    precision = np.maximum(sigma[sticks.entries], _SMALLEST) ** -2
    return np.stack([mean[sticks.entries], precision])


def _cases_on_a_line(sticks: StickBreaking, mass: Floats, start: Floats, end: Floats) -> Floats:
    """The cases of each state, as a flat array, if the path is a straight line in τ and τμ."""
    start_mean, start_precision = start[..., None]
    end_mean, end_precision = end[..., None]
    precision = start_precision + _ALONG * (end_precision - start_precision)
    mean = start_mean + _ALONG * end_precision / precision * (end_mean - start_mean)
    own = _midpoints(mean)
    gained = np.diff(precision)
    pull = _midpoints(precision) * np.diff(mean)
    reference = (mass[:, None] - sticks.summed(own))[sticks.row]
    own_cases = (own**2 * (reference * gained + pull) / (own + reference)).sum(axis=1)
    reference_cases = (reference**2 * (own * gained - pull) / (own + reference)).sum(axis=1)
    cases = sticks.spread(own_cases)
    # Each free parameter of a row gives an estimate for the reference state. Take their average.
    estimates = sticks.summed(np.ones(len(reference_cases)))
    cases[sticks.references] = sticks.summed(reference_cases) / estimates
    return cases


def _simulate(sticks: StickBreaking, mass: Floats, start: Floats, cases: Floats) -> Floats:
    """The means and precisions after these cases, evenly mixed, by the midpoint rule."""
    own_cases = cases[sticks.entries]
    reference_cases = cases[sticks.references][sticks.row]

    def moved(part: float, origin: Floats, slope_at: Floats) -> Floats:
        reference = (mass - sticks.summed(slope_at[0]))[sticks.row]
        gained = part * (own_cases / slope_at[0] ** 2 + reference_cases / reference**2)
        move = (
            part
            * (own_cases / slope_at[0] - reference_cases / reference)
            / (origin[1] + gained / 2)
        )
        return np.stack([origin[0] + move, origin[1] + gained])

    state = start
    for part in np.diff(_ALONG):
        state = moved(part, state, moved(part / 2, state, state))
    return state


def _midpoints(path: Floats) -> Floats:
    return (path[:, 1:] + path[:, :-1]) / 2
