"""What the readers of other tools' networks share."""

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from beliefstream.common.errors import (
    BeliefstreamWarning,
    NetworkError,
    listing,
    quoted,
    suggestion,
)
from beliefstream.io.networks.rounding import RoundedRow, unrounded
from beliefstream.network.assembly import NodeDraft, RowDraft
from beliefstream.network.estimates import Estimate, parse_estimate
from beliefstream.network.intervals import Interval, first_fault
from beliefstream.network.model import Traits

# Some tables are not spelled out in the file, so its size does not bound them.
MAX_IMPLIED_ENTRIES = 1_000_000


@dataclass
class Imported:
    """`notes` are what our own writer left with each node. See `renaming`."""

    name: str = ""
    drafts: dict[str, NodeDraft] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)

    def add(self, draft: NodeDraft, note: str | None = None) -> None:
        if self.drafts.setdefault(draft.name, draft) is not draft:
            raise NetworkError(f"{draft.place()} is declared twice. Rename or remove one")
        if not draft.states:
            raise NetworkError(f"{draft.place()} has no states. Add them")
        if note:
            self.notes[draft.name] = note


class StatedRow(NamedTuple):
    line: int
    given: list[str]
    numbers: list[str]


def refuse_unsupported(kind_of_node: dict[str, str]) -> None:
    """Name the nodes that a discrete Bayesian network cannot hold, if there are any."""
    by_kind: dict[str, list[str]] = {}
    for name, kind in kind_of_node.items():
        by_kind.setdefault(kind, []).append(name)
    if by_kind:
        parts = (
            f"{kind} node{'s' * (len(names) > 1)} {listing(names)}"
            for kind, names in by_kind.items()
        )
        raise NetworkError(
            f"not supported: {'; '.join(parts)}. Only discrete chance nodes with a table or a MAX or MIN gate "
            "can learn. Remove these nodes, or turn them into such nodes"
        )


def warn_of_nodes(names: Sequence[str], message: str) -> None:
    if names:
        nodes = f"node{'s' * (len(names) > 1)} {listing(names)}"
        warnings.warn(f"{nodes}: {message}", BeliefstreamWarning, stacklevel=3)


def warn_of_uniform(names: Sequence[str]) -> None:
    warn_of_nodes(
        names,
        "the file gives no probabilities, so they start uniform. A low --ess lets cases decide soon",
    )


def warn_of_rounding(found: Imported) -> None:
    warn_of_nodes(
        [name for name, draft in found.drafts.items() if RoundedRow in map(type, draft.rows)],
        "some rows were rounded so far that they do not sum to 1, and are scaled so that they do. "
        "Save the network with more digits, if you can",
    )


def traits_of(
    name: str, label: str, intervals: Sequence[Interval] = (), titles: Sequence[str] = ()
) -> Traits:
    return Traits(
        description=label if label and label != name else None,
        intervals=tuple(intervals) if intervals and first_fault(intervals) is None else None,
        titles=tuple(titles) if any(titles) else None,
    )


def family(found: Imported, names: Sequence[str], line: int) -> tuple[NodeDraft, list[NodeDraft]]:
    """Give the first node the others as its parents, and return them all."""
    if not names:
        raise NetworkError(f"line {line}: these probabilities name no variable. Add it")
    for name in names:
        if name not in found.drafts:
            raise NetworkError(
                f"line {line}: unknown variable {quoted(name)}. {suggestion(name, found.drafts)}"
            )
    draft = found.drafts[names[0]]
    if draft.rows:
        raise NetworkError(f"line {line}: node {quoted(draft.name)} has a second table. Remove one")
    draft.parents = list(names[1:])
    draft.line = line
    return draft, [found.drafts[name] for name in names[1:]]


def count_rows(parents: Sequence[NodeDraft]) -> int:
    return math.prod(len(parent.states) for parent in parents)


def require_count(draft: NodeDraft, what: str, values: Sequence[object], expected: int) -> None:
    if len(values) != expected:
        shown = expected if expected < 10**18 else "far more"
        raise NetworkError(f"{draft.place()}: {what} has {len(values)} values. Expected {shown}")


def numbers(draft: NodeDraft, words: Sequence[str]) -> list[float]:
    values = []
    for word in words:
        try:
            values.append(float(word))
        except ValueError:
            values.append(math.nan)
        if math.isnan(values[-1]):
            raise NetworkError(
                f"{draft.place()}: {quoted(word)} is not a number. Write it like 12 or 0.5"
            )
    return values


