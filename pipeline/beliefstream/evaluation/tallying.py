"""The kernel that scores and calibrates a batch.

One call covers all targets, so that a small batch costs little.
"""

from typing import NamedTuple

from beliefstream.evaluation.calibration import BASE_COUNT, FEWEST_LABELS
from beliefstream.evaluation.mixing import SHARES, fill_parts, labels_seen, learn_label, mix
from beliefstream.evaluation.scorecard import BASE_RATE, CALIBRATED, MODEL, add_case
from beliefstream.jit import entry_kernel, kernel
from beliefstream.network.model import Floats, Integers


class Tallies(NamedTuple):
    """The calibrations and the scorecards of all targets, as the kernel sees them."""

    values: Floats  # for each target: its flat calibration, then its flat scorecard
    starts: Integers  # where each target's values start, and then where the last one's end
    sizes: Integers  # each target's number of states
    edges: Floats  # `SCORE_EDGES`
    parts: Floats  # scratch space for the components of a calibration


class Labelled(NamedTuple):
    """The cases of a batch that are to be scored: first those of one target, then the next's.

    `forecasts` has a line for each forecaster, with the cases' posteriors one after another. The
    caller fills in the model's and the prior's, and the kernel the base rates and calibrated ones.
    """

    counts: Integers  # how many cases each target has
    rows: Integers  # each case's index in the batch, in rising order for each target
    labels: Integers
    weights: Floats
    forecasts: Floats


@entry_kernel
def tally(
    tallies: Tallies,
    labelled: Labelled,
    posteriors: Floats,
    columns: Integers,
    labels_before: Floats,
) -> None:
    """Score the labelled cases, and calibrate the `posteriors` of all cases in place.

    Each case is calibrated only by the labels before it, and its entry of `labels_before` is
    raised to their number. `columns` says where each target's posterior starts, or is −1.
    """
    case = 0
    start = 0  # of the case's posteriors in `labelled.forecasts`
    for target in range(len(tallies.sizes)):
        size = tallies.sizes[target]
        column = columns[target]
        values = tallies.values[tallies.starts[target] : tallies.starts[target + 1]]
        calibration = values[: SHARES + size]
        card = values[SHARES + size :]
        end = case + labelled.counts[target]
        for row in range(len(posteriors)):
            if column >= 0:
                labels_before[row] = max(labels_before[row], labels_seen(calibration))
                _calibrate(calibration, posteriors[row, column : column + size], tallies.parts)
            if case < end and labelled.rows[case] == row:
                label = labelled.labels[case]
                weight = labelled.weights[case]
                _add_forecasts(calibration, labelled.forecasts, start, size, tallies.parts)
                learn_label(calibration, tallies.parts, label, weight)
                add_case(card, labelled.forecasts, start, size, label, weight, tallies.edges)
                case += 1
                start += size


@kernel
def _add_forecasts(
    calibration: Floats, forecasts: Floats, start: int, size: int, parts: Floats
) -> None:
    """Fill in one case's base rates and calibrated posterior. `parts` keeps the components."""
    total = labels_seen(calibration) + size * BASE_COUNT
    for state in range(size):
        forecasts[BASE_RATE, start + state] = (calibration[SHARES + state] + BASE_COUNT) / total
    fill_parts(calibration, forecasts[MODEL, start : start + size], parts)
    mix(calibration, parts, forecasts[CALIBRATED, start : start + size])


@kernel
def _calibrate(calibration: Floats, posterior: Floats, parts: Floats) -> None:
    """Calibrate one posterior in place.

    That of an observed target stays as it is, and so do the zeros or NaNs of a rejected case.
    """
    total = 0.0
    is_observed = False
    for state in range(len(posterior)):
        total += posterior[state]
        is_observed |= posterior[state] == 1.0
    if total > 0.0 and not is_observed and labels_seen(calibration) >= FEWEST_LABELS:
        fill_parts(calibration, posterior, parts)
        mix(calibration, parts, posterior)
