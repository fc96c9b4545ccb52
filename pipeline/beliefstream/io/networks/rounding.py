"""Mends rows that another tool wrote with so few digits that they no longer sum to 1."""

import math
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation

from beliefstream.network.assembly import RowDraft
from beliefstream.network.estimates import SUM_TOLERANCE, Estimate

# Writers drop trailing zeros, so 0.5 is taken for 0.50: a row of tenths that is off holds a
# mistake.
_FEWEST_DECIMALS = 2
_LARGEST_ERROR = 0.05


class RoundedRow(RowDraft):
    """A row that was scaled to sum to 1."""


def unrounded(words: Sequence[str], estimates: Sequence[Estimate]) -> list[Estimate] | None:
    """Scale a row to sum to 1, if rounding explains why it does not. Otherwise give None.

    Rounding explains an error of up to half of each number's last digit.
    """
    total = math.fsum([estimate.mean for estimate in estimates])
    if abs(total - 1) <= SUM_TOLERANCE + 1e-12:
        return None
    # A zero may have been rounded down, but not up, so it cannot explain a sum above 1.
    slack = sum(
        _half_digit(word)
        for word, estimate in zip(words, estimates, strict=True)
        if estimate.mean or total < 1
    )
    if abs(total - 1) > min(slack, _LARGEST_ERROR) + 1e-12:
        return None
    return [estimate._replace(mean=estimate.mean / total) for estimate in estimates]


def _half_digit(word: str) -> float:
    try:
        decimals = -int(Decimal(word).as_tuple().exponent)
    except InvalidOperation:
        return 0.0
    if decimals <= 0:  # a bare 0 or 1 is exact
        return 0.0
    return 0.5 * 10.0 ** -max(decimals, _FEWEST_DECIMALS)
