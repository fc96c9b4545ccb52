"""The arithmetic of calibration.py as kernels, which take one case at a time.

A calibration is a flat array here: the mixture's five weights, then the count of each label.
"""

import numpy as np

from beliefstream.evaluation.calibration import (
    BASE_COUNT,
    FEWEST_LABELS,
    LEAST_SHARE,
    LEAST_STEP,
    STEP_DECAY,
    STEP_DELAY,
)
from beliefstream.jit import kernel
from beliefstream.network.model import Floats

#: The number of the mixture's components, each of which has a weight.
SHARES = 5
# The components: the posterior to the powers 1/16, 1/4, 1 and 4, and the base rates.
_FLATTEST, _FLAT, _POSTERIOR, _SHARP, _BASE_RATES = range(SHARES)


@kernel
def labels_seen(calibration: Floats) -> float:
    """The total weight of the labels that a calibration has learned."""
    seen = 0.0
    for state in range(SHARES, len(calibration)):
        seen += calibration[state]
    return seen


@kernel
def fill_parts(calibration: Floats, posterior: Floats, parts: Floats) -> None:
    """Write the mixture's components for one posterior into `parts`, a line for each."""
    for state in range(len(posterior)):
        p = posterior[state]
        fourth_root = np.sqrt(np.sqrt(p))
        parts[_FLATTEST, state] = np.sqrt(np.sqrt(fourth_root))
        parts[_FLAT, state] = fourth_root
        parts[_POSTERIOR, state] = p
        parts[_SHARP, state] = (p * p) * (p * p)
        # A state that the network rules out stays ruled out.
        parts[_BASE_RATES, state] = (calibration[SHARES + state] + BASE_COUNT) * (p > 0.0)
    for component in range(SHARES):
        total = 0.0
        for state in range(len(posterior)):
            total += parts[component, state]
        for state in range(len(posterior)):
            parts[component, state] /= total


@kernel
def mix(calibration: Floats, parts: Floats, out: Floats) -> None:
    """Write the calibrated posterior into `out`, or with too few labels the posterior itself."""
    is_in_force = labels_seen(calibration) >= FEWEST_LABELS
    total = 0.0
    for state in range(len(out)):
        mixed = 0.0
        for component in range(SHARES):
            mixed += calibration[component] * parts[component, state]
        out[state] = mixed if is_in_force else parts[_POSTERIOR, state]
        total += out[state]
    for state in range(len(out)):
        out[state] /= total


@kernel
def learn_label(calibration: Floats, parts: Floats, label: int, weight: float) -> None:
    """Update the mixture's weights by one step of stepwise EM, and count the label."""
    total = 0.0
    for component in range(SHARES):
        total += calibration[component] * parts[component, label]
    if total > 0:
        step = max((labels_seen(calibration) + STEP_DELAY) ** -STEP_DECAY, LEAST_STEP)
        kept = (1 - step) ** weight
        for component in range(SHARES):
            old = calibration[component]
            joint = old * parts[component, label]
            calibration[component] = max(kept * old + (1 - kept) * joint / total, LEAST_SHARE)
    calibration[SHARES + label] += weight
