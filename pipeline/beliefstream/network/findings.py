"""What a value in a case says about a node. Logs, frames and live events all go through here."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from beliefstream.common.errors import CaseError, guess, listing, quoted
from beliefstream.network import intervals
from beliefstream.network.model import Node
from beliefstream.network.notation import NUMBER, Bin, bin_in, bins_of, collection_in
from beliefstream.network.spelling import (
    Names,
    bare,
    decimal_hint,
    folded,
    is_null,
    means_missing,
    moments_in,
    numbers_in,
    times_in,
    truth_in,
)

# No node has this name. As a key of the evidence, it says that the other keys are a table's
# columns,
# sent by someone who could not know the nodes. Those that match no node are then ignored.
TABLE_ROW_KEY = ""

_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,40}(?:\.[0-9]{1,40})?")
_RANGE = re.compile(rf"\[{NUMBER},{NUMBER}\]", re.IGNORECASE)
_BOUND = re.compile(rf"([<>])(=?){NUMBER}", re.IGNORECASE)
_MEASUREMENT = re.compile(rf"{NUMBER}(?:\+-|±){NUMBER}", re.IGNORECASE)
_SET = re.compile(r"(~?)\s*\{(.*)\}", re.DOTALL)
_INDEX = re.compile(r"#([0-9]{1,9})")

_NUMBERS_KEPT = 1000
# A wrong guess at a state is worse than one at a node, as taking it gives a wrong result and no
# error.
_LEAST_LIKENESS = 0.75

_Key = TypeVar("_Key", bound=Hashable)


class FindingReader:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._index = {state: position for position, state in enumerate(node.states)}
        self._spans = intervals.spans(node.traits.intervals or ())
        self._numbers_seen: dict[tuple[type, float], int | None] = {}
        self._place = f"node {quoted(node.name)}"

    def read(self, finding: Any) -> int | list[float] | None:
        """The position of a state, a likelihood for each state, or None for an unobserved node."""
        if type(finding) is str and self._has_only_readings and _PLAIN_NUMBER.fullmatch(finding):
            state = intervals.locate(self._spans, float(finding))
            if state is not None:
                return state
        if isinstance(finding, Mapping):
            return self._weights(
                (state, self._likelihood(state, weight)) for state, weight in finding.items()
            )
        if isinstance(finding, list | tuple | set | frozenset) or (
            isinstance(finding, np.ndarray) and finding.ndim
        ):
            return self._weights((state, 1.0) for state in finding)
        if is_null(finding) or (isinstance(finding, float | np.floating) and math.isnan(finding)):
            return None
        kind = type(finding)
        if kind in (int, float, bool):
            state = self._match_plain_number(kind, finding)
            if state is not None:
                return state
        text = self._text(finding)
        state = self._match(text)
        if state is not None:
            return state
        if means_missing(text):
            return None
        # Two numbers in square brackets are a range, or else too like one to be taken for two
        # states.
        if (
            not _RANGE.fullmatch(bare(text))
            and (collection := collection_in(text.strip())) is not None
        ):
            return None if collection == {} else self.read(collection)
        weights = self._uncertain(bare(text))
        if weights is None:
            raise self._unknown(text)
        return weights

    def _match_plain_number(self, kind: type, number: float) -> int | None:
        """A short cut for live readings.

        The type is part of the key, as 1, 1.0 and True are equal.
        """
        if self._has_only_readings and kind is not bool and abs(number) < 1e300:
            return intervals.locate(self._spans, number)
        if (kind, number) not in self._numbers_seen and len(self._numbers_seen) < _NUMBERS_KEPT:
            self._numbers_seen[kind, number] = self._match(self._text(number))
        return self._numbers_seen.get((kind, number))

    def _text(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        if isinstance(value, bool | np.bool_):
            return "true" if value else "false"
        if (
            isinstance(value, Real | Decimal | date | np.datetime64)
            or type(value).__name__ == "Interval"
        ):
            return str(value)
        raise CaseError(
            f"{self._place}: {quoted(value)} is not the name of a state. "
            "Give a state as text, a list of states, a map of likelihoods, or null"
        )

    def _weights(self, listed: Iterable[tuple[Any, float]], others: float = 0.0) -> list[float]:
        weights: dict[int, float] = {}
        for value, weight in listed:
            text = self._text(value)
            state = self._match(text)
            if state is None:
                raise self._unknown(text)
            if weights.setdefault(state, weight) != weight:
                raise CaseError(
                    f"{self._place}: {quoted(self._node.states[state])} has two likelihoods. Keep one"
                )
        return [weights.get(state, others) for state in range(len(self._index))]

    def _likelihood(self, state: Any, weight: Any) -> float:
        if (
            isinstance(weight, bool)
            or not isinstance(weight, Real)
            or weight < 0
            or not weight <= 1.7e308
        ):
            raise CaseError(
                f"{self._place}: the likelihood of {quoted(state)} is {quoted(weight)}. "
                "Give a finite number, zero or above"
            )
        return float(weight)

    def _match(self, text: str) -> int | None:
        if text in self._index:
            return self._index[text]
        found = {self._index[state] for state in self._names.matching(text)}
        found = found or self._by_title.get(folded(text)) or self._by_value(bare(text))
        if len(found) > 1:
            raise CaseError(
                f"{self._place}: {quoted(text)} is ambiguous, as it matches "
                f"{listing([self._node.states[state] for state in sorted(found)])}. Spell the state exactly",
                "unknown_state",
            )
        return next(iter(found), None)

    def _by_value(self, text: str) -> set[int]:
        numbers = numbers_in(text)
        if numbers:
            first, *others = (self._states_at(number) for number in numbers)
            if (
                others
                and others[0] != first
                and (self._spans or self._bins or (first and others[0]))
            ):
                raise CaseError(
                    f"{self._place}: {quoted(text)} is ambiguous, as its comma may mark decimals or thousands. "
                    "Write the number without a comma, or read the log with --decimal comma or --decimal point"
                )
            return first.union(*others) or self._at_time(text)
        match = _INDEX.fullmatch(text)
        if match:
            return {int(match[1])} if int(match[1]) < len(self._index) else set()
        truth = truth_in(text)
        if truth is not None:
            return self._by_truth.get(truth, set())
        if self._bins and (named := bin_in(text)):
            return {
                position
                for position, state in enumerate(self._node.states)
                if bin_in(state) == named
            }
        return self._at_time(text)

    def _at_time(self, text: str) -> set[int]:
        times = moments_in(text) if self._by_time else ()
        return {state for time in times for state in self._by_time.get(_zoned(time), ())}

    def _states_at(self, number: Decimal) -> set[int]:
        reading = float(number)
        found = {position for position, it in self._bins.items() if it.holds(reading)}
        located = intervals.locate(self._spans, reading)
        if located is not None:
            found.add(located)
        elif number in (0, 1) and not self._spans:
            found |= self._by_truth.get(bool(number), set())
        return found | self._by_number.get(number, set())

    def _uncertain(self, text: str) -> list[float] | None:
        """Netica's notation: `{a, b}`, `~{a}`, `{a .8, b .3}`, `[1, 2]`, `>1` and `5+-2`.

        Also `(1, 2]`.
        """
        match = _SET.fullmatch(text)
        if match:
            negative = bool(match[1])
            members = (
                self._member(member.strip(), float(not negative)) for member in match[2].split(",")
            )
            return self._weights(
                (member for member in members if member[0]), others=float(negative)
            )
        if not self._spans or len(text) > 200:
            return None
        match = _RANGE.fullmatch(text)
        if match:
            return intervals.likelihoods_within(self._spans, *sorted(map(float, match.groups())))
        match = _BOUND.fullmatch(text)
        if match:
            bound = float(match[3])
            far = math.inf if match[1] == ">" else -math.inf
            return self._within(
                Bin(min(bound, far), max(bound, far), bool(match[2]), bool(match[2]))
            )
        named = bin_in(text)
        if named:
            return self._within(named)
        match = _MEASUREMENT.fullmatch(text)
        if match and abs(float(match[1])) < 1e100 and 0 <= float(match[2]) < 1e100:
            mean = float(match[1])
            deviation = float(match[2])
            if deviation < 1e-100:
                return intervals.likelihoods_within(self._spans, mean, mean)
            return intervals.likelihoods_around(self._spans, mean, deviation)
        return None

    def _within(self, readings: Bin) -> list[float]:
        weights = intervals.likelihoods_within(self._spans, readings.low, readings.high)
        codes_left_out = (low == high and not readings.holds(low) for low, high in self._spans)
        return [
            0.0 if left_out else weight
            for weight, left_out in zip(weights, codes_left_out, strict=True)
        ]

    def _member(self, text: str, unstated: float) -> tuple[str, float]:
        words = text.rsplit(maxsplit=1)
        if len(words) == 2 and not self._names.matching(text) and (numbers := numbers_in(words[1])):
            return words[0], self._likelihood(words[0], float(numbers.pop()))
        return text, unstated

    def _unknown(self, text: str) -> CaseError:
        states = self._node.states
        numbers = numbers_in(bare(text))
        takes_readings = bool(self._spans or self._bins)
        if takes_readings and numbers:
            ranges = [
                intervals.name_of(span) for span in self._node.traits.intervals or ()
            ] or states
            return CaseError(
                f"{self._place}: the reading {quoted(text)} is in none of its intervals, {listing(ranges)}. "
                "Correct it, or widen an interval",
                "unknown_state",
            )
        code = next((position for position in range(len(states)) if position in numbers), None)
        by_code = (
            ""
            if code is None
            else f". If it is a code that counts from 0, write #{code} for {quoted(states[code])}"
        )
        as_decimal = decimal_hint(text) if takes_readings or self._by_number else ""
        return CaseError(
            f"{self._place} has no state {quoted(text)}. {guess(bare(text), states, _LEAST_LIKENESS)}"
            f"Expected {'a number, or ' if takes_readings else ''}one of {listing(states)}{by_code}{as_decimal}",
            "unknown_state",
        )

    @cached_property
    def _names(self) -> Names:
        return Names(self._node.states, of_columns=False)

    @cached_property
    def _has_only_readings(self) -> bool:
        """Whether a number can be nothing but a reading in the declared intervals."""
        return bool(self._spans) and not (self._by_number or self._by_title)

    @cached_property
    def _bins(self) -> dict[int, Bin]:
        return {} if self._spans else bins_of(self._node.states)

    @cached_property
    def _by_truth(self) -> dict[bool, set[int]]:
        """Empty unless the states are just false and true, or just 0 and 1.

        With more, a number may be a code.
        """
        states = self._node.states
        meanings = (
            [{truth_in(state), *numbers_in(state)} for state in states] if len(states) == 2 else []
        )
        found = {
            truth: {at for at, it in enumerate(meanings) if truth in it} for truth in (False, True)
        }
        return found if all(found.values()) else {}

    @cached_property
    def _by_title(self) -> dict[str, set[int]]:
        return _positions(
            [folded(title)] if title.strip() else [] for title in self._node.traits.titles or ()
        )

    @cached_property
    def _by_number(self) -> dict[Decimal, set[int]]:
        return _positions(map(numbers_in, self._node.states))

    @cached_property
    def _by_time(self) -> dict[Any, set[int]]:
        return _positions(map(_zoned, times_in(state)) for state in self._node.states)


def _zoned(time: datetime) -> datetime:
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def _positions(keys_of_each_state: Iterable[Iterable[_Key]]) -> dict[_Key, set[int]]:
    found: dict[_Key, set[int]] = {}
    for position, keys in enumerate(keys_of_each_state):
        for key in keys:
            found.setdefault(key, set()).add(position)
    return found
