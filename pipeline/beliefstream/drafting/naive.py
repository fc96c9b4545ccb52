"""The content of a naive Bayes network's file, under each treatment of blanks."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.encoding import UNOBSERVED, Encoder
from beliefstream.cases.events import CaseEvent
from beliefstream.drafting.answers import is_tick
from beliefstream.drafting.choices import Treatment
from beliefstream.drafting.variables import Variable
from beliefstream.io.networks.document import parse_json
from beliefstream.io.networks.native import (
    OneLine,
    blank_entry,
    dump_json,
    from_document,
    interval_entries,
    versioned,
)
from beliefstream.network.model import Blank, Network

# The uniform start says nothing, so it should weigh little.
STARTING_ESS = 1
# Where a blank is all but surely normal: the chance that another state is recorded, and the cases behind it.
_NEARLY_ALWAYS = 0.99
_NEARLY_ALWAYS_ESS = 100
_BLANK_IS_NORMAL = (Treatment.STATE, Treatment.STATE_GIVEN_TARGET)


@dataclass(frozen=True)
class NaiveBayesSpec:
    """`variables` start with the target. Without `keeps_ticks`, no column of one value is a node under `unknown`."""

    name: str
    variables: Mapping[str, Variable]
    keeps_ticks: bool = False
    treatment: Treatment = Treatment.UNKNOWN
    #: For each column with blanks: the finished cases in which it is blank, normal, and anything else.
    tallies: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)
    #: Parents and children, beside the target's.
    arcs: Sequence[tuple[str, str]] = ()

    @property
    def target(self) -> str:
        return next(iter(self.variables))

    def tallied(self, cases: Sequence[CaseEvent]) -> "NaiveBayesSpec":
        """With the tallies of these cases."""
        roots = [self._entry(name, None, [], None) for name in self.variables]
        encoded, _ = Encoder(network_of({"nodes": roots})).encode(only_nodes(cases, self.variables))
        weights = encoded.weights * encoded.finished
        tallies = {}
        for (name, variable), findings in list(
            zip(self.variables.items(), encoded.findings.T, strict=True)
        )[1:]:
            is_normal = (
                findings == variable.states.index(variable.normal)
                if variable.normal
                else np.zeros(len(cases))
            )
            blank = float(weights @ (findings == UNOBSERVED))
            normal = float(weights @ is_normal)
            if blank:
                tallies[name] = blank, normal, max(float(weights.sum()) - blank - normal, 0.0)
        return replace(self, tallies=tallies)

    def blanks(self) -> dict[str, Blank | None]:
        """For each column that is a node, what its blank means."""
        found: dict[str, Blank | None] = {}
        for name, variable in self.variables.items():
            treatment = self.treatment if name in self.tallies else Treatment.UNKNOWN
            ticked = variable.only is not None and is_tick(variable.only)
            if (
                variable.only
                and treatment == Treatment.UNKNOWN
                and not (ticked and self.keeps_ticks)
            ):
                continue
            if variable.only not in (None, variable.normal) or (
                treatment == Treatment.STATE and variable.normal
            ):
                found[name] = Blank(variable.normal)
            elif treatment in (Treatment.UNKNOWN, Treatment.STATE):
                found[name] = None
            else:
                found[name] = Blank(
                    informative=True, given=(self.target,) * (treatment != Treatment.INFORMATIVE)
                )
        return found

    def document(self) -> dict[str, Any]:
        blanks = self.blanks()
        leans = self.treatment in _BLANK_IS_NORMAL
        sparse = {
            name
            for name, it in blanks.items()
            if it and (it.state or (leans and self.variables[name].normal))
        }
        blank, normal, other = (
            sum(self.tallies.get(name, (0, 0, 0))[at] for name in sparse) for at in range(3)
        )
        entries = []
        for name, meaning in blanks.items():
            parents = [self.target] * (name != self.target) + [
                parent for parent, child in self.arcs if child == name
            ]
            entries.append(
                self._entry(
                    name,
                    meaning,
                    parents,
                    _start(other, blank + normal) if name in sparse else None,
                )
            )
            if name in sparse and meaning and meaning.informative:
                entries[-1]["recorded"] = list(self._recorded(name, _start(normal, blank)))
        return versioned(
            {"name": self.name, "ess": STARTING_ESS, "targets": [self.target], "nodes": entries}
        )

    def _entry(
        self,
        name: str,
        blank: Blank | None,
        parents: list[str],
        abnormal: tuple[float, float] | None,
    ) -> dict[str, Any]:
        """`abnormal` is the chance of the states that are not normal, and its experience. By default all are alike."""
        variable = self.variables[name]
        entry: dict[str, Any] = {"name": name, "states": variable.states}
        if variable.intervals:
            entry["intervals"] = interval_entries(variable.states, variable.intervals)
        if parents:
            entry["parents"] = parents
        if blank:
            entry["blank"] = blank_entry(blank)
        stated = variable.states[1:]
        share = 1 / len(variable.states)
        if abnormal:
            stated = [state for state in variable.states if state != variable.normal]
            share = abnormal[0] / len(stated)
            entry["ess"] = abnormal[1]
        # Each row has maps of its own, or YAML would write aliases.
        entry["rows"] = [
            OneLine(
                {"given": given} if given else {}, p=dict.fromkeys(stated, float(f"{share:.6g}"))
            )
            for given in self._conditions(parents)
        ]
        return entry

    def _recorded(self, name: str, if_normal: tuple[float, float]) -> Iterator[OneLine]:
        for given in self._conditions([name, self.target]):
            is_normal = given[name] == self.variables[name].normal
            chance, ess = if_normal if is_normal else (_NEARLY_ALWAYS, _NEARLY_ALWAYS_ESS)
            yield OneLine(given=given, p={"recorded": chance}, ess=ess)

    def _conditions(self, parents: list[str]) -> Iterator[dict[str, str]]:
        for states in itertools.product(*(self.variables[parent].states for parent in parents)):
            yield dict(zip(parents, states, strict=True))


def network_of(document: dict[str, Any]) -> Network:
    return from_document(parse_json(dump_json(document)), "cases", None)


def only_nodes(cases: Iterable[CaseEvent], nodes: Collection[str]) -> CaseBatch:
    """The cases without the columns that were left out."""
    reduced = []
    for case in cases:
        findings = {name: finding for name, finding in case.evidence.items() if name in nodes}
        reduced.append(CaseEvent(findings, partial=case.partial, weight=case.weight))
    return CaseBatch.of_events(reduced)


def _start(hits: float, misses: float) -> tuple[float, float]:
    """A rate over all columns, and the experience at which its rarer outcome is half a case, as in a uniform start.

    From one half, each of many rare findings would count against the target's rare states by being absent.
    """
    rate = min(max(float(f"{(hits + 1) / (hits + misses + 2):.2g}"), 1e-4), 0.99)
    return rate, float(f"{STARTING_ESS / 2 / min(rate, 1 - rate):.2g}")
