"""Turns the blanks of finished cases into findings."""

from collections.abc import Collection

import numpy as np

from beliefstream.cases.encoding import UNOBSERVED, EncodedCases
from beliefstream.network.model import Network


class BlankFiller:
    """For an unfolded network."""

    def __init__(self, network: Network) -> None:
        # For each node whose blank says something: the column to fill, and with what if it is blank.
        self._rules: dict[str, tuple[int, int, int]] = {}
        for position, node in enumerate(network.nodes):
            recorded = node.traits.records
            if recorded:
                self._rules[recorded] = network.index[recorded], position, 0
            elif node.traits.blank and node.traits.blank.state is not None:
                self._rules[node.name] = (
                    position,
                    position,
                    node.states.index(node.traits.blank.state),
                )
        self._table = np.array(list(self._rules.values()), dtype=np.int32).reshape(-1, 3)

    def __contains__(self, name: str) -> bool:
        return name in self._rules

    def __bool__(self) -> bool:
        return bool(self._rules)

    def filled(self, cases: EncodedCases, but: Collection[str] = ()) -> EncodedCases:
        """The blanks of the nodes in `but` go on saying nothing."""
        if not self._rules:
            return cases
        sources, columns, if_blank = (
            self._table[[name not in but for name in self._rules]] if but else self._table
        ).T
        stated = cases.findings[:, sources]
        values = np.where(stated == UNOBSERVED, if_blank, np.where(sources == columns, stated, 1))
        findings = cases.findings.copy()
        findings[:, columns] = np.where(cases.finished[:, None], values, findings[:, columns])
        return cases._replace(findings=findings)
