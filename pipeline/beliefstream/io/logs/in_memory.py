"""The cases that the library is given, as batches: frames, and iterables of dicts.

A case's position is its index among them, so the repeats of a frame's row share one.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import islice
from os import PathLike
from typing import Any

from beliefstream.cases.batch import CaseBatch
from beliefstream.common.errors import BeliefstreamError, CaseError, listing
from beliefstream.io.logs.frames import matching_nodes, table_of_case, table_of_frame
from beliefstream.io.logs.log_entry import Layout, Table, Vocabulary
from beliefstream.io.logs.tables import CaseRows, read_table

_SOURCE = "the frame"
_ROLES_TO_DIAGNOSE = ("partial",)
_ROLES_TO_LEARN = ("partial", "repeats", "learn")
_IMMUTABLE = frozenset({str, int, float, bool, type(None)})
#: As `most`, no limit.
ALL = 2**62


def one_case(case: Any, vocabulary: Vocabulary, partial: bool = False) -> CaseBatch:
    """A batch of one: from a dict, a Series, a named tuple, or a frame of one row."""
    table = None if isinstance(case, Mapping) else table_of_case(case, vocabulary)
    if table is None:
        return CaseBatch.of([case], partial)
    batches = [rows.once() for rows in _rows(table, vocabulary, _ROLES_TO_DIAGNOSE, ALL)]
    count = sum(map(len, batches))
    if count != 1:
        raise BeliefstreamError(
            f"{_SOURCE} has {count:,} rows, and one case was expected. Give a single row"
        )
    return batches[0].as_partial() if partial else batches[0]


def cases_to_diagnose(
    cases: Any, vocabulary: Vocabulary, most: int, partial: bool = False
) -> Iterator[CaseBatch]:
    """Each case or row once, at most `most` at a time."""
    table = _table(cases, vocabulary)
    if table is None:
        return _of_dicts(cases, most, partial)
    all_rows = _rows(table, vocabulary, _ROLES_TO_DIAGNOSE, most)
    return _with_partial((batch for rows in all_rows for batch in rows.once().split(most)), partial)


def cases_to_learn(
    cases: Any,
    vocabulary: Vocabulary,
    most: int,
    partial: bool = False,
    weights: Iterable[Any] | None = None,
) -> Iterator[CaseBatch]:
    """The cases with their weights, at most `most` at a time.

    A frame's row comes as often as its `NumCases` says, and never if its `learn` is false. With
    `weights` it comes once instead, with its weight times its `NumCases`.
    """
    table = _table(cases, vocabulary)
    if table is None:
        batches = _of_dicts(cases, most, partial)
        if weights is None:
            return batches
        return _weighted(((batch, [1] * len(batch)) for batch in batches), weights, most)
    all_rows = _rows(table, vocabulary, _ROLES_TO_LEARN, most)
    if weights is None:
        repeated = (batch for rows in all_rows for batch in rows.repeated(most))
        return _with_partial((batch.filter(batch.learn) for batch in repeated), partial)
    return _with_partial(_weighted(map(_with_counts, all_rows), weights, most), partial)


def counted_cases(
    cases: Any, vocabulary: Vocabulary, most: int, partial: bool = False
) -> Iterator[CaseBatch]:
    """Each case or row once. A row weighs its `NumCases`, or nothing if its `learn` is false."""
    table = _table(cases, vocabulary)
    if table is None:
        return _of_dicts(cases, most, partial)
    counted = map(_with_counts, _rows(table, vocabulary, _ROLES_TO_LEARN, most))
    return _with_partial((batch.weighted(counts) for batch, counts in counted), partial)


def as_one_batch(batches: Iterable[CaseBatch]) -> CaseBatch:
    """All the cases together."""
    parts = list(batches) or [CaseBatch.of([])]
    return parts[0] if len(parts) == 1 else CaseBatch.concatenate(parts)


def require_many(cases: Any) -> None:
    """A file's name, or one dict, would else be taken apart into cases."""
    if isinstance(cases, str | bytes | PathLike):
        remedy = "Read a file first, as with pandas.read_csv"
    elif isinstance(cases, Mapping) and cases:
        remedy = "Put a single case in a list"
    else:
        return
    kind = type(cases).__name__
    message = f"the cases are a {kind}. Give a frame, or an iterable of dicts. {remedy}"
    raise CaseError(message, "malformed")


def _table(cases: Any, vocabulary: Vocabulary) -> Table | None:
    if isinstance(cases, list | tuple):
        return None
    require_many(cases)
    return table_of_frame(cases, vocabulary)


def _rows(
    table: Table, vocabulary: Vocabulary, roles: Sequence[str], most: int
) -> Iterator[CaseRows]:
    if vocabulary.keys().isdisjoint(table.header) and not matching_nodes(table.header, vocabulary):
        if not any(table.header) and next(table.rows, None) is None:
            return iter(())
        raise BeliefstreamError(
            f"no column of {_SOURCE} matches a node. Name them like {listing(vocabulary)}"
        )
    return map(_by_index, read_table(table, vocabulary, _SOURCE, Layout(), roles, most))


def _by_index(rows: CaseRows) -> CaseRows:
    """A table's rows are numbered from 1, and the library's cases from 0."""
    return rows._replace(lines=range(rows.lines[0] - 1, rows.lines[-1]))


def _of_dicts(cases: Iterable[Any], most: int, partial: bool) -> Iterator[CaseBatch]:
    remaining = iter(cases) if isinstance(cases, list | tuple) else map(_as_it_is_now, cases)
    done = 0
    while batch := CaseBatch.of(islice(remaining, most), partial):
        yield replace(batch, position=range(done, done + len(batch))) if done else batch
        done += len(batch)


def _as_it_is_now(case: Any) -> Any:
    """A generator may change a soft finding in place, and yield it again."""
    if isinstance(case, Mapping) and not _IMMUTABLE.issuperset(map(type, case.values())):
        return {
            name: deepcopy(value) if isinstance(value, Iterable) else value
            for name, value in case.items()
        }
    return case


def _with_partial(batches: Iterator[CaseBatch], partial: bool) -> Iterator[CaseBatch]:
    return map(CaseBatch.as_partial, batches) if partial else batches


def _with_counts(rows: CaseRows) -> tuple[CaseBatch, list[float]]:
    """Each row once, and how many cases it stands for."""
    batch = rows.once()
    counts = [
        (repeats if fraction is None else fraction) if is_learned else 0
        for repeats, fraction, is_learned in zip(
            rows.repeats, batch.weight, batch.learn, strict=True
        )
    ]
    return batch, counts


def _weighted(
    counted: Iterable[tuple[CaseBatch, Sequence[float]]], weights: Iterable[Any], most: int
) -> Iterator[CaseBatch]:
    """Each case with its weight times its count, and without those that count for nothing."""
    remaining = iter(weights)
    for batch, counts in counted:
        own = list(islice(remaining, len(batch)))
        if len(own) < len(batch):
            raise BeliefstreamError("there are more cases than weights. Give each case one weight")
        checked = batch.weighted(own)
        products = [
            (weight or 0.0) * count for weight, count in zip(checked.weight, counts, strict=True)
        ]
        yield from checked.weighted(products).filter(counts).split(most)
    if any(True for _ in remaining):
        raise BeliefstreamError("there are more weights than cases. Give each case one weight")
