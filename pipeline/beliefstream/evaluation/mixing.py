"""`calibration.py` as kernels, one case at a time. A calibration is its five shares and then its labels' counts."""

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

SHARES = 5


@kernel
def labels_seen(calibration: Floats) -> float:
    seen = 0.0
    for state in range(SHARES, len(calibration)):
        seen += calibration[state]
    return seen


@kernel
def fill_parts(calibration: Floats, posterior: Floats, parts: Floats) -> None:
    """What the shares mix, a line for each."""
    flattest = flat = whole = sharp = base = 0.0
    for state in range(len(posterior)):
        p = posterior[state]
        root = np.sqrt(np.sqrt(p))
        parts[0, state] = np.sqrt(np.sqrt(root))
        parts[1, state] = root
        parts[2, state] = p
        parts[3, state], parts[4, state] = (
            (p * p) * (p * p),
            (calibration[SHARES + state] + BASE_COUNT) * (p > 0.0),
        )
        flattest = flattest + parts[0, state]
        flat = flat + root
        whole = whole + p
        sharp = sharp + parts[3, state]
        base = base + parts[4, state]
    for state in range(len(posterior)):
        parts[0, state] /= flattest
        parts[1, state] /= flat
        parts[2, state] /= whole
        parts[3, state] /= sharp
        parts[4, state] /= base


@kernel
def mix(calibration: Floats, parts: Floats, out: Floats) -> None:
    is_in_force = labels_seen(calibration) >= FEWEST_LABELS
    total = 0.0
    for state in range(len(out)):
        mixed = 0.0
        for share in range(SHARES):
            mixed += calibration[share] * parts[share, state]
        out[state] = mixed if is_in_force else parts[2, state]
        total += out[state]
    for state in range(len(out)):
        out[state] /= total


@kernel
def learn_label(calibration: Floats, parts: Floats, label: int, weight: float) -> None:
    total = 0.0
    for share in range(SHARES):
        total += calibration[share] * parts[share, label]
    if total > 0:
        kept = (
            1 - max((labels_seen(calibration) + STEP_DELAY) ** -STEP_DECAY, LEAST_STEP)
        ) ** weight
        for share in range(SHARES):
            old = calibration[share]
            calibration[share] = max(
                kept * old + (1 - kept) * (old * parts[share, label]) / total, LEAST_SHARE
            )
    calibration[SHARES + label] += weight
