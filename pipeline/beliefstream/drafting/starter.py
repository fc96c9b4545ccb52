"""A naive Bayes network to start from, made from the columns of a log."""

import json
import math
import random
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from itertools import pairwise
from typing import Any, NamedTuple

from beliefstream.case_logs.columns import ROLES
from beliefstream.errors import BeliefstreamError, BeliefstreamWarning, listing, quoted, suggestion
from beliefstream.network.findings import COLUMNS_MARK
from beliefstream.network.intervals import Interval, between, name_of
from beliefstream.network.spelling import UNOBSERVED_MARKS, Names, bare, folded, means_missing, numbers_in, times_in
from beliefstream.network_files.importing import warn_of_nodes
from beliefstream.network_files.native import OneLine, interval_entries
from beliefstream.network_files.native_schema import VERSION

MAX_STATES = 100
MAX_COLUMNS = 10_000
# Up to this many whole numbers are codes, and more are readings.
MAX_CODES = 10
# The uniform start says nothing, so it should weigh little.
STARTING_ESS = 1

_SPELLINGS_COUNTED = 1000
_READINGS_SAMPLED = 10_000


class _Variable(NamedTuple):
    states: list[str]
    intervals: Sequence[Interval] = ()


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


def naive_bayes(
    cases: Iterable[Mapping[str, Any]], declared: Mapping[str, Sequence[str]], name: str, target: str, bins: int
) -> dict[str, Any]:
    """The content of a network file. `declared` holds the states that the log's header gives, once it is read."""
    columns = _survey(cases)
    matches = Names(columns).matching(target)
    if len(matches) != 1:
        raise BeliefstreamError(f"no column {quoted(target)} has values to predict. {suggestion(target, columns)}")
    (target,) = matches
    variables, left_out = {}, dict[str, list[str]]()
    for node in sorted(columns, key=target.__ne__):
        if "\ufffd" in node + "".join(columns[node].counts):
            raise BeliefstreamError(
                f"the column {quoted(node)} is not valid UTF-8. "
                "Save the log as UTF-8, or name its code page, as in --encoding cp1252"
            )
        if node != target and _describes_the_case(node, columns[node]):
            continue
        found = _variable(node, columns[node], declared.get(node), bins, MAX_STATES if node == target else MAX_CODES)
        if isinstance(found, _Variable):
            variables[node] = found
        elif node == target:
            raise BeliefstreamError(f"the column {quoted(node)} has {found}. Choose another target")
        else:
            left_out.setdefault(found, []).append(node)
    for reason, nodes in left_out.items():
        warnings.warn(f"leaving out columns with {reason}: {listing(nodes)}", BeliefstreamWarning, stacklevel=2)
    conditions = [{target: state} for state in variables[target].states]
    entries = [_entry(node, it, [{}] if node == target else conditions) for node, it in variables.items()]
    return {"version": VERSION, "name": name, "ess": STARTING_ESS, "targets": [target], "nodes": entries}


def _survey(cases: Iterable[Mapping[str, Any]]) -> dict[str, _Column]:
    columns: dict[str, _Column] = {}
    for case in cases:
        for name, finding in case.items():
            if name == COLUMNS_MARK or finding is None:
                continue
            if name not in columns:
                if len(columns) == MAX_COLUMNS:
                    raise BeliefstreamError(f"the log has over {MAX_COLUMNS:,} columns. Keep those that matter")
                columns[name] = _Column()
            for value in finding if isinstance(finding, list | dict) else [finding]:
                if (text := bare(value) if isinstance(value, str) else json.dumps(value)) not in UNOBSERVED_MARKS:
                    columns[name].add(text)
    return columns


def _describes_the_case(name: str, column: _Column) -> bool:
    role = ROLES.get(folded(name))
    return any(map(times_in, column.sample[:10])) if role == "time" else role is not None


def _variable(name: str, column: _Column, declared: Sequence[str] | None, bins: int, codes: int) -> _Variable | str:
    """The node that a column makes, or the reason that it makes none."""
    if declared is not None:
        variable = _Variable(list(dict.fromkeys(filter(None, declared))))
    else:
        # Netica's uncertain findings name no state of their own.
        values = [text for text in column.counts if not means_missing(text) and not text.startswith(("{", "~{"))]
        numeric = sum(column.counts[text] for text in values if numbers_in(text))
        if numeric >= 0.9 * sum(column.counts[text] for text in values):
            variable = _from_numbers(name, column, values, bins, codes)
        else:
            variable = _from_words(name, column, values)
            if len(variable.states) == column.seen > 2 * MAX_CODES:
                return "another value in each case"
    if len(variable.states) > MAX_STATES:
        return f"over {MAX_STATES} values"
    return variable if len(variable.states) > 1 else "fewer than two values"


def _from_words(name: str, column: _Column, values: list[str]) -> _Variable:
    # Among words, `None` is an answer far more often than it is the lack of one.
    values = values + ["None"] * ("None" in column.counts)
    if skipped := [text for text in column.counts if means_missing(text) and text != "None"]:
        warn_of_nodes([name], f"taking {listing(skipped)} as missing. If that is a state, add it to the network")
    commonest: dict[str, str] = {}
    for text in sorted(values, key=column.counts.__getitem__, reverse=True):
        commonest.setdefault(folded(text) if len(text) > 1 else text, text)
    return _Variable(sorted(commonest.values(), key=folded))


def _from_numbers(name: str, column: _Column, values: list[str], bins: int, codes: int) -> _Variable:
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
    words = [text for text in values if text not in numbers]
    distinct = sorted(set(numbers.values()))
    are_whole = all(number == int(number) for number in distinct)
    if len(distinct) < 2 or (are_whole and len(distinct) <= codes):
        return _Variable([str(int(it) if are_whole else it) for it in distinct] + sorted(words))
    if words:
        warn_of_nodes([name], f"cut into intervals, though it also has values like {listing(words, most=3)}")
    cuts = _cuts(sorted(float(numbers[text]) for text in column.sample if text in numbers), bins)
    ranges = between([-math.inf, *cuts, math.inf])
    return _Variable([name_of(span) for span in ranges], ranges)


def _cuts(readings: list[float], bins: int) -> list[float]:
    """Cuts that give each interval about as many readings, each with as few digits as will do."""
    steps = [position for position, (low, high) in enumerate(pairwise(readings), start=1) if low < high]
    wanted = (len(readings) * part / bins for part in range(1, bins) if steps)
    chosen = sorted({min((abs(step - position), step) for step in steps)[1] for position in wanted})
    return [_roundest(readings[step - 1], readings[step]) for step in chosen]


def _roundest(low: float, high: float) -> float:
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18) for value in (high, low / 2 + high / 2))
    return next(cut for cut in rounded if low < cut <= high)


def _entry(name: str, variable: _Variable, conditions: list[dict[str, str]]) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": name, "states": variable.states}
    if variable.intervals:
        entry["intervals"] = interval_entries(variable.states, variable.intervals)
    if conditions[0]:
        entry["parents"] = list(conditions[0])
    share = float(f"{1 / len(variable.states):.6g}")
    # Each row has maps of its own, or YAML would write aliases.
    entry["rows"] = [
        OneLine({"given": dict(given)} if given else {}, p=dict.fromkeys(variable.states[1:], share))
        for given in conditions
    ]
    return entry
