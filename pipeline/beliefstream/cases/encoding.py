"""Turns findings, given by name, into the arrays that the kernels read."""

import math
from array import array
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.cases.blocks import Block, Codes, Item
from beliefstream.common.errors import CaseError, ImpossibleCaseError, listing, quoted, suggestion
from beliefstream.jit import at, entry_kernel
from beliefstream.network.findings import COLUMNS_MARK, FindingReader
from beliefstream.network.marks import PARTIAL_MARK, WEIGHT_MARK, checked_weight
from beliefstream.network.model import Floats, Integers, Network
from beliefstream.network.spelling import Names

# A finding is a state, a raw reading, a map of likelihoods, a list of states ("one of these"), or None.
Evidence = Mapping[str, Any]

UNOBSERVED = -1
FIRST_SOFT = -2
NO_MEMBER = -1

_NODE_SHIFT = 32
_SPELLINGS_KEPT = 1000
_LONGEST_SPELLING_KEPT = 64


class NoStateError(ImpossibleCaseError):
    """The case is impossible under any network, so no floor would help it."""

    CAUSE = "rules out every state"


class EncodedCases(NamedTuple):
    """`findings[case, node]` is a state, UNOBSERVED, or FIRST_SOFT minus a position in `likelihoods`.

    Likelihoods are scaled to a maximum of 1, and `log_scale` holds what that took from each ln P(e).
    A case of weight 0 is only a question. In one that is not `finished`, blanks say nothing.
    In a fleet, `members` has the slot of each case's model. With NO_MEMBER it takes the rows as they stand.
    """

    findings: NDArray[np.int32]
    likelihoods: Floats
    log_scale: Floats
    weights: Floats
    finished: NDArray[np.bool_]
    members: Integers

    def taken(self, rows: Integers) -> "EncodedCases":
        others = self.log_scale[rows], self.weights[rows], self.finished[rows], self.members[rows]
        return EncodedCases(self.findings[rows], self.likelihoods, *others)


