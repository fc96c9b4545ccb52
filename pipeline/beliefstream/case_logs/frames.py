"""The rows of a pandas or polars frame as cases. Neither library is imported."""

from collections.abc import Iterable, Mapping
from typing import Any

from beliefstream.case_logs.columns import match_columns, warn_of_ignored
from beliefstream.case_logs.log_entry import Vocabulary
from beliefstream.errors import BeliefstreamError, listing

_SOURCE = "the frame"
_MISSING_TYPES = frozenset({"NoneType", "NAType", "NaTType"})


def as_cases(cases: Any, vocabulary: Vocabulary, *, repeated: bool = True) -> Iterable[Any]:
    """A frame's rows, with its columns matched as a log's are. Anything else comes back as it is."""
    if hasattr(cases, "collect_schema") and hasattr(cases, "collect"):  # a lazy frame of polars
        cases = cases.collect()
    if hasattr(cases, "iter_rows"):
        rows = cases.iter_rows()
    elif hasattr(cases, "itertuples"):
        rows = cases.itertuples(index=False, name=None)
    else:
        others: Iterable[Mapping[str, Any]] = cases
        return others
    header = [str(column) for column in cases.columns]
    nodes = match_columns(header, vocabulary, _SOURCE)
    if not nodes:
        raise BeliefstreamError(f"no column of {_SOURCE} matches a node. Name them like {listing(vocabulary)}")
    warn_of_ignored([name for position, name in enumerate(header) if position not in nodes.values()], _SOURCE)
    return (
        {node: row[at] for node, at in nodes.items() if type(row[at]).__name__ not in _MISSING_TYPES} for row in rows
    )


def as_case(case: Any, vocabulary: Vocabulary) -> Any:
    """The one case that a Series or a frame of one row holds. Anything else comes back as it is."""
    frame = case.to_frame().T if hasattr(case, "iloc") and case.ndim == 1 else case
    if (cases := as_cases(frame, vocabulary, repeated=False)) is case:
        return case
    if len(rows := list(cases)) != 1:
        raise BeliefstreamError(f"{_SOURCE} has {len(rows):,} rows, and one case was expected. Give a single row")
    return rows[0]
