"""Reads a log's text ahead, so that stretches of regular lines can be coded without a string for each line."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, repeat
from typing import Any, Generic, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.cases.blocks import Codes, stretches
from beliefstream.common.errors import BeliefstreamError
from beliefstream.io.logs.coded_columns import rows_per_batch
from beliefstream.io.logs.lines import split
from beliefstream.io.logs.log_entry import as_bytes
from beliefstream.io.logs.pieces import LONGEST_LINE, Meaning, Syntax, coded

# Less text is not worth loading a kernel for.
_LEAST_TEXT = 2**14
_MOST_TEXT = 2**20
# Very short lines under a very wide header would take far more memory as codes.
_MOST_CODES = 2**24
_NEWLINE, _RETURN = b"\n\r"


class Stretch(NamedTuple, Generic[Meaning]):
    """Regular lines. A code is an index into `meanings`."""

    lines: Sequence[str]
    meanings: list[Meaning]
    codes: Codes


class _LinesOf(Sequence[str]):
    """Those of a text, from each of `starts` to the next."""

    def __init__(self, text: bytes, starts: NDArray[np.int64]) -> None:
        self._text = text
        self._starts = starts

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return _LinesOf(self._text, self._starts[at.start : at.stop + 1])
        return self._text[self._starts[at] : self._starts[at + 1]].decode(errors="surrogateescape")


class Lines:
    """Hands out the lines of `bounded_texts` one at a time, and on request a whole stretch of regular ones."""

    def __init__(self, texts: Iterable[str]) -> None:
        #: How many lines have been handed out, and how many of them in stretches.
        self.count = self.in_stretches = 0
        self._texts = iter(texts)
        self._failure = list[BeliefstreamError]()
        self._ahead: Stretch[Any] = Stretch([], [], np.zeros((0, 0), dtype=np.int32))
        self._at = self._end = 0
        self._stops = dict[int, int]()
        self._unseen = deque[str]()
        self._wanted = _LEAST_TEXT

    def __iter__(self) -> Iterator[str]:
        while True:
            if self._at < self._end:
                line = self._ahead.lines[self._at]
                stop = self._stops.pop(self._at, 0)
                if stop:
                    self._stops[self._at + 1] = stop
                self._at += 1
            elif self._failure:
                raise self._failure[0]
            else:
                if not self._unseen:
                    self._unseen += split(next(self._texts, ""))
                if not self._unseen:
                    return
                line = self._unseen.popleft()
            self.count += 1
            yield line

    def stretch(self, syntax: Syntax[Meaning]) -> Stretch[Meaning] | None:
        """None if the next line is to be read by itself."""
        if self._at == self._end and not self._failure:
            self._read_ahead(syntax)
        stop = self._stops.pop(start := self._at, 0)
        if stop <= start:
            return None
        self._at = stop
        self.count += stop - start
        self.in_stretches += stop - start
        return Stretch(
            self._ahead.lines[start:stop], self._ahead.meanings, self._ahead.codes[start:stop]
        )

    def _read_ahead(self, syntax: Syntax[Any]) -> None:
        texts = list(self._unseen)
        self._unseen = deque()
        size = sum(map(len, texts))
        try:
            while size < self._wanted and (text := next(self._texts, "")):
                texts.append(text)
                size += len(text)
        except BeliefstreamError as error:  # it waits for its turn
            self._failure.append(error)
        if size < _LEAST_TEXT or not self._code(texts, syntax):
            self._ahead = self._ahead._replace(lines=list(chain.from_iterable(map(split, texts))))
            self._stops = {}
        self._at, self._end = 0, len(self._ahead.lines)
        self._wanted = min(
            max(rows_per_batch(syntax.width) * size // max(self._end, 1), _LEAST_TEXT), _MOST_TEXT
        )

    def _code(self, texts: list[str], syntax: Syntax[Any]) -> bool:
        """Unless a line is long, or ends in anything but a line feed."""
        if not all(map(str.endswith, texts[:-1], repeat("\n"))):
            return False
        text = as_bytes("".join(texts))
        ended = text if text.endswith(b"\n") else text + b"\n"
        data = np.frombuffer(ended, dtype=np.uint8)
        ends = np.flatnonzero(data == _NEWLINE)
        if _RETURN in text and np.count_nonzero(data == _RETURN) > np.count_nonzero(
            data[ends - 1] == _RETURN
        ):
            return False
        starts = np.concatenate([[0], ends + 1])
        if np.diff(starts).max() > LONGEST_LINE or len(ends) * syntax.width > _MOST_CODES:
            return False
        found = coded(ended, len(ends), syntax)
        if found:
            self._ahead, self._stops = (
                Stretch(_LinesOf(text, starts), *found[:2]),
                stretches(found[2], syntax.width),
            )
        return found is not None
