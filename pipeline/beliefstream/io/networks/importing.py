"""What the readers of other tools' formats share.

A reader first adds a draft of each node to an `Imported`. For each table it then calls `family`,
and one of the `fill_` functions. Numbers are passed as the file's `words`, since their digits tell
how far they were rounded.
"""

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
    """What a reader found in a file: the network's name, and a draft of each node by its name.

    `notes` are what our own writer left with each node. See `renaming`.
    """

    name: str = ""
    drafts: dict[str, NodeDraft] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)

    def add(self, draft: NodeDraft, note: str | None = None) -> None:
        """Add a newly declared node, with its note if the file has one."""
        if self.drafts.setdefault(draft.name, draft) is not draft:
            raise NetworkError(f"{draft.place()} is declared twice. Rename or remove one")
        if not draft.states:
            raise NetworkError(f"{draft.place()} has no states. Add them")
        if note:
            self.notes[draft.name] = note


class StatedRow(NamedTuple):
    """A row that names a state of each parent in `given`, in the order of the parents."""

    line: int
    given: list[str]
    numbers: list[str]


def refuse_unsupported(kind_of_node: dict[str, str]) -> None:
    """Raise an error that names these nodes by their kinds, if there are any.

    They are those that a discrete Bayesian network cannot hold, such as decision nodes.
    """
    by_kind: dict[str, list[str]] = {}
    for name, kind in kind_of_node.items():
        by_kind.setdefault(kind, []).append(name)
    if by_kind:
        parts = [f"{kind} {_name_nodes(names)}" for kind, names in by_kind.items()]
        raise NetworkError(
            f"not supported: {'; '.join(parts)}. "
            "Only discrete chance nodes with a table or a MAX or MIN gate can learn. "
            "Remove these nodes, or turn them into such nodes"
        )


def warn_of_nodes(names: Sequence[str], message: str) -> None:
    """Give one warning about all these nodes, or none if there are none."""
    if names:
        warnings.warn(f"{_name_nodes(names)}: {message}", BeliefstreamWarning, stacklevel=3)


def _name_nodes(names: Sequence[str]) -> str:
    noun = "nodes" if len(names) > 1 else "node"
    return f"{noun} {listing(names)}"


def warn_of_uniform(names: Sequence[str]) -> None:
    """Warn that the file has no probabilities for these nodes."""
    warn_of_nodes(
        names,
        "the file gives no probabilities, so they start uniform. "
        "A low --ess lets cases decide soon",
    )


def warn_of_rounding(found: Imported) -> None:
    """Warn of the nodes that had rows scaled to sum to 1. See `rounding`."""
    warn_of_nodes(
        [name for name, draft in found.drafts.items() if RoundedRow in map(type, draft.rows)],
        "some rows were rounded so far that they do not sum to 1, and are scaled so that they do. "
        "Save the network with more digits, if you can",
    )


def traits_of(
    name: str, label: str, intervals: Sequence[Interval] = (), titles: Sequence[str] = ()
) -> Traits:
    """A node's traits from what other tools know of it. Intervals that overlap are dropped."""
    return Traits(
        description=label if label and label != name else None,
        intervals=tuple(intervals) if intervals and first_fault(intervals) is None else None,
        titles=tuple(titles) if any(titles) else None,
    )


def family(found: Imported, names: Sequence[str], line: int) -> tuple[NodeDraft, list[NodeDraft]]:
    """Look up a node and its parents, whose table starts on `line`, and record the arcs.

    `names` has the node first and then its parents. The result is the drafts of both.
    """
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
    """The number of configurations of these nodes' states."""
    return math.prod(len(parent.states) for parent in parents)


def require_count(draft: NodeDraft, what: str, values: Sequence[object], expected: int) -> None:
    """Raise an error unless there are `expected` values. `what` names them in its message."""
    if len(values) != expected:
        shown = expected if expected < 10**18 else "far more"
        raise NetworkError(f"{draft.place()}: {what} has {len(values)} values. Expected {shown}")


def numbers(draft: NodeDraft, words: Sequence[str]) -> list[float]:
    """Parse numbers that belong to a node, or raise an error that names the node."""
    values = []
    for word in words:
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise NetworkError(
                f"{draft.place()}: {quoted(word)} is not a number. Write it like 12 or 0.5"
            )
        values.append(value)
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
    """Parse one row's probabilities, append the row to the draft, and return it.

    `states` is the order of the numbers, where that is not the node's own.
    """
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
    """Give a node its rows from a flat table, in which the last of `parents` varies fastest.

    The node's own state varies faster still, or slowest of all with `child_slowest`.
    """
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
    """Give a node rows that name their parents' states.

    `default` serves all other configurations.
    """
    if default is not None:
        _require_small(draft, parents, "`default`")
        stated = {tuple(row.given) for row in rows}
        stated.update(tuple(row.given.values()) for row in draft.rows)
        rows = list(rows)
        for configuration in itertools.product(*(parent.states for parent in parents)):
            if configuration not in stated:
                rows.append(StatedRow(draft.line or 0, list(configuration), list(default)))
    for line, states, words in rows:
        given = dict(zip(draft.parents, states, strict=False))
        if len(states) != len(parents) or len(words) != len(draft.states):
            raise NetworkError(
                f"{draft.place(RowDraft(given, {}, line=line))}: found {len(states)} parent "
                f"states and {len(words)} numbers. Expected {len(parents)} and {len(draft.states)}"
            )
        add_row(draft, given, words, line=line)


def uniform_row(draft: NodeDraft) -> list[str]:
    """The words of a row in which all of the node's states are equally likely."""
    return [repr(1 / len(draft.states))] * len(draft.states)


def fill_uniform(draft: NodeDraft, parents: Sequence[NodeDraft]) -> None:
    """Give a node uniform rows, where the file has no probabilities for it."""
    _require_small(draft, parents, "a uniform table")
    fill_table(draft, parents, uniform_row(draft) * count_rows(parents))


def fill_function(draft: NodeDraft, parents: Sequence[NodeDraft], results: Sequence[str]) -> None:
    """Give a deterministic node its rows, from the state that each configuration leads to."""
    require_count(draft, "the list of resulting states", results, count_rows(parents))
    _require_small(draft, parents, "the list of resulting states")
    for result in results:
        if result not in draft.states:
            raise NetworkError(
                f"{draft.place()}: unknown state {quoted(result)}. "
                f"{suggestion(result, draft.states)}"
            )
    words = []
    for result in results:
        words += ["1" if state == result else "0" for state in draft.states]
    fill_table(draft, parents, words)


def set_ess(draft: NodeDraft, words: Sequence[str]) -> None:
    """Set the equivalent sample size of a node's rows, from a count for each or one for all.

    A count that is not positive states nothing.
    """
    counts = numbers(draft, words)
    if len(counts) == 1:
        counts *= len(draft.rows)
    require_count(draft, "the experience", counts, len(draft.rows))
    for row, count in zip(draft.rows, counts, strict=True):
        row.ess = count if count > 0 else None


def _require_small(draft: NodeDraft, parents: Sequence[NodeDraft], what: str) -> None:
    if count_rows(parents) * len(draft.states) > MAX_IMPLIED_ENTRIES:
        raise NetworkError(
            f"{draft.place()}: {what} would fill over {MAX_IMPLIED_ENTRIES:,} entries. "
            "Give the node fewer parents, or make it a gate"
        )
