"""Finds the complete cases behind the steps of the rule gaussian, which unlike the other rules adds no counts.

Such a step adds b² to a parameter's precision τ and b/τ to its mean, where b is 1/μ for a case of its state and
−1/μ_ref for one of the reference. Both are linear in the cases, once the path of the means is known.
"""

import numpy as np

from beliefstream.learning.prior.counts import Counts, StickBreaking
from beliefstream.network.model import Floats

#: Flat means and σs.
Moments = tuple[Floats, Floats]

_ALONG = np.linspace(0, 1, 33) ** 2  # the means move most at first
_CORRECTIONS = 4
_SMALLEST = 1e-50


def cases_behind(sticks: StickBreaking, before: Moments, after: Moments, closely: bool) -> Counts:
    """Take the path for a straight line in τ and τμ. `closely`, then allow for the bend that such cases give it."""
    start, end = (
        np.stack([mean[sticks.entries], np.maximum(sigma[sticks.entries], _SMALLEST) ** -2])
        for mean, sigma in (before, after)
    )
    mass = sticks.summed(start[0]) + before[0][sticks.references]
    with np.errstate(all="ignore"):  # wide rows come along, and their results are not used
        cases = straight = _on_a_line(sticks, mass, start, end)
        for _ in range(_CORRECTIONS if closely else 0):
            cases = np.maximum(cases, 0)
            cases += straight - _on_a_line(
                sticks, mass, start, _stepped(sticks, mass, start, cases)
            )
        return sticks.from_states(np.where(np.isfinite(cases), cases, straight))


def _on_a_line(sticks: StickBreaking, mass: Floats, start: Floats, end: Floats) -> Floats:
    (first, low) = start[..., None]
    (last, high) = end[..., None]
    precision = low + _ALONG * (high - low)
    mean = first + _ALONG * high / precision * (last - first)
    own = _middles(mean)
    gained = np.diff(precision)
    pull = _middles(precision) * np.diff(mean)
    reference = (mass[:, None] - sticks.summed(own))[sticks.row]
    cases = sticks.spread((own**2 * (reference * gained + pull) / (own + reference)).sum(axis=1))
    told = (reference**2 * (own * gained - pull) / (own + reference)).sum(axis=1)
    cases[sticks.references] = sticks.summed(told) / sticks.summed(np.ones(len(told)))
    return cases


def _stepped(sticks: StickBreaking, mass: Floats, start: Floats, cases: Floats) -> Floats:
    """The means and precisions after these cases, evenly mixed, by the midpoint rule."""
    of_state = cases[sticks.entries]
    of_reference = cases[sticks.references][sticks.row]

    def moved(share: float, origin: Floats, at: Floats) -> Floats:
        reference = (mass - sticks.summed(at[0]))[sticks.row]
        gained = share * (of_state / at[0] ** 2 + of_reference / reference**2)
        move = share * (of_state / at[0] - of_reference / reference) / (origin[1] + gained / 2)
        return np.stack([origin[0] + move, origin[1] + gained])

    state = start
    for share in np.diff(_ALONG):
        state = moved(share, state, moved(share / 2, state, state))
    return state


def _middles(path: Floats) -> Floats:
    return (path[:, 1:] + path[:, :-1]) / 2