@lru_cache(maxsize=4096)
def _probability(word: str) -> Estimate:
    try:
        # A tool that takes one entry as the remainder can leave it a rounding error below zero.
        if -1e-9 < float(word) <= 0:
            return Estimate(0.0)
    except ValueError:
        pass
    return parse_estimate(word)


def add_row(
    draft: NodeDraft,
    given: dict[str, str],
    words: Sequence[str],
    states: Sequence[str] | None = None,
    line: int | None = None,
) -> RowDraft:
    """`states` is the order of the numbers, where that is not the node's own."""
    row = RowDraft(given, {}, line=line)
    try:
        estimates = list(map(_probability, words))
    except NetworkError as error:
        raise NetworkError(f"{draft.place(row)}: {error}") from None
    scaled = unrounded(words, estimates)
    if scaled:
        row = RoundedRow(given, {}, line=line)
        estimates = scaled
    row.p = dict(zip(states or draft.states, estimates, strict=True))
    draft.rows.append(row)
    return row


def fill_table(
    draft: NodeDraft,
    parents: Sequence[NodeDraft],
    words: Sequence[str],
    *,
    child_slowest: bool = False,
) -> None:
    """Take a flat table, in which the last of `parents` varies faster than the others."""
    count = count_rows(parents)
    size = len(draft.states)
    require_count(draft, "the table", words, count * size)
    names = [parent.name for parent in parents]
    for row, states in enumerate(itertools.product(*(parent.states for parent in parents))):
        entries = words[row::count] if child_slowest else words[row * size : (row + 1) * size]
        add_row(draft, dict(zip(names, states, strict=True)), entries)


def fill_rows(
    draft: NodeDraft,
    parents: Sequence[NodeDraft],
    rows: Sequence[StatedRow],
    default: Sequence[str] | None,
) -> None:
    """Take rows that name their parents' states. `default` serves the configurations that have no row."""
    if default is not None:
        _require_small(draft, parents, "`default`")
        stated = {tuple(row.given) for row in rows} | {
            tuple(row.given.values()) for row in draft.rows
        }
        others = (
            it
            for it in itertools.product(*(parent.states for parent in parents))
            if it not in stated
        )
        rows = [
            *rows,
            *(StatedRow(draft.line or 0, list(given), list(default)) for given in others),
        ]
    for line, states, words in rows:
        given = dict(zip(draft.parents, states, strict=False))
        if len(states) != len(parents) or len(words) != len(draft.states):
            raise NetworkError(
                f"{draft.place(RowDraft(given, {}, line=line))}: found {len(states)} parent states and "
                f"{len(words)} numbers. Expected {len(parents)} and {len(draft.states)}"
            )
        add_row(draft, given, words, line=line)


def uniform_row(draft: NodeDraft) -> list[str]:
    return [repr(1 / len(draft.states))] * len(draft.states)


def fill_uniform(draft: NodeDraft, parents: Sequence[NodeDraft]) -> None:
    _require_small(draft, parents, "a uniform table")
    fill_table(draft, parents, uniform_row(draft) * count_rows(parents))


def fill_function(draft: NodeDraft, parents: Sequence[NodeDraft], results: Sequence[str]) -> None:
    """Take the one state that each configuration of the parents leads to."""
    require_count(draft, "the list of resulting states", results, count_rows(parents))
    _require_small(draft, parents, "the list of resulting states")
    for result in results:
        if result not in draft.states:
            raise NetworkError(
                f"{draft.place()}: unknown state {quoted(result)}. {suggestion(result, draft.states)}"
            )
    fill_table(
        draft,
        parents,
        ["1" if state == result else "0" for result in results for state in draft.states],
    )


def set_experience(draft: NodeDraft, words: Sequence[str]) -> None:
    """Take a count for each row, or one for all. A count that is not positive states nothing."""
    counts = numbers(draft, words) * (len(draft.rows) if len(words) == 1 else 1)
    require_count(draft, "the experience", counts, len(draft.rows))
    for row, count in zip(draft.rows, counts, strict=True):
        row.ess = count if count > 0 else None


def _require_small(draft: NodeDraft, parents: Sequence[NodeDraft], what: str) -> None:
    if count_rows(parents) * len(draft.states) > MAX_IMPLIED_ENTRIES:
        raise NetworkError(
            f"{draft.place()}: {what} would fill over {MAX_IMPLIED_ENTRIES:,} entries. "
            "Give the node fewer parents, or make it a gate"
        )
