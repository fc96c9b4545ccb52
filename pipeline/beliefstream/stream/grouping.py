"""Cuts a batch into groups of cases that can pass the stages together.

The model must end up as if the cases had come one by one. So no case's fate may depend on how an
earlier one of its group fares, and a case that needs more than the kernel is a group by itself.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

from beliefstream.cases.batch import CaseBatch, rows_where
from beliefstream.stream.dedup import fingerprints_without_row_digest

#: Given a batch, a first row and an end, it returns where a group from that row has to end.
Limit = Callable[[CaseBatch, int, int], int]


def groups(batch: CaseBatch, most: int, limits: Sequence[Limit]) -> Iterator[CaseBatch]:
    """The batch in order, in groups of at least one case and about `most` at the most.

    The `limits` depend on the model's state, so each group must be processed before the next is
    asked for.
    """
    starts = {*range(0, len(batch), most), len(batch)}
    starts.update(_around_special_cases(batch))
    starts.update(_where_learning_changes(batch))
    starts.update(_before_repeated_fingerprints(batch))
    starts.update(after_heavy_cases(batch, most))
    for start, end in pairwise(sorted(starts)):
        while start < end:
            stop = end
            for limit in limits:
                stop = limit(batch, start, stop)
            stop = max(stop, start + 1)
            yield batch.slice(start, stop)
            start = stop


def _around_special_cases(batch: CaseBatch) -> Iterator[int]:
    """An open piece changes the pending cases, and an explanation needs the model as it stands."""
    rows = rows_where(batch.open)
    if batch.explain.count(None) < len(batch):
        rows += [row for row, target in enumerate(batch.explain) if target is not None]
    for row in rows:
        yield row
        yield row + 1


def _where_learning_changes(batch: CaseBatch) -> Iterator[int]:
    """A group is either learned or only diagnosed."""
    if not all(batch.learn):
        yield from (row for row in range(1, len(batch)) if batch.learn[row] != batch.learn[row - 1])


def _before_repeated_fingerprints(batch: CaseBatch) -> Iterator[int]:
    """A second copy is a retry only if the first is not rejected."""
    seen: set[int] = set()
    former = fingerprints_without_row_digest(batch)
    for row in rows_where(batch.fingerprint):
        if batch.fingerprint[row] in seen or former[row] in seen:
            yield row
            seen.clear()
        seen.add(batch.fingerprint[row])


def after_heavy_cases(batch: CaseBatch, most: int) -> Iterator[int]:
    """The rows after each run of cases whose weights pass `most`.

    A weight is learned as that many repeats, and a shell gets its turn only between groups.
    """
    repeats = 0.0
    for row in rows_where(batch.weight):
        repeats += batch.weight[row] or 0.0
        if repeats > most:
            yield row + 1
            repeats = 0.0
