"""Surveys the columns of a log, and decides the states of the node that each one becomes."""

import math
import random
import warnings
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from itertools import pairwise
from typing import Any, NamedTuple

from beliefstream.common.errors import (
    BeliefstreamError,
    BeliefstreamWarning,
    listing,
    quoted,
    suggestion,
)
from beliefstream.drafting.answers import normal_among, opposite_of
from beliefstream.io.logs.cells import cell_of
from beliefstream.io.logs.details import ROLES, Details, role_of
from beliefstream.io.networks.importing import warn_of_nodes
from beliefstream.network.findings import TABLE_ROW_KEY
from beliefstream.network.intervals import Interval, between, name_of
from beliefstream.network.spelling import (
    UNOBSERVED_MARKS,
    Names,
    bare,
    folded,
    means_missing,
    numbers_in,
    times_in,
    truth_in,
)

MAX_STATES = 100
MAX_COLUMNS = 10_000
# Up to this many whole numbers are codes, and more are readings.
MAX_CODES = 10
TOO_FEW_VALUES = "fewer than two values"

_SPELLINGS_COUNTED = 1000
_READINGS_SAMPLED = 10_000


class Variable(NamedTuple):
    """The states of the node that a column becomes."""

    states: list[str]
    #: For a column of readings: the range that each state stands for.
    intervals: Sequence[Interval] = ()
    #: The state that says that nothing is wrong, if the states' names tell.
    normal: str | None = None
    #: For a column with one value and blanks: that value. The other state is made up.
    only: str | None = None


class _Column:
    """One column's values in bounded memory: counts of the first spellings, and a sample."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.sample: list[str] = []
        self.seen = 0
        self._random = random.Random(0)

    def add(self, text: str) -> None:
        self.seen += 1
        if text in self.counts or len(self.counts) < _SPELLINGS_COUNTED:
            self.counts[text] += 1
        if len(self.sample) < _READINGS_SAMPLED:
            self.sample.append(text)
        else:
            slot = int(self._random.random() * self.seen)
            if slot < _READINGS_SAMPLED:
                self.sample[slot] = text


class ColumnSurvey:
    """Collects the values of each column in one pass over the cases."""

    def __init__(self) -> None:
        self._columns: dict[str, _Column] = {}
        self._cases = 0
        self._is_table = False

    def add(self, case: Mapping[str, Any]) -> None:
        """Count one case's findings."""
        self._cases += 1
        self._is_table |= TABLE_ROW_KEY in case
        for name, finding in case.items():
            if finding is None or name == TABLE_ROW_KEY:
                continue
            column = self._columns.get(name) or self._new_column(name)
            for value in finding if isinstance(finding, list | tuple | dict) else [finding]:
                text = bare(cell_of(value))
                if text not in UNOBSERVED_MARKS:
                    column.add(text)

    def variables(
        self, target: str, declared: Mapping[str, Sequence[str]], bins: int
    ) -> dict[str, Variable | str]:
        """Return each column's `Variable`, or the reason why it cannot be a node.

        The target comes first, and it is an error if it cannot be a node. `declared` has the states
        that the log's header gives, and readings are cut into `bins` intervals.
        """
        columns = self._columns
        matches = Names(columns).matching(target)
        if len(matches) != 1:
            raise BeliefstreamError(
                f"no column {quoted(target)} has values to predict. {suggestion(target, columns)}"
            )
        (target,) = matches
        found: dict[str, Variable | str] = {}
        for name in sorted(columns, key=lambda name: name != target):
            column = columns[name]
            role = None if name == target else role_of(name)
            if "\ufffd" in name + "".join(column.counts):
                raise BeliefstreamError(
                    f"the column {quoted(name)} is not valid UTF-8. "
                    "Save the log as UTF-8, or name its code page, as in --encoding cp1252"
                )
            if role and self._has_role(column, role):
                if role not in ROLES.values():
                    found[name] = "the name of an event's field (rename one to keep it)"
                continue
            variable = _variable(name, column, declared.get(name), bins, is_target=name == target)
            if isinstance(variable, Variable) and len(variable.states) < 2:
                states = variable.states
                variable = (
                    TOO_FEW_VALUES if name == target else self._with_second_state(column, states)
                )
            found[name] = variable
            if name == target and isinstance(found[name], str):
                raise BeliefstreamError(
                    f"the column {quoted(name)} has {found[name]}. Choose another target"
                )
        return found

    def _new_column(self, name: str) -> _Column:
        if not isinstance(name, str):
            raise BeliefstreamError(
                f"a case has the key {quoted(name)}. Name each finding with text"
            )
        if len(self._columns) == MAX_COLUMNS:
            raise BeliefstreamError(
                f"the log has over {MAX_COLUMNS:,} columns. Keep those that matter"
            )
        return self._columns.setdefault(name, _Column())

    def _has_role(self, column: _Column, role: str) -> bool:
        """Whether the log's reader would take the column for an event's field, such as its id."""
        if role in ROLES.values():
            return role != "time" or any(map(times_in, column.sample[:10]))
        examples = [{role: text} for text in column.counts]
        examples += [{"id": name} for name in self._columns if role_of(name) == "id"]
        return (
            self._is_table and role not in Details("", Names(self._columns), False, examples).unfit
        )

    def _with_second_state(self, column: _Column, states: list[str]) -> Variable | str:
        """Make up a second state for a column that has only one value.

        Such a column can only tell cases apart by being blank in some of them.
        """
        filled = sum(count for text, count in column.counts.items() if not means_missing(text))
        if not states or filled >= self._cases:
            return TOO_FEW_VALUES
        (only,) = states
        other = opposite_of(only) or f"not {only}"
        states = [only, other] if normal_among([only, other]) == only else [other, only]
        return Variable(states, normal=states[0], only=only)


