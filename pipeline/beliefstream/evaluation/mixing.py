"""`calibration.mixture` as a kernel, for a service, which calibrates each posterior of each result."""

import numpy as np

from beliefstream.evaluation.calibration import BASE_COUNT, FEWEST_LABELS
from beliefstream.jit import entry_kernel
from beliefstream.network.model import Floats, Integers


@entry_kernel
def mix_in_place(
    posteriors: Floats, start: int, rows: Integers, shares: Floats, counts: Floats, labels: Floats
) -> None:
    """Calibrate the target whose columns begin at `start`, and raise `labels` to how many stand behind each case.

    `rows`, `shares` and `counts` are those of a `CalibrationPath`. An observed target stays as it is.
    """
    step, size = 0, counts.shape[1]
    for case in range(len(posteriors)):
        while step < len(rows) and rows[step] < case:
            step += 1
        seen, is_observed = 0.0, False
        for state in range(size):
            seen += counts[step, state]
            is_observed |= posteriors[case, start + state] == 1.0
        labels[case] = max(labels[case], seen)
        if is_observed or seen < FEWEST_LABELS:
            continue
        flattest = flat = whole = sharp = base = total = 0.0
        for state in range(size):
            p = posteriors[case, start + state]
            root = np.sqrt(np.sqrt(p))
            flattest, flat, whole = flattest + np.sqrt(np.sqrt(root)), flat + root, whole + p
            sharp, base = sharp + (p * p) * (p * p), base + (counts[step, state] + BASE_COUNT) * (p > 0.0)
        if not whole > 0.0:  # a case that was rejected
            continue
        for state in range(size):
            p = posteriors[case, start + state]
            root = np.sqrt(np.sqrt(p))
            mixed = shares[step, 0] * np.sqrt(np.sqrt(root)) / flattest + shares[step, 1] * root / flat
            mixed += shares[step, 2] * p / whole + shares[step, 3] * (p * p) * (p * p) / sharp
            mixed += shares[step, 4] * (counts[step, state] + BASE_COUNT) * (p > 0.0) / base
            posteriors[case, start + state] = mixed
            total += mixed
        for state in range(size):
            posteriors[case, start + state] /= total
