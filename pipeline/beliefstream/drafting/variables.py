"""The states that each column of a log calls for."""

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
    states: list[str]
    intervals: Sequence[Interval] = ()
    #: The state that says that nothing is wrong, if the states' names tell.
    normal: str | None = None
    #: For a column with one value and blanks: that value. The other state is made up.
    only: str | None = None


class _Column:
    """What is kept of a column does not grow with the log."""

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
        elif (slot := int(self._random.random() * self.seen)) < _READINGS_SAMPLED:
            self.sample[slot] = text


class ColumnSurvey:
    """The values of each column, as the cases go by."""

    def __init__(self) -> None:
        self._columns: dict[str, _Column] = {}
        self._cases = 0
        self._is_table = False

    def add(self, case: Mapping[str, Any]) -> None:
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
        """For each column, its node or the reason that it makes none. The target comes first, and makes one."""
        columns = self._columns
        matches = Names(columns).matching(target)
        if len(matches) != 1:
            raise BeliefstreamError(
                f"no column {quoted(target)} has values to predict. {suggestion(target, columns)}"
            )
        (target,) = matches
        found: dict[str, Variable | str] = {}
        for name in sorted(columns, key=target.__ne__):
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
            found[name] = it = _variable(name, column, declared.get(name), bins, name == target)
            if isinstance(it, Variable) and len(it.states) < 2:
                found[name] = (
                    TOO_FEW_VALUES if name == target else self._completed(column, it.states)
                )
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
        """Whether the log's reader takes the column to describe the case, once no node has its name."""
        if role in ROLES.values():
            return role != "time" or any(map(times_in, column.sample[:10]))
        examples = [{role: text} for text in column.counts]
        examples += [{"id": name} for name in self._columns if role_of(name) == "id"]
        return (
            self._is_table and role not in Details("", Names(self._columns), False, examples).unfit
        )

    def _completed(self, column: _Column, states: list[str]) -> Variable | str:
        """One value can only tell cases apart by being absent from some."""
        if (
            not states
            or sum(n for text, n in column.counts.items() if not means_missing(text)) >= self._cases
        ):
            return TOO_FEW_VALUES
        (only,) = states
        other = opposite_of(only) or f"not {only}"
        states = [only, other] if normal_among([only, other]) == only else [other, only]
        return Variable(states, normal=states[0], only=only)


def warn_of_left_out(reasons: Mapping[str, str]) -> None:
    for reason in dict.fromkeys(reasons.values()):
        names = listing([name for name, it in reasons.items() if it == reason])
        warnings.warn(
            f"leaving out columns with {reason}: {names}", BeliefstreamWarning, stacklevel=2
        )


def _variable(
    name: str, column: _Column, declared: Sequence[str] | None, bins: int, is_target: bool
) -> Variable | str:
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
            variable = _from_numbers(
                name, column, values, bins, MAX_STATES if is_target else MAX_CODES
            )
        else:
            variable = _from_words(name, column, values)
            if len(variable.states) == column.seen > 2 * MAX_CODES:
                return "another value in each case"
    if len(variable.states) > MAX_STATES:
        return f"over {MAX_STATES} values"
    return variable._replace(normal=normal_among(variable.states))


def _from_words(name: str, column: _Column, values: list[str]) -> Variable:
    # Among words, `None` is an answer far more often than it is the lack of one.
    values = values + ["None"] * ("None" in column.counts)
    skipped = [text for text in column.counts if means_missing(text) and text != "None"]
    if skipped:
        warn_of_nodes(
            [name],
            f"taking {listing(skipped)} as missing. If that is a state, add it to the network",
        )
    return Variable(sorted(_one_spelling_each(column, values), key=folded))


def _one_spelling_each(column: _Column, values: list[str]) -> list[str]:
    """The commonest, of those that a node would read as one state."""
    are_truths = _are_truths(values)
    # A letter's case may be its meaning, as in a gene's A and a.
    are_answers = {folded(text) for text in values} in ({"y", "n"}, {"t", "f"}, {"y"}, {"x"})

    def meaning(text: str) -> Hashable:
        if are_truths and (truth := truth_in(text)) is not None:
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
    """True and false, perhaps also written as 1 and 0."""
    others = [text for text in values if truth_in(text) is None]
    return len(others) < len(values) and all(numbers_in(text) in ({0}, {1}) for text in others)


def _from_numbers(name: str, column: _Column, values: list[str], bins: int, codes: int) -> Variable:
    numbers: dict[str, Decimal] = {}
    for text in dict.fromkeys([*values, *column.sample]):
        meanings = numbers_in(text)
        if len(meanings) > 1:
            raise BeliefstreamError(
                f"the column {quoted(name)} has {quoted(text)}, whose comma may mark decimals or thousands. "
                "Say which with --decimal comma or --decimal point"
            )
        if meanings and math.isfinite(number := meanings.pop()):
            numbers[text] = number
    words = _one_spelling_each(column, [text for text in values if text not in numbers])
    distinct = sorted(set(numbers.values()))
    are_whole = all(number == int(number) for number in distinct)
    if len(distinct) < 2 or (are_whole and len(distinct) <= codes):
        return Variable([str(int(it) if are_whole else it) for it in distinct] + sorted(words))
    if words:
        warn_of_nodes(
            [name], f"cut into intervals, though it also has values like {listing(words, most=3)}"
        )
    cuts = _cuts(sorted(float(numbers[text]) for text in column.sample if text in numbers), bins)
    ranges = between([-math.inf, *cuts, math.inf])
    return Variable([name_of(span) for span in ranges], ranges)


def _cuts(readings: list[float], bins: int) -> list[float]:
    """Cuts that give each interval about as many readings, each with as few digits as will do."""
    steps = [
        position for position, (low, high) in enumerate(pairwise(readings), start=1) if low < high
    ]
    wanted = (len(readings) * part / bins for part in range(1, bins) if steps)
    chosen = sorted({min((abs(step - position), step) for step in steps)[1] for position in wanted})
    return [_roundest(readings[step - 1], readings[step]) for step in chosen]


def _roundest(low: float, high: float) -> float:
    rounded = (
        float(f"{value:.{digits}g}")
        for digits in range(1, 18)
        for value in (high, low / 2 + high / 2)
    )
    return next(cut for cut in rounded if low < cut <= high)
