"""A frame's rows, each once, with how often it is to be learned. So answers and errors can count rows."""

from collections.abc import Iterable, Iterator
from itertools import repeat, tee
from typing import Any

from beliefstream.common.errors import CaseError
from beliefstream.io.logs.columns import entries_of_table, match_columns
from beliefstream.io.logs.details import count_in, role_of
from beliefstream.io.logs.frames import _SOURCE, _cases, _matches, _table, as_cases, require_many
from beliefstream.io.logs.log_entry import Layout, Table, Unreadable, Vocabulary
from beliefstream.network.marks import WEIGHT_MARK, checked_weight, marked, with_weights
from beliefstream.network.spelling import bare

#: A case or the error in its place, and its `NumCases`, which is 0 if `learn` is false.
Counted = tuple[Any, int | float]


def counted_rows(cases: Any, vocabulary: Vocabulary) -> Iterator[Counted] | None:
    """None for what is no frame."""
    require_many(cases)
    table = None if isinstance(cases, list | tuple) else _table(cases, vocabulary)
    return None if table is None else _rows_of(table, cases, vocabulary)


def _rows_of(table: Table, cases: Any, vocabulary: Vocabulary) -> Iterator[Counted]:
    if not _matches(table.header, vocabulary):
        return zip(as_cases(cases, vocabulary), repeat(1))
    nodes = match_columns(table.header, vocabulary, _SOURCE).values()
    others = {role_of(bare(name)): at for at, name in enumerate(table.header) if at not in nodes}
    return _counted(table, vocabulary, others.get("repeats"))


def to_learn(
    cases: Any,
    vocabulary: Vocabulary,
    weights: Iterable[Any] | None,
    owners: list[int],
    in_blocks: bool = False,
) -> Iterator[Any]:
    """The cases with their weights. Where a frame's row can be more or less than one case, it joins `owners`."""
    require_many(cases)
    table = None if isinstance(cases, list | tuple) else _table(cases, vocabulary)
    if table is None:
        return iter(cases) if weights is None else with_weights(cases, weights)
    if weights is None and {role_of(bare(name)) for name in table.header}.isdisjoint(
        ("repeats", "learn")
    ):
        return _cases(table, vocabulary, False, in_blocks)
    return _rows_to_learn(_rows_of(table, cases, vocabulary), weights, owners)


def _rows_to_learn(
    rows: Iterable[Counted], weights: Iterable[Any] | None, owners: list[int]
) -> Iterator[Any]:
    """Each row repeated, or else once with its weight times its count."""
    rows, same_rows = tee(rows)
    cases = (case for case, _ in rows)
    weighted = cases if weights is None else with_weights(cases, weights)
    for index, (case, (_, count)) in enumerate(zip(weighted, same_rows, strict=True)):
        if isinstance(count, float) or (weights is not None and count > 1):
            try:
                case = {**case, WEIGHT_MARK: count * checked_weight(case.get(WEIGHT_MARK, 1))}
                count = 1
            except CaseError as error:
                case = error
                count = 1
        for _ in range(count):
            owners.append(index)
            yield case


def _counted(table: Table, vocabulary: Vocabulary, repeats_at: int | None) -> Iterator[Counted]:
    rows, same_rows = tee(table.rows)
    entries = entries_of_table(
        table._replace(rows=rows), vocabulary, _SOURCE, Layout(), ("partial", "learn")
    )
    for (_, event), (_, cells) in zip(entries, same_rows, strict=True):
        if isinstance(event, Unreadable):
            yield event.error, 1
            continue
        assert isinstance(event, dict) and not isinstance(cells, Unreadable)
        try:
            repeats = 1 if repeats_at is None else count_in(cells[repeats_at])
        except CaseError as error:
            yield error, 1
        else:
            yield (
                marked(event["evidence"], event.get("partial", False)),
                repeats if event.get("learn", True) else 0,
            )