def warn_of_left_out(reasons: Mapping[str, str]) -> None:
    """Warn once for each reason why columns were left out. `reasons` is keyed by column."""
    for reason in dict.fromkeys(reasons.values()):
        names = listing([name for name in reasons if reasons[name] == reason])
        warnings.warn(
            f"leaving out columns with {reason}: {names}", BeliefstreamWarning, stacklevel=2
        )


def _variable(
    name: str, column: _Column, declared: Sequence[str] | None, bins: int, is_target: bool
) -> Variable | str:
    """Return the states of one column, or the reason why it cannot be a node."""
    if declared is not None:
        variable = Variable(list(dict.fromkeys(filter(None, declared))))
    else:
        # Netica's uncertain findings name no state of their own.
        values = [
            text
            for text in column.counts
            if not means_missing(text) and not text.startswith(("{", "~{"))
        ]
        numeric = sum(column.counts[text] for text in values if numbers_in(text))
        if numeric >= 0.9 * sum(column.counts[text] for text in values) and not _are_truths(values):
            most_codes = MAX_STATES if is_target else MAX_CODES
            variable = _from_numbers(name, column, values, bins, most_codes)
        else:
            variable = _from_words(name, column, values)
            if len(variable.states) == column.seen > 2 * MAX_CODES:
                return "another value in each case"
    if len(variable.states) > MAX_STATES:
        return f"over {MAX_STATES} values"
    return variable._replace(normal=normal_among(variable.states))


def _from_words(name: str, column: _Column, values: list[str]) -> Variable:
    # Among words, `None` is an answer far more often than it is the lack of one.
    if "None" in column.counts:
        values = [*values, "None"]
    skipped = [text for text in column.counts if means_missing(text) and text != "None"]
    if skipped:
        warn_of_nodes(
            [name],
            f"taking {listing(skipped)} as missing. If that is a state, add it to the network",
        )
    return Variable(sorted(_one_spelling_each(column, values), key=folded))


def _one_spelling_each(column: _Column, values: list[str]) -> list[str]:
    """Keep the commonest spelling among values that a node would read as the same state."""
    are_truths = _are_truths(values)
    # A letter's case may be its meaning, as in a gene's A and a.
    are_answers = {folded(text) for text in values} in ({"y", "n"}, {"t", "f"}, {"y"}, {"x"})

    def meaning(text: str) -> Hashable:
        truth = truth_in(text) if are_truths else None
        if truth is not None:
            return int(truth)
        meanings = numbers_in(text) or times_in(text)
        if len(meanings) == 1:
            return meanings.pop()
        return folded(text) if len(text) > 1 or are_answers else text

    commonest: dict[Hashable, str] = {}
    for text in sorted(values, key=column.counts.__getitem__, reverse=True):
        commonest.setdefault(meaning(text), text)
    return list(commonest.values())


def _are_truths(values: list[str]) -> bool:
    """Whether the values are all true or false, some perhaps written as 1 and 0."""
    others = [text for text in values if truth_in(text) is None]
    return len(others) < len(values) and all(numbers_in(text) in ({0}, {1}) for text in others)


def _from_numbers(
    name: str, column: _Column, values: list[str], bins: int, most_codes: int
) -> Variable:
    """Make a state of each number if they are a few whole codes, and else cut intervals."""
    numbers: dict[str, Decimal] = {}
    for text in dict.fromkeys([*values, *column.sample]):
        meanings = numbers_in(text)
        if len(meanings) > 1:
            raise BeliefstreamError(
                f"the column {quoted(name)} has {quoted(text)}, "
                "whose comma may mark decimals or thousands. "
                "Say which with --decimal comma or --decimal point"
            )
        for number in meanings:
            if math.isfinite(number):
                numbers[text] = number
    words = _one_spelling_each(column, [text for text in values if text not in numbers])
    distinct = sorted(set(numbers.values()))
    are_whole = all(number == int(number) for number in distinct)
    if len(distinct) < 2 or (are_whole and len(distinct) <= most_codes):
        codes = [str(int(number) if are_whole else number) for number in distinct]
        return Variable(codes + sorted(words))
    if words:
        warn_of_nodes(
            [name], f"cut into intervals, though it also has values like {listing(words, most=3)}"
        )
    cuts = _cuts(sorted(float(numbers[text]) for text in column.sample if text in numbers), bins)
    ranges = between([-math.inf, *cuts, math.inf])
    return Variable([name_of(span) for span in ranges], ranges)


def _cuts(readings: list[float], bins: int) -> list[float]:
    """Cut sorted readings into about equally full intervals, at numbers with few digits."""
    # A cut can only fall between two readings that differ.
    steps = [
        position for position, (low, high) in enumerate(pairwise(readings), start=1) if low < high
    ]
    if not steps:
        return []

    def nearest_step(position: float) -> int:
        return min(steps, key=lambda step: abs(step - position))

    chosen = sorted({nearest_step(len(readings) * part / bins) for part in range(1, bins)})
    return [_roundest(readings[step - 1], readings[step]) for step in chosen]


def _roundest(low: float, high: float) -> float:
    """Return a number with few digits that is above `low` and at most `high`."""
    rounded = (
        float(f"{value:.{digits}g}")
        for digits in range(1, 18)
        for value in (high, low / 2 + high / 2)
    )
    return next(cut for cut in rounded if low < cut <= high)
