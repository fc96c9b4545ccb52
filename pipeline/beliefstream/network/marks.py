"""What a case says about itself, under keys that no node has. They travel with its findings wherever those go."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import zip_longest
from numbers import Real
from typing import Any

from beliefstream.common.errors import BeliefstreamError, CaseError, quoted

#: Its blanks are not yet asked, and say nothing.
PARTIAL_MARK = "\0partial"
#: How many cases it counts for.
WEIGHT_MARK = "\0weight"
# A whole weight is learned by repeating the case, and a service does nothing else meanwhile.
MAX_WEIGHT = 100_000


def marked(case: Mapping[str, Any], partial: bool = False, weight: Any = 1) -> Mapping[str, Any]:
    """What is no case comes back as it is, for the encoder to reject."""
    is_weighted = weight is True or weight != 1
    if not (partial or is_weighted) or not isinstance(case, Mapping):
        return case
    return {
        **case,
        **({PARTIAL_MARK: True} if partial else {}),
        **({WEIGHT_MARK: weight} if is_weighted else {}),
    }


def with_weights(cases: Iterable[Any], weights: Iterable[Any]) -> Iterator[Any]:
    ended: Any = object()
    for case, weight in zip_longest(cases, weights, fillvalue=ended):
        if case is ended or weight is ended:
            more = "weights than cases" if case is ended else "cases than weights"
            raise BeliefstreamError(f"there are more {more}. Give each case one weight")
        yield marked(case, weight=weight)


def unmarked(case: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: finding for name, finding in case.items() if name not in (PARTIAL_MARK, WEIGHT_MARK)
    }


def checked_weight(weight: Any) -> float:
    if isinstance(weight, bool) or not isinstance(weight, Real) or not 0 <= weight <= MAX_WEIGHT:  # type: ignore[operator]
        raise CaseError(
            f"`weight` is {quoted(weight)}. Expected a number of cases from 0 to {MAX_WEIGHT:,}",
            "malformed",
        )
    return float(weight)
