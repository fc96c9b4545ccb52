"""The columns and keys that describe a case and hold no finding."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from hashlib import blake2b
from typing import Any

from beliefstream.cases.payloads import RowFields
from beliefstream.common.errors import BeliefstreamWarning, CaseError, quoted
from beliefstream.common.files import as_windows_text
from beliefstream.common.options import MAX_WEIGHT
from beliefstream.io.logs.log_entry import MEMBER
from beliefstream.network.spelling import (
    Names,
    bare,
    folded,
    means_missing,
    moments_in,
    number_with,
    truth_in,
)

MAX_REPEATS = 1_000_000

# Columns that describe the case, unless a node has their name.
ROLES = {"id": "id", "idnum": "id", "time": "time", "numcases": "repeats"}
LONGEST_LABEL = 256
# These are everyday words, so a column is the event's field only if its values fit.
_FIELDS = dict.fromkeys(("learn", "open", "reviewed", "partial"), "true or false") | {
    "explain": "the name of a node",
    "source": f"text of at most {LONGEST_LABEL} characters",
}
#: The roles that are read where each row is to be answered once.
ROLES_BUT_REPEATS = frozenset((*ROLES.values(), *_FIELDS)) - {"repeats"}
_WHOLE_AS_FLOAT = re.compile(r"[0-9]+\.0")

# Takes the warnings that would else go to the terminal.
Warn = Callable[[str], object] | None


def role_of(name: str) -> str | None:
    """What a column of this name says about its case, if anything."""
    key = folded(name)
    return key if key in _FIELDS else ROLES.get(key)


class Details:
    """Reads the cells of a row that describe its case, which are given by their roles.

    `examples` are the first rows. They settle which fields the log has, and which are `unfit` and to be ignored.
    """

    def __init__(
        self,
        source: str,
        nodes: Names,
        knows_nodes: bool,
        examples: Sequence[Mapping[str, str]],
        warn: Warn = None,
        decimal: str | None = None,
    ) -> None:
        self._own_warn = warn
        self._decimal = decimal
        self._source = source
        self._nodes = nodes
        self._knows_nodes = knows_nodes
        self._reads_time = True
        stated = [
            (role, cell)
            for row in examples
            for role, cell in row.items()
            if role in _FIELDS and _says(cell)
        ]
        self.unfit = {role for role, cell in stated if self._field(role, cell) is None}
        if not any("id" in row for row in examples):
            self.unfit.add("open")
        self._proven = {role for role, _ in stated} - self.unfit

    def read(self, details: Mapping[str, str]) -> tuple[RowFields, int]:
        """The event's fields that these cells give, and how many cases the row stands for."""
        fields = RowFields()
        identifier = details.get("id")
        if identifier and _says(identifier):
            fields["id"] = _label(identifier)
        time = details.get("time")
        if time and (self._reads_time or "id" in fields):
            self._add_time(fields, time)
        member = details.get(MEMBER)
        if member and not member.isspace():
            fields[MEMBER] = _label(member)
        if not _FIELDS.keys().isdisjoint(details):
            for role, cell in details.items():
                if role in _FIELDS and role not in self.unfit and _says(cell):
                    self._add_field(fields, role, cell)
        count = count_in(details["repeats"], self._decimal) if "repeats" in details else 1
        if isinstance(count, float):
            fields["weight"] = count
            return fields, 1
        return fields, count

    def _field(self, role: str, cell: str) -> bool | str | None:
        """The field's value, or None if the cell does not fit it."""
        if role == "source":
            return _label(cell) if len(cell) <= LONGEST_LABEL else None
        if role == "explain":
            matches = self._nodes.matching(as_windows_text(cell))
            return matches[0] if len(matches) == 1 else None
        return truth_in(cell)

    def _add_field(self, event: dict[str, Any], role: str, cell: str) -> None:
        value = self._field(role, cell)
        if value is not None:
            event[role] = value
            self._proven.add(role)
        elif role not in self._proven:
            self.unfit.add(role)
            self._warn(
                f"ignoring the column {quoted(role)}, as {quoted(cell)} is not {_FIELDS[role]}"
            )
        elif self._knows_nodes or role != "explain":  # else it may be a node that the log lacks
            raise CaseError(f"`{role}` is {quoted(cell)}. Expected {_FIELDS[role]}", "malformed")

    def _add_time(self, event: dict[str, Any], cell: str) -> None:
        moment = self._moment_in(cell, "id" in event) if self._reads_time else None
        if moment:
            event["time"] = moment
            if "id" in event:
                event["dated"] = True
        elif "id" in event and _says(cell):
            event["dated"] = _shortened(_label(bare(cell)))

    def _moment_in(self, cell: str, has_id: bool) -> datetime | None:
        """The cell's time. After a cell that has none for sure, no more times are read."""
        if cell[4:5] == "-":  # most are in ISO 8601, and need no search for what they may mean
            try:
                return datetime.fromisoformat(cell)
            except ValueError:
                pass
        if not _says(cell):
            return None
        text = as_windows_text(bare(cell))
        moments = moments_in(text)
        if len(moments) == 1:
            return moments.pop()
        self._reads_time = False
        cause = "may have its day or its month first" if moments else "is no date"
        use = ", except to tell the rows of one id apart" if has_id else ""
        self._warn(
            f"ignoring the column 'time' from {quoted(text)} on, which {cause}{use}. Write it like "
            "2026-03-01 09:30"
        )
        return None

    def _warn(self, message: str) -> None:
        if self._own_warn:
            self._own_warn(message)
        elif self._knows_nodes:  # else the column may be a node's
            warnings.warn(f"{self._source}: {message}", BeliefstreamWarning, stacklevel=2)


def numbered_copy(fields: RowFields, copy: int) -> RowFields:
    """The fields of one of a row's repeats. Copies under one id would be dropped as retries."""
    if not copy or "id" not in fields:
        return fields
    return RowFields(fields, id=f"{fields['id']}#{copy + 1}")


def _says(cell: str) -> bool:
    """Whether the cell has a value. No mark for a missing one starts or ends with a digit."""
    return bool(cell) and (
        cell[0].isdigit() or cell[-1].isdigit() or not means_missing(cell.strip())
    )


def _label(cell: str) -> str:
    """A cell as an id or a name. pandas writes 7 as 7.0 once the column has a gap."""
    text = cell.strip() if cell.isascii() else as_windows_text(cell.strip())
    return text[:-2] if text.endswith(".0") and _WHOLE_AS_FLOAT.fullmatch(text) else text


def _shortened(text: str) -> str:
    return text if len(text) <= LONGEST_LABEL else blake2b(text.encode()).hexdigest()


def count_in(text: str, decimal: str | None = None) -> int | float:
    """What a cell of `NumCases` says: a whole number of repeats, or else the weight of one case."""
    marks = "," if "," in text and (decimal == "," or text.strip().startswith("0")) else ".,"
    count = next((it for mark in marks if (it := number_with(mark, text)) is not None), None)
    if count is not None and 0 <= count <= MAX_REPEATS and count == int(count):
        return int(count)
    if count is not None and 0 <= count <= MAX_WEIGHT:
        return float(count)
    raise CaseError(
        f"NumCases is {quoted(text)}. Give a whole number from 0 to {MAX_REPEATS:,}, "
        f"or a fraction up to {MAX_WEIGHT:,}",
        "malformed",
    )
