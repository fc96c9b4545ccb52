"""Calibrates posteriors, so that a diagnosis is right about as often as its probability says.

A network that counts related findings as independent is too sure. The calibrated posterior is a
mixture of the base rates and of the posterior raised to the powers 1/16, 1/4, 1 and 4, each
normalized. The mixture's five shares are learned by stepwise EM. One power alone would flatten the
right diagnoses in order to soften the wrong ones.

Reported posteriors are calibrated by the kernel in mixing.py. This module has the constants, and
the same arithmetic on whole arrays for the trials of `init`, which must not wait for a kernel to be
compiled.
"""

import numpy as np

from beliefstream.network.model import Calibration, Floats, Integers

#: With fewer labels than this, the posterior is left as it is.
FEWEST_LABELS = 30

_AS_IT_IS = (0.0, 0.0, 1.0, 0.0, 0.0)
_FIRST_SHARES = (0.1, 0.1, 0.6, 0.1, 0.1)
# The step falls as labels come, to a floor that lets the shares follow a model that is still
# learning.
STEP_DELAY = 30.0
STEP_DECAY = 0.6
LEAST_STEP = 0.004
# Keeps a share that has fallen able to rise again.
LEAST_SHARE = 1e-5
# Added to each label's count, so that no base rate is zero.
BASE_COUNT = 0.5


def uncalibrated(states: int) -> Calibration:
    """Return the calibration that a target with so many states starts from."""
    return Calibration(_FIRST_SHARES, (0.0,) * states)


def base_rates(label_counts: Floats) -> Floats:
    """Return the smoothed frequencies of the labels, for each row of counts."""
    return _normalized(label_counts + BASE_COUNT)


def in_force(shares: Floats, label_counts: Floats) -> Floats:
    """Return the shares to use for each case. With too few labels, they change no posterior."""
    return np.where(label_counts.sum(axis=1, keepdims=True) < FEWEST_LABELS, _AS_IT_IS, shares)


def mixture(posteriors: Floats, shares: Floats, bases: Floats) -> Floats:
    """Return the calibrated posteriors, given each case's shares and base rates."""
    weighted = [shares[:, [index]] * part for index, part in enumerate(_parts(posteriors, bases))]
    return _normalized(np.asarray(sum(weighted)))


def learned(
    start: Calibration, posteriors: Floats, labels: Integers, weights: Floats
) -> tuple[Floats, Floats]:
    """Learn from labelled cases in order, and return the shares and the counts of the labels.

    Both have a row for the state before each case, and one for the state after the last.
    """
    cases = np.arange(len(labels))
    steps = np.zeros((len(labels) + 1, len(start.labels)))
    steps[0] = start.labels
    steps[cases + 1, labels] = weights
    counts = np.cumsum(steps, axis=0)
    # For each case, the probability that each part of the mixture gave to its label.
    parts = _parts(posteriors, base_rates(counts[:-1]))
    fits = np.column_stack([part[cases, labels] for part in parts])
    labels_before = counts[:-1].sum(axis=1)

    shares = list(start.shares)
    path = [shares]
    for fit, weight, seen in zip(
        fits.tolist(), weights.tolist(), labels_before.tolist(), strict=True
    ):
        joint = [share * chance for share, chance in zip(shares, fit, strict=True)]
        total = sum(joint)
        if total > 0:
            step = max((seen + STEP_DELAY) ** -STEP_DECAY, LEAST_STEP)
            kept = (1 - step) ** weight
            shares = [
                max(kept * share + (1 - kept) * credit / total, LEAST_SHARE)
                for share, credit in zip(shares, joint, strict=True)
            ]
        path.append(shares)
    return np.array(path), counts


def _parts(posteriors: Floats, bases: Floats) -> list[Floats]:
    """Return the five parts of the mixture. A state that is ruled out stays so in each.

    They take only square roots and products, which every processor rounds alike.
    """
    root = np.sqrt(np.sqrt(posteriors))
    square = posteriors * posteriors
    parts = np.sqrt(np.sqrt(root)), root, posteriors, square * square, bases * (posteriors > 0)
    return [_normalized(part) for part in parts]


def _normalized(rows: Floats) -> Floats:
    totals = rows.sum(axis=1, keepdims=True)
    return np.asarray(rows / np.where(totals > 0, totals, 1.0))
