"""The findings of many cases, held in a few arrays and not in a dict for each case."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beliefstream.common.json_columns import json_column
from beliefstream.network.model import Integers

#: One case's findings, by the names of the nodes. A finding is a state, a raw reading, a map of
#: likelihoods (a soft finding), a list of states ("one of these"), or None.
Evidence = Mapping[str, Any]

#: The code of a table's cell that holds no finding.
BLANK = -1


@dataclass(slots=True, eq=False)
class FindingsColumn:
    """Each case's findings as they were written, dictionary-encoded as in Apache Arrow.

    The dictionary is `names` and `values`, side by side. A code is an index into it, and the codes
    of case `i` are `codes[offsets[i]:offsets[i + 1]]`. Cases repeat a few findings again and
    again, so what each means is worked out only once.
    """

    names: Sequence[str]
    values: Sequence[Any]
    codes: Integers
    offsets: Integers

    @staticmethod
    def of(cases: Iterable[Evidence]) -> "FindingsColumn":
        """From a mapping for each case. None of them is kept."""
        dictionary = _Dictionary()
        codes: list[int] = []
        offsets = [0]
        for evidence in cases:
            try:
                codes += map(dictionary.__getitem__, evidence.items())
            except TypeError:  # a soft finding cannot be a key
                codes[offsets[-1] :] = map(dictionary.add, evidence.items())
            offsets.append(len(codes))
        as_array = np.fromiter(codes, np.int64, len(codes))
        return FindingsColumn(dictionary.names, dictionary.findings, as_array, np.array(offsets))

    @staticmethod
    def of_table(names: Sequence[str], values: Sequence[Any], cells: Integers) -> "FindingsColumn":
        """From a dictionary, and a matrix that has a row of codes or `BLANK` for each case."""
        is_filled = cells != BLANK
        offsets = _offsets(np.count_nonzero(is_filled, axis=1))
        codes = cells.ravel().compress(is_filled.ravel())
        return FindingsColumn(list(names), list(values), codes, offsets)

    @staticmethod
    def concatenate(columns: Sequence["FindingsColumn"]) -> "FindingsColumn":
        """The cases of one column after those of the other."""
        first_codes = _offsets([len(column.names) for column in columns])[:-1]
        codes = [column.codes + first for column, first in zip(columns, first_codes, strict=True)]
        return FindingsColumn(
            names=[name for column in columns for name in column.names],
            values=[value for column in columns for value in column.values],
            codes=np.concatenate(codes),
            offsets=_offsets(np.concatenate([column.counts for column in columns])),
        )

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, row: int) -> dict[str, Any]:
        """One case's findings, in the order in which they were written."""
        codes = self.codes[self.offsets[row] : self.offsets[row + 1]]
        return {self.names[code]: self.values[code] for code in codes.tolist()}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        entries = np.fromiter(zip(self.names, self.values, strict=True), np.object_)
        return map(dict, self._by_case(entries[self.codes]))

    def sorted_json(self) -> list[bytes]:
        """Each case's findings as a JSON object with sorted keys, whatever their own order."""
        parts = zip(json_column(self.names), json_column(self.values, sort_keys=True), strict=True)
        entries = np.fromiter(map(b":".join, parts), np.object_)
        ranks = {name: rank for rank, name in enumerate(sorted(set(self.names)))}
        rank_of_entry = np.fromiter(map(ranks.__getitem__, self.names), np.int64)
        rows = np.arange(len(self)).repeat(self.counts)
        order = np.argsort(rows * len(ranks) + rank_of_entry[self.codes])
        members = map(b",".join, self._by_case(entries[self.codes[order]]))
        return list(map(b"{%b}".__mod__, members))

    @property
    def counts(self) -> Integers:
        """How many findings each case has."""
        return self.offsets[1:] - self.offsets[:-1]

    def slice(self, start: int, stop: int) -> "FindingsColumn":
        """The cases from `start` up to `stop`."""
        offsets = self.offsets[start : stop + 1]
        return self._with(self.codes[offsets[0] : offsets[-1]], offsets - offsets[0])

    def take(self, rows: Sequence[int]) -> "FindingsColumn":
        """The cases in these rows, which may repeat."""
        chosen = np.array(rows, dtype=np.int64)
        starts = self.offsets[chosen]
        counts = self.offsets[chosen + 1] - starts
        offsets = _offsets(counts)
        places = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], counts)
        return self._with(self.codes[places], offsets)

    def _by_case(self, items: NDArray[np.object_]) -> Iterator[list[Any]]:
        """From an item for each finding, those of each case."""
        bounds = self.offsets.tolist()
        return map(items.tolist().__getitem__, map(slice, bounds, bounds[1:]))

    def _with(self, codes: Integers, offsets: Integers) -> "FindingsColumn":
        """A few cases get a dictionary of their own, or each would cost as much as the whole."""
        if len(codes) >= len(self.names):
            return FindingsColumn(self.names, self.values, codes, offsets)
        names = list(map(self.names.__getitem__, codes.tolist()))
        values = list(map(self.values.__getitem__, codes.tolist()))
        return FindingsColumn(names, values, np.arange(len(codes)), offsets)


class _Dictionary(dict[tuple[str, Any], int]):
    """Gives a code to each pair of a node's name and a finding."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.findings: list[Any] = []

    def add(self, entry: tuple[str, Any]) -> int:
        code = len(self.names)
        name, finding = entry
        self.names.append(name)
        self.findings.append(finding)
        # Only text shares a code, since 1, 1.0 and True are equal as keys and differ as findings.
        if type(finding) is str:
            self[entry] = code
        return code

    __missing__ = add


def _offsets(counts: Sequence[int] | Integers) -> Integers:
    offsets = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets
