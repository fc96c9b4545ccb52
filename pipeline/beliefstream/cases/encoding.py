"""Encodes a `CaseBatch` for one network: findings by name become the arrays that kernels read."""

import math
from array import array
from collections.abc import Iterable
from contextlib import suppress
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from beliefstream.cases.batch import CaseBatch, rows_where
from beliefstream.cases.encoded import FIRST_SOFT, NO_MEMBER, UNOBSERVED, EncodedCases
from beliefstream.cases.findings_column import Evidence, FindingsColumn
from beliefstream.common.errors import CaseError, ImpossibleCaseError, listing, quoted, suggestion
from beliefstream.network.findings import TABLE_ROW_KEY, FindingReader
from beliefstream.network.model import Floats, Integers, Network
from beliefstream.network.spelling import Names

# A node and its finding are packed into one number, so that a batch is one flat array.
_NODE_SHIFT = 32
# In the place of such a number: the finding must be read with its case, or it says nothing.
_NEEDS_CASE = -1
_IGNORED = -2

_SPELLINGS_KEPT = 1000
_LONGEST_SPELLING_KEPT = 64
_SCALARS = (str, int, float, bool)


class NoStateError(ImpossibleCaseError):
    """The case is impossible under any network, so no floor would help it."""

    CAUSE = "rules out every state"


class EncodedBatch(NamedTuple):
    """Cases with their blanks not yet filled in, and the errors by row.

    A case with an error has no findings and no weight.
    """

    cases: EncodedCases
    errors: dict[int, CaseError]