class Encoder:
    def __init__(self, network: Network) -> None:
        self._positions = network.index
        nodes = [node for node in network.nodes if not node.traits.records]
        # For each node, its findings by their spellings, each as a `_code`.
        # Only text and None are ever keys here, since 1, 1.0 and True would be one key.
        self._codes: dict[str, dict[str | None, int]] = {
            node.name: {
                state: _code(position, index)
                for index, state in enumerate((None, *node.states), UNOBSERVED)
            }
            for position, node in enumerate(nodes)
        }
        self._readers = {node.name: FindingReader(node) for node in nodes}
        self._names = Names(self._codes)
        # For an item of a block that says nothing, or whose case must be read by itself: blanks past the last node.
        self._nothing, self._unusual = (
            _code(len(self._positions) + past, UNOBSERVED) for past in (0, 1)
        )
        self._last_items: tuple[Sequence[Item], Integers] = (), np.zeros(0, dtype=np.int64)

    def encode(self, cases: Iterable[Evidence]) -> tuple[EncodedCases, dict[int, CaseError]]:
        """Encode every case. One that is not valid gets no findings, and an error under its index."""
        if isinstance(cases, Block):
            return self._encode_block(cases)
        codes_of = self._codes.__getitem__
        codes: list[int] = []
        ends = [0]
        likelihoods = array("d")
        scales = dict[int, float]()
        errors: dict[int, CaseError] = {}
        weighted = dict[int, float]()
        partial = list[int]()
        for evidence in cases:
            try:  # known spellings need no loop in Python
                codes += map(getitem, map(codes_of, evidence), evidence.values())
            except (KeyError, TypeError, AttributeError):
                del codes[ends[-1] :]
                try:
                    scales[len(ends) - 1] = self._encode_slowly(evidence, codes, likelihoods)
                    if WEIGHT_MARK in evidence:
                        weighted[len(ends) - 1] = checked_weight(evidence[WEIGHT_MARK])
                    if PARTIAL_MARK in evidence:
                        partial.append(len(ends) - 1)
                except CaseError as error:
                    errors[len(ends) - 1] = error
                    del codes[ends[-1] :]
            ends.append(len(codes))

        count = len(ends) - 1
        flat = np.fromiter(codes, np.int64, len(codes))
        findings = np.full((count, len(self._positions)), UNOBSERVED, dtype=np.int32)
        findings[np.repeat(np.arange(count), np.diff(ends)), flat >> _NODE_SHIFT] = flat.astype(
            np.int32
        )
        log_scale = np.zeros(count)
        log_scale[list(scales)] = list(scales.values())
        weights = np.ones(count)
        finished = np.ones(count, dtype=np.bool_)
        if weighted or partial or errors:
            weights[[*weighted, *errors]] = [*weighted.values(), *[0.0] * len(errors)]
            finished[[*partial, *errors]] = False
        members = np.full(count, NO_MEMBER, dtype=np.int64)
        return EncodedCases(
            findings, np.frombuffer(likelihoods), log_scale, weights, finished, members
        ), errors

    def _encode_block(self, block: Block) -> tuple[EncodedCases, dict[int, CaseError]]:
        if self._last_items[0] is not block.items:  # the parts of one block share them
            self._last_items = (
                block.items,
                np.array(list(map(self._code_of, block.items)), dtype=np.int64),
            )
        count = len(block)
        room = np.full((count + 2, len(self._positions)), UNOBSERVED, dtype=np.int32)
        findings = room[:count]
        is_unusual = np.zeros(count, dtype=np.bool_)
        _place(block.codes, self._last_items[1], room.shape[1], room.ravel(), is_unusual)
        others = (
            np.zeros(count),
            np.ones(count),
            np.ones(count, dtype=np.bool_),
            np.full(count, NO_MEMBER, np.int64),
        )
        rows = np.flatnonzero(is_unusual).tolist()
        if not rows:
            return EncodedCases(findings, np.zeros(0), *others), {}
        unusual, errors = self.encode(map(block.__getitem__, rows))
        wholes: tuple[NDArray[Any], ...] = findings, *others
        for whole, part in zip(wholes, (unusual.findings, *unusual[2:]), strict=True):
            whole[rows] = part
        return EncodedCases(findings, unusual.likelihoods, *others), {
            rows[index]: it for index, it in errors.items()
        }

    def _code_of(self, item: Item) -> int:
        if item is None:
            return self._nothing
        with suppress(KeyError):
            return self._codes[item[0]][item[1]]
        codes = list[int]()
        likelihoods = array("d")
        with suppress(CaseError):
            if (
                not self._encode_unusual({}, *item, codes, likelihoods)
                and codes
                and not likelihoods
            ):
                return codes[0]
        return self._unusual

    def _encode_slowly(
        self, evidence: Evidence, codes: list[int], likelihoods: "array[float]"
    ) -> float:
        """Add a case's codes, and return its `log_scale`."""
        scale = 0.0
        for name, finding in _items(evidence):
            try:
                codes.append(self._codes[name][finding])
            except (KeyError, TypeError):
                if name not in (PARTIAL_MARK, WEIGHT_MARK):
                    scale += self._encode_unusual(evidence, name, finding, codes, likelihoods)
        return scale

    def _encode_unusual(
        self,
        evidence: Evidence,
        key: str,
        finding: Any,
        codes: list[int],
        likelihoods: "array[float]",
    ) -> float:
        """Encode anything but a spelling that was seen before, and return its share of `log_scale`."""
        name = key if key in self._codes else self._node_for(key, evidence)
        if name is None or finding is None:
            return 0.0
        position = self._positions[name]
        states = self._codes[name]
        weights = self._readers[name].read(finding)
        if not isinstance(weights, list):
            codes.append(_code(position, UNOBSERVED if weights is None else weights))
            if (
                isinstance(finding, str)
                and len(finding) <= _LONGEST_SPELLING_KEPT
                and len(states) < _SPELLINGS_KEPT
            ):
                states[finding] = codes[-1]
            return 0.0
        top = max(weights)
        if top == 0:
            raise NoStateError(
                f"node {quoted(name)}: the finding {NoStateError.CAUSE}, so the case has probability zero. "
                "Allow at least one state, or use null for an unobserved node"
            )
        if weights.count(0.0) == len(weights) - 1:
            codes.append(_code(position, weights.index(top)))
        elif min(weights) < top:
            codes.append(_code(position, FIRST_SOFT - len(likelihoods)))
            likelihoods.extend(weight / top for weight in weights)
        return math.log(top)

    def _node_for(self, key: Any, evidence: Evidence) -> str | None:
        """The node that a column stands for, or None if it is to be ignored."""
        if evidence.get(COLUMNS_MARK) is not True:
            raise CaseError(
                f"unknown node {quoted(key)}. {suggestion(key, self._codes)}", "unknown_node"
            )
        if key == COLUMNS_MARK and not any(
            self._names.matching(str(column)) for column in evidence
        ):
            raise CaseError(
                "no column of the row matches a node. Check the log's header", "unknown_node"
            )
        names = self._names.matching(str(key))
        if len(names) > 1:
            raise CaseError(
                f"the column {quoted(key)} matches {listing(names)}. Spell it exactly",
                "unknown_node",
            )
        return names[0] if names and names[0] not in evidence else None


@entry_kernel
def _place(
    items: Codes,
    codes: Integers,
    nodes: int,
    findings: NDArray[np.int32],
    is_unusual: NDArray[np.bool_],
) -> None:
    """Blanks come at random. So as not to branch, this writes them to the next line, which is still blank."""
    for case in range(len(items)):
        furthest = 0
        for column in range(items.shape[1]):
            code = codes[at(items[case, column])]
            node = code >> _NODE_SHIFT
            findings[at(case * nodes + node)] = code << _NODE_SHIFT >> _NODE_SHIFT
            furthest = max(furthest, node)
        is_unusual[case] = furthest > nodes


def _code(node: int, finding: int) -> int:
    """One number for both, so that a batch is a flat list."""
    return node << _NODE_SHIFT | finding & ((1 << _NODE_SHIFT) - 1)


def _items(evidence: Evidence) -> Iterable[tuple[str, Any]]:
    if isinstance(evidence, CaseError):  # a row of a frame that could not be read
        raise evidence
    try:
        return evidence.items()
    except AttributeError:
        raise CaseError(
            f"a case maps node names to findings, but this is {quoted(evidence)}", "malformed"
        ) from None
