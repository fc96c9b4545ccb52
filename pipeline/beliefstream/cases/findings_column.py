"""The findings of many cases, held in a few arrays and not in a dict for each case."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, repeat
from typing import Any

import numpy as np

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
    of case `i` are `codes[offsets[i]:offsets[i + 1]]`. A table repeats a few findings again and
    again, so what each means is worked out only once.
    """

    names: Sequence[str]
    values: Sequence[Any]
    codes: Integers
    offsets: Integers
    #: Each case's findings as a dict, if the decoder had those anyway. It only saves time.
    parsed: Sequence[dict[str, Any]] | None = None

    @staticmethod
    def of(cases: Iterable[Evidence]) -> "FindingsColumn":
        """From a mapping for each case. Each finding gets an entry of its own."""
        names: list[str] = []
        values: list[Any] = []
        offsets = [0]
        for evidence in cases:
            names += evidence
            values += evidence.values()
            offsets.append(len(names))
        codes = np.arange(len(names))
        return FindingsColumn(names, values, codes, np.array(offsets))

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
        if self.parsed is not None:
            return iter(self.parsed)
        entries = np.fromiter(zip(self.names, self.values, strict=True), np.object_)
        findings = iter(entries[self.codes].tolist())
        return map(dict, map(islice, repeat(findings), self.counts.tolist()))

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

    def _with(self, codes: Integers, offsets: Integers) -> "FindingsColumn":
        """A few cases get a dictionary of their own, or each would cost as much as the whole."""
        if len(codes) >= len(self.names):
            return FindingsColumn(self.names, self.values, codes, offsets)
        names = list(map(self.names.__getitem__, codes.tolist()))
        values = list(map(self.values.__getitem__, codes.tolist()))
        return FindingsColumn(names, values, np.arange(len(codes)), offsets)


def _offsets(counts: Sequence[int] | Integers) -> Integers:
    offsets = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets
