"""Turns the informative blanks of finished cases into findings."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from beliefstream.cases.encoded import UNOBSERVED, EncodedCases
from beliefstream.network.model import Network

# The states of a recorder, the node that says whether another node has a value.
_BLANK = 0
_RECORDED = 1


class _Fill(NamedTuple):
    """How one node's blank becomes a finding."""

    source: int  # the column of the node that may be blank
    column: int  # the column to fill: the same one, or that of the node's recorder
    if_blank: int  # the state that a blank stands for


class BlankFiller:
    """Fills in blanks for an unfolded network. It contains the nodes whose blanks are informative.

    Such a blank either stands for one of the node's own states, or is a finding of its recorder.
    """

    def __init__(self, network: Network) -> None:
        self._fills: dict[str, _Fill] = {}
        for position, node in enumerate(network.nodes):
            recorded = node.traits.records
            if recorded:
                self._fills[recorded] = _Fill(network.index[recorded], position, _BLANK)
            elif node.traits.blank and node.traits.blank.state is not None:
                state = node.states.index(node.traits.blank.state)
                self._fills[node.name] = _Fill(position, position, state)
        self._table = np.array(list(self._fills.values()), dtype=np.int32).reshape(-1, 3)

    def __contains__(self, name: str) -> bool:
        return name in self._fills

    def __bool__(self) -> bool:
        return bool(self._fills)

    def filled(self, cases: EncodedCases, but: Collection[str] = ()) -> EncodedCases:
        """The cases with their blanks filled in, except those of the nodes in `but`."""
        if not self._fills:
            return cases
        table = self._table
        if but:
            table = table[[name not in but for name in self._fills]]
        sources, columns, if_blank = table.T
        stated = cases.findings[:, sources]
        if_stated = np.where(sources == columns, stated, _RECORDED)
        values = np.where(stated == UNOBSERVED, if_blank, if_stated)
        findings = cases.findings.copy()
        findings[:, columns] = np.where(cases.finished[:, None], values, findings[:, columns])
        return cases._replace(findings=findings)
