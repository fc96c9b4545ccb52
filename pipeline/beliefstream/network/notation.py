"""Parses intervals, lists and maps as other programs print them into a cell or a state's name."""

import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from beliefstream.network.spelling import bare

NUMBER = r"\s*+([-+]?(?:(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:e[-+]?[0-9]++)?|inf(?:inity)?))\s*+"
# pandas, polars and R divide the ends with a comma, pyAgrum with a semicolon and Weka with a
# hyphen.
_INTERVAL = re.compile(rf"([\[\](]){NUMBER}[,;-]{NUMBER}([\[\])])", re.IGNORECASE)

_ITEM = r'"(?:[^"\\]|\\.)*+"' + r"|'(?:[^'\\]|\\.)*+'" + r"""|[^\s,:'"\[\]{}]++"""
_PAIR = rf"({_ITEM})\s*+:\s*+({_ITEM})"
_LIST = re.compile(rf"\[\s*+(?:(?:{_ITEM})[\s,]*+)*+\]")
_MAP = re.compile(rf"\{{\s*+(?:{_PAIR}[\s,]*)+\}}")
_PYTHON_ESCAPE = re.compile(r"\\(['\\])")


class Bin(NamedTuple):
    """An interval that says which of its ends belong to it."""

    low: float
    high: float
    has_low: bool
    has_high: bool

    def holds(self, reading: float) -> bool:
        """Whether the reading lies in the interval."""
        is_above_low = reading > self.low or (self.has_low and reading == self.low)
        is_below_high = reading < self.high or (self.has_high and reading == self.high)
        return is_above_low and is_below_high


def bin_in(text: str) -> Bin | None:
    """Parse a name like `(1, 2.5]`, `[1;2.5[` or `(-inf-2.5]`. For other text, give None."""
    match = _INTERVAL.fullmatch(bare(text))
    if not match:
        return None
    opening, low_text, high_text, closing = match.groups()
    low = float(low_text)
    high = float(high_text)
    if low > high:
        return None
    # Programs differ on whether an infinite end is closed.
    has_low = opening == "[" or low == -math.inf
    has_high = closing == "]" or high == math.inf
    return Bin(low, high, has_low, has_high)


def bins_of(states: Sequence[str]) -> dict[int, Bin]:
    """The readings that each state stands for, by its position, if its name is an interval."""
    bins = {}
    for position, state in enumerate(states):
        found = bin_in(state)
        if found:
            bins[position] = found
    is_by_pyagrum = any(";" in state and state.endswith("[") for state in states)
    if is_by_pyagrum:
        # In pyAgrum, round brackets mark the outer intervals of a variable that takes readings past
        # its ends.
        for position, found in bins.items():
            if re.fullmatch(r"\(.*;.*\[", states[position]):
                bins[position] = found._replace(low=-math.inf)
            elif re.fullmatch(r"\[.*;.*\)", states[position]):
                bins[position] = found._replace(high=math.inf)
    return bins


def collection_in(text: str) -> list[str] | dict[str, float | str] | None:
    """Parse a flat list or map as JSON, Python or NumPy prints it. For other text, give None.

    A map's null entries are left out.
    """
    if _LIST.fullmatch(text):
        return [_unquoted(item) for item in re.findall(_ITEM, text)]
    if _MAP.fullmatch(text):
        pairs = re.findall(_PAIR, text)
        return {
            _unquoted(key): _number(value) for key, value in pairs if value not in ("None", "null")
        }
    return None


def _unquoted(item: str) -> str:
    if item[0] == '"':
        with suppress(ValueError):
            return str(json.loads(item))
    return _PYTHON_ESCAPE.sub(r"\1", item[1:-1]) if item[0] in "'\"" else item


def _number(item: str) -> float | str:
    try:
        return float(item)
    except ValueError:
        return _unquoted(item)
