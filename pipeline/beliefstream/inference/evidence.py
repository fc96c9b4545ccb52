"""Turns findings, given by name, into the arrays that the kernels read."""

import math
from array import array
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.errors import CaseError, ImpossibleCaseError, quoted, suggestion
from beliefstream.network.model import Floats, Network

# A finding is a state, a map of likelihoods, a list of states ("one of these"), or None.
Evidence = Mapping[str, Any]

UNOBSERVED = -1
FIRST_SOFT = -2


class Cases(NamedTuple):
    """`findings[case, node]` is a state, UNOBSERVED, or FIRST_SOFT minus a position in `likelihoods`.

    Likelihoods are scaled to a maximum of 1, and `log_scale` holds what that took from each ln P(e).
    """

    findings: NDArray[np.int32]
    likelihoods: Floats
    log_scale: Floats


class Encoder:
    def __init__(self, network: Network) -> None:
        self._nodes = {
            node.name: (position, {state: index for index, state in enumerate(node.states)})
            for position, node in enumerate(network.nodes)
        }
        self._blank = array("i", [UNOBSERVED]) * len(network.nodes)

    def encode(self, cases: Iterable[Evidence]) -> tuple[Cases, dict[int, CaseError]]:
        """Encode every case. One that is not valid gets no findings, and an error under its index."""
        nodes, blank = self._nodes, self._blank
        findings, likelihoods, log_scale = array("i"), array("d"), array("d")
        errors: dict[int, CaseError] = {}
        for index, evidence in enumerate(cases):
            row, scale = blank[:], 0.0
            try:
                for name, finding in _items(evidence):
                    try:
                        position, states = nodes[name]
                        row[position] = states[finding]
                    except (KeyError, TypeError):
                        scale += self._encode_unusual(name, finding, row, likelihoods)
            except CaseError as error:
                errors[index] = error
                row, scale = blank, 0.0
            findings += row
            log_scale.append(scale)
        matrix = np.frombuffer(findings, dtype=np.int32).reshape(-1, len(blank))
        return Cases(matrix, np.frombuffer(likelihoods), np.frombuffer(log_scale)), errors

    def _encode_unusual(self, name: str, finding: Any, row: "array[int]", likelihoods: "array[float]") -> float:
        """Encode anything but a plain known state, and return its share of `log_scale`."""
        if name not in self._nodes:
            raise CaseError(f"unknown node {quoted(name)}. {suggestion(name, self._nodes)}", "unknown_node")
        if finding is None:
            return 0.0
        position, states = self._nodes[name]
        weights = _weights(name, finding, states)
        top = max(weights)
        if top == 0:
            raise ImpossibleCaseError(
                f"node {quoted(name)}: the finding rules out every state, so the case has probability zero. "
                "Allow at least one state, or use null for an unobserved node"
            )
        if weights.count(0.0) == len(weights) - 1:
            row[position] = weights.index(top)
        elif min(weights) < top:
            row[position] = FIRST_SOFT - len(likelihoods)
            likelihoods.extend(weight / top for weight in weights)
        return math.log(top)


def _items(evidence: Evidence) -> Iterable[tuple[str, Any]]:
    try:
        return evidence.items()
    except AttributeError:
        raise CaseError(f"a case maps node names to findings, but this is {quoted(evidence)}", "malformed") from None


def _weights(node: str, finding: Any, states: Mapping[str, int]) -> list[float]:
    weights = [0.0] * len(states)
    if isinstance(finding, Mapping):
        for state, weight in finding.items():
            weights[_state(node, state, states)] = _likelihood(node, state, weight)
    else:
        for state in finding if isinstance(finding, list | tuple | set | frozenset) else [finding]:
            weights[_state(node, state, states)] = 1.0
    return weights


def _state(node: str, state: Any, states: Mapping[str, int]) -> int:
    if isinstance(state, bool):
        state = "true" if state and "true" in states else "false" if not state and "false" in states else str(state)
    elif isinstance(state, Integral):
        state = str(state)
    if not isinstance(state, str):
        raise CaseError(
            f"node {quoted(node)}: {quoted(state)} is not the name of a state. "
            "Give a state as text, a list of states, a map of likelihoods, or null"
        )
    if state not in states:
        raise CaseError(
            f"node {quoted(node)} has no state {quoted(state)}. {suggestion(state, states)}", "unknown_state"
        )
    return states[state]


def _likelihood(node: str, state: Any, weight: Any) -> float:
    if isinstance(weight, bool) or not isinstance(weight, Real) or weight < 0 or not weight <= 1.7e308:
        raise CaseError(
            f"node {quoted(node)}: the likelihood of {quoted(state)} is {quoted(weight)}. "
            "Give a finite number, zero or above"
        )
    return float(weight)