class Encoder:
    """Encodes cases for one network, and remembers the spellings that it has met."""

    def __init__(self, network: Network) -> None:
        self._positions = network.index
        nodes = [node for node in network.nodes if not node.traits.records]
        self._readers = {node.name: FindingReader(node) for node in nodes}
        self._names = Names(self._readers)
        self._nodes_by_column: dict[str, list[str]] = {}
        # For each node, the packed finding by its spelling. A number's key is its type and its
        # value, since 1, 1.0 and True would be one key.
        self._spellings: dict[str, dict[Any, int]] = {
            node.name: {
                state: _packed(position, index)
                for index, state in enumerate((None, *node.states), start=UNOBSERVED)
            }
            for position, node in enumerate(nodes)
        }

    def encode(self, batch: CaseBatch) -> EncodedBatch:
        """Encode every case. One that does not fit the network gets an error."""
        count = len(batch)
        column = batch.findings
        errors = batch.errors
        likelihoods = array("d")
        log_scale = np.zeros(count)

        # These two have an element for each finding of each case.
        packed = self._packed_dictionary(column).take(column.codes)
        rows = np.arange(count).repeat(column.counts)

        unread = np.flatnonzero(packed == _NEEDS_CASE)
        if len(unread):
            packed[unread] = self._read_with_cases(
                column, unread, rows[unread], likelihoods, log_scale, errors
            )
            says_something = packed != _IGNORED
            packed = packed[says_something]
            rows = rows[says_something]

        width = len(self._positions)
        findings = np.full((count, width), UNOBSERVED, dtype=np.int32)
        findings.ravel()[rows * width + (packed >> _NODE_SHIFT)] = packed.astype(np.int32)

        weights = np.ones(count)
        if batch.weight.count(None) < count:
            weights[:] = [1.0 if weight is None else weight for weight in batch.weight]
        finished = np.ones(count, dtype=np.bool_)
        if partial := rows_where(batch.partial):
            finished[partial] = False
        if rejected := list(errors):
            findings[rejected] = UNOBSERVED
            log_scale[rejected] = 0.0
            weights[rejected] = 0.0
            finished[rejected] = False
        members = np.full(count, NO_MEMBER, dtype=np.int64)
        cases = EncodedCases(
            findings, np.frombuffer(likelihoods), log_scale, weights, finished, members
        )
        return EncodedBatch(cases, errors)

    def _packed_dictionary(self, column: FindingsColumn) -> Integers:
        """Each entry of the column's dictionary as a packed finding, or else `_NEEDS_CASE`."""
        names = column.names
        values = column.values

        def looked_up(keys: Iterable[Any]) -> Integers:
            spellings = map(self._spellings.get, names, repeat({}))
            found = map(dict.get, spellings, keys, repeat(_NEEDS_CASE))
            return np.fromiter(found, np.int64, len(names))

        try:
            packed = looked_up(values)
        except TypeError:  # a soft finding cannot be a key
            packed = looked_up(value if type(value) is str else () for value in values)
        for entry in np.flatnonzero(packed == _NEEDS_CASE).tolist():
            packed[entry] = self._packed_scalar(names[entry], values[entry])
        return packed

    def _packed_scalar(self, name: str, value: Any) -> int:
        """A reading, a code or a new spelling that names one state. Else `_NEEDS_CASE`."""
        spellings = self._spellings.get(name)
        if spellings is None or type(value) not in _SCALARS:
            return _NEEDS_CASE
        key = value if type(value) is str else (type(value), value)
        if key in spellings:
            return spellings[key]
        with suppress(CaseError):  # it is raised again for each case that has the finding
            state = self._readers[name].read(value)
            if not isinstance(state, list):
                packed = _packed(self._positions[name], UNOBSERVED if state is None else state)
                if len(spellings) < _SPELLINGS_KEPT and _may_come_again(value):
                    spellings[key] = packed
                return packed
        return _NEEDS_CASE

    def _read_with_cases(
        self,
        column: FindingsColumn,
        places: Integers,
        rows: Integers,
        likelihoods: "array[float]",
        log_scale: Floats,
        errors: dict[int, CaseError],
    ) -> list[int]:
        """Read soft findings, bad ones, and those under a name that is no node's, case by case.

        Return them packed. The last three arguments are added to.
        """
        entries = zip(rows.tolist(), column.codes[places].tolist(), strict=True)
        packed = [_IGNORED] * len(places)
        evidence: dict[str, Any] = {}
        evidence_row = None
        for place, (row, code) in enumerate(entries):
            if row in errors:
                continue
            name: str | None = column.names[code]
            value = column.values[code]
            try:
                if name not in self._readers:
                    if evidence_row != row:
                        evidence = column[row]
                        evidence_row = row
                    name = self._node_of_column(name, evidence)
                if name is not None and value is not None:
                    packed[place], scale = self._read(name, value, likelihoods)
                    log_scale[row] += scale
            except CaseError as error:
                errors[row] = error.with_traceback(None)
        return packed

    def _read(self, name: str, value: Any, likelihoods: "array[float]") -> tuple[int, float]:
        """Return the packed finding, and what it adds to its case's `log_scale`."""
        position = self._positions[name]
        weights = self._readers[name].read(value)
        if not isinstance(weights, list):
            return _packed(position, UNOBSERVED if weights is None else weights), 0.0
        top = max(weights)
        if top == 0:
            raise NoStateError(
                f"node {quoted(name)}: the finding {NoStateError.CAUSE}, so the case has "
                "probability zero. Allow at least one state, or use null for an unobserved node"
            )
        if weights.count(0.0) == len(weights) - 1:
            return _packed(position, weights.index(top)), math.log(top)
        if min(weights) == top:
            return _IGNORED, math.log(top)
        packed = _packed(position, FIRST_SOFT - len(likelihoods))
        likelihoods.extend(weight / top for weight in weights)
        return packed, math.log(top)

    def _node_of_column(self, key: Any, evidence: Evidence) -> str | None:
        """The node that a key stands for though it is no node's name, or None to ignore it.

        That is allowed only in a table's row from a sender that did not know the nodes.
        """
        if evidence.get(TABLE_ROW_KEY) is not True:
            remedy = suggestion(key, self._readers)
            raise CaseError(f"unknown node {quoted(key)}. {remedy}", "unknown_node")
        if key == TABLE_ROW_KEY and not any(map(self._nodes_matching, evidence)):
            message = "no column of the row matches a node. Check the log's header"
            raise CaseError(message, "unknown_node")
        names = self._nodes_matching(key)
        if len(names) > 1:
            message = f"the column {quoted(key)} matches {listing(names)}. Spell it exactly"
            raise CaseError(message, "unknown_node")
        return names[0] if names and names[0] not in evidence else None

    def _nodes_matching(self, key: Any) -> list[str]:
        column = str(key)
        names = self._nodes_by_column.get(column)
        if names is None:
            names = self._names.matching(column)
            has_room = len(self._nodes_by_column) < _SPELLINGS_KEPT
            if has_room and len(column) <= _LONGEST_SPELLING_KEPT:
                self._nodes_by_column[column] = names
        return names


def _may_come_again(value: str | float) -> bool:
    """A state's spelling or a code may, where a reading with decimals seldom does."""
    if isinstance(value, str):
        return len(value) <= _LONGEST_SPELLING_KEPT
    return not isinstance(value, float) or value.is_integer()


def _packed(node: int, finding: int) -> int:
    return node << _NODE_SHIFT | finding & ((1 << _NODE_SHIFT) - 1)
