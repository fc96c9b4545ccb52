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
    """`rows` are those that can learn. `zeros` leaves out the rows of a gate that have no effect."""

    def zeros(node: Node) -> int:
        rows = [
            row
            for row in range(len(node.mean))
            if node.has_effect(row) or row == len(node.mean) - 1
        ]
        return int((node.mean[rows] == 0).sum())

    return {
        "nodes": len(network.nodes),
        "arcs": sum(len(node.parents) for node in network.nodes),
        "gates": sum(node.gate is not None for node in network.nodes),
        "rows": sum(int(node.sigma.any(axis=1).sum()) for node in network.nodes),
        "free_parameters": sum(int(np.count_nonzero(node.sigma)) for node in network.nodes),
        "zeros": sum(map(zeros, network.nodes)),
    }


def count_wide_rows(node: Node, narrow: float) -> int:
    """The rows outside eq. 5, where `narrow` is the ratio that counts as "much less than"."""
    variance = node.sigma**2
    too_wide = (variance > (narrow * np.minimum(node.mean, 1 - node.mean)) ** 2).any(axis=1)
    remainder = node.mean[np.arange(len(node.mean)), node.reference]
    return int((too_wide | (variance.sum(axis=1) > (narrow * remainder) ** 2)).sum())


@dataclass
class _Values:
    reader: FindingReader
    observed: int = 0
    unmatched: int = 0
    seen: set[int] = field(default_factory=set)
    strangers: Counter[str] = field(default_factory=Counter)
    meanings: dict[str, int | None] = field(default_factory=dict)

    def add(self, finding: Any) -> None:
        is_text = isinstance(finding, str)
        try:
            meaning = (
                self.meanings[finding]
                if is_text and finding in self.meanings
                else self.reader.read(finding)
            )
        except CaseError:
            self.unmatched += 1
            text = str(finding)[:80]
            if text in self.strangers or len(self.strangers) < _VALUES_KEPT:
                self.strangers[text] += 1
            return
        self.observed += meaning is not None
        if isinstance(meaning, int):
            self.seen.add(meaning)
        if is_text and not isinstance(meaning, list) and len(self.meanings) < _VALUES_KEPT:
            self.meanings[finding] = meaning


class ValueSurvey:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._values = {node.name: _Values(FindingReader(node)) for node in network.nodes}

    def add(self, evidence: Mapping[str, Any]) -> None:
        for name, finding in evidence.items():
            if name in self._values:
                self._values[name].add(finding)

    def report(self) -> dict[str, dict[str, Any]]:
        """For each node. `read_as` has the values that are no state's name, with None for those taken as missing."""
        report = {}
        for node, values in zip(self._network.nodes, self._values.values(), strict=True):
            respelled = [
                (text, state) for text, state in values.meanings.items() if text not in node.states
            ]
            report[node.name] = {
                "observed": values.observed,
                "unmatched": values.unmatched,
                "unmatched_values": dict(values.strangers.most_common(_VALUES_REPORTED)),
                "read_as": {
                    text: None if at is None else node.states[at]
                    for text, at in respelled[:_VALUES_REPORTED]
                },
                "unseen_states": [
                    state for at, state in enumerate(node.states) if at not in values.seen
                ],
            }
        return report
