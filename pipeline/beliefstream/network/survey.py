"""Figures about a network, and about how the values of a log match it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from beliefstream.common.errors import CaseError
from beliefstream.network.findings import FindingReader
from beliefstream.network.model import Network, Node

_VALUES_KEPT = 1000
_VALUES_REPORTED = 10


def size_of(network: Network) -> dict[str, int]:
    """Count a network's nodes, arcs, gates, rows, free parameters and zeros.

    `rows` are those that can learn. `zeros` leaves out a gate's causes that have no effect.
    """

    def zeros(node: Node) -> int:
        last_row = len(node.mean) - 1  # a gate's leak, which always counts
        rows = [row for row in range(len(node.mean)) if node.has_effect(row) or row == last_row]
        return int((node.mean[rows] == 0).sum())

    return {
        "nodes": len(network.nodes),
        "arcs": sum(len(node.parents) for node in network.nodes),
        "gates": sum(1 for node in network.nodes if node.gate),
        "rows": sum(int(node.sigma.any(axis=1).sum()) for node in network.nodes),
        "free_parameters": sum(int(np.count_nonzero(node.sigma)) for node in network.nodes),
        "zeros": sum(map(zeros, network.nodes)),
    }


def count_wide_rows(node: Node, narrow: float) -> int:
    """Count the rows that break the assumption σ ≪ min(μ, 1 − μ) of eq. 5.

    `narrow` is the ratio that counts as "much less than".
    """
    variance = node.sigma**2
    widest_sigma = narrow * np.minimum(node.mean, 1 - node.mean)
    has_wide_parameter = (variance > widest_sigma**2).any(axis=1)
    remainder = node.mean[np.arange(len(node.mean)), node.reference]
    has_wide_remainder = variance.sum(axis=1) > (narrow * remainder) ** 2
    return int((has_wide_parameter | has_wide_remainder).sum())


@dataclass
class _NodeSurvey:
    """What a log holds for one node. `meanings` has the state that each text was read as."""

    reader: FindingReader
    observed: int = 0
    unmatched: int = 0
    seen_states: set[int] = field(default_factory=set)
    unmatched_values: Counter[str] = field(default_factory=Counter)
    meanings: dict[str, int | None] = field(default_factory=dict)

    def add(self, finding: Any) -> None:
        is_text = isinstance(finding, str)
        try:
            is_known = is_text and finding in self.meanings
            meaning = self.meanings[finding] if is_known else self.reader.read(finding)
        except CaseError:
            self.unmatched += 1
            text = str(finding)[:80]
            if text in self.unmatched_values or len(self.unmatched_values) < _VALUES_KEPT:
                self.unmatched_values[text] += 1
            return
        if meaning is not None:
            self.observed += 1
        if isinstance(meaning, int):
            self.seen_states.add(meaning)
        if is_text and not isinstance(meaning, list) and len(self.meanings) < _VALUES_KEPT:
            self.meanings[finding] = meaning


class ValueSurvey:
    """Tallies how the values of a log's cases match the states of a network, for `check`."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._values = {node.name: _NodeSurvey(FindingReader(node)) for node in network.nodes}

    def add(self, evidence: Mapping[str, Any]) -> None:
        """Count one case's findings. Those of unknown nodes are passed over."""
        for name, finding in evidence.items():
            if name in self._values:
                self._values[name].add(finding)

    def report(self) -> dict[str, dict[str, Any]]:
        """The tallies of each node, by its name.

        `read_as` has the values that are no state's name, each with the state that it was read as,
        or with None if it was taken as missing.
        """
        report = {}
        for node, values in zip(self._network.nodes, self._values.values(), strict=True):
            respelled = [
                (text, state) for text, state in values.meanings.items() if text not in node.states
            ]
            report[node.name] = {
                "observed": values.observed,
                "unmatched": values.unmatched,
                "unmatched_values": dict(values.unmatched_values.most_common(_VALUES_REPORTED)),
                "read_as": {
                    text: None if index is None else node.states[index]
                    for text, index in respelled[:_VALUES_REPORTED]
                },
                "unseen_states": [
                    state
                    for index, state in enumerate(node.states)
                    if index not in values.seen_states
                ],
            }
        return report
