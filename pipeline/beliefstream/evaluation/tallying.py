"""The kernel that scores and calibrates a batch for all its targets, so that a small batch costs little."""

from typing import NamedTuple

from beliefstream.evaluation.calibration import BASE_COUNT, FEWEST_LABELS
from beliefstream.evaluation.mixing import SHARES, fill_parts, labels_seen, learn_label, mix
from beliefstream.evaluation.scorecard import add_case
from beliefstream.jit import entry_kernel, kernel
from beliefstream.network.model import Floats, Integers


class Tallies(NamedTuple):
    """Each target has its calibration and then its flat card in `values`, from its entry of `starts` on."""

    values: Floats
    starts: Integers
    sizes: Integers
    edges: Floats
    parts: Floats


class Labelled(NamedTuple):
    """The cases to score, target by target: `counts` of each, at rising `rows` of the batch.

    `forecasts` has a line for each forecaster, with the cases' posteriors one after another. The kernel fills in the
    base rates and the calibrated ones.
    """

    counts: Integers
    rows: Integers
    labels: Integers
    weights: Floats
    forecasts: Floats


@entry_kernel
def tally(
    tallies: Tallies, labelled: Labelled, posteriors: Floats, columns: Integers, behind: Floats
) -> None:
    """Also calibrate each case's `posteriors` by the labels before it, and raise `behind` to their number.

    `columns` says where each target's posterior starts, or is −1.
    """
    next_case = start = 0
    for target in range(len(tallies.sizes)):
        size = tallies.sizes[target]
        own = tallies.values[tallies.starts[target] : tallies.starts[target + 1]]
        calibration = own[: SHARES + size]
        card = own[SHARES + size :]
        end = next_case + labelled.counts[target]
        for row in range(len(posteriors)):
            if columns[target] >= 0:
                behind[row] = max(behind[row], labels_seen(calibration))
                _calibrate(
                    calibration,
                    posteriors[row, columns[target] : columns[target] + size],
                    tallies.parts,
                )
            if next_case < end and labelled.rows[next_case] == row:
                label = labelled.labels[next_case]
                weight = labelled.weights[next_case]
                forecasts = labelled.forecasts
                total = labels_seen(calibration) + size * BASE_COUNT
                for state in range(size):
                    forecasts[2, start + state] = (calibration[SHARES + state] + BASE_COUNT) / total
                fill_parts(calibration, forecasts[0, start : start + size], tallies.parts)
                mix(calibration, tallies.parts, forecasts[3, start : start + size])
                learn_label(calibration, tallies.parts, label, weight)
                add_case(card, forecasts, start, size, label, weight, tallies.edges)
                next_case = next_case + 1
                start = start + size


@kernel
def _calibrate(calibration: Floats, posterior: Floats, parts: Floats) -> None:
    """An observed target stays as it is, and so do the zeros or NaNs of a case that was rejected."""
    total = 0.0
    is_observed = False
    for state in range(len(posterior)):
        total += posterior[state]
        is_observed |= posterior[state] == 1.0
    if total > 0.0 and not is_observed and labels_seen(calibration) >= FEWEST_LABELS:
        fill_parts(calibration, posterior, parts)
        mix(calibration, parts, posterior)
