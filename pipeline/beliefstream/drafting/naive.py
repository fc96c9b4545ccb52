"""Builds the content of a naive Bayes network's file, under each treatment of blanks."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.encoded import UNOBSERVED
from beliefstream.cases.encoding import Encoder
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
# Where a blank is almost surely the normal state: the probability that any other state is recorded,
# and the equivalent sample size of that probability.
_NEARLY_ALWAYS = 0.99
_NEARLY_ALWAYS_ESS = 100
_BLANK_IS_NORMAL = (Treatment.STATE, Treatment.STATE_GIVEN_TARGET)


@dataclass(frozen=True)
class NaiveBayesSpec:
    """Everything that decides the file of a drafted network.

    A *tick* is a column that has only one value, such as "yes" or "x", and is otherwise blank.
    """

    name: str
    #: The columns that can be nodes, with the target first.
    variables: Mapping[str, Variable]
    #: Whether ticks are nodes even under the treatment `unknown`.
    keeps_ticks: bool = False
    treatment: Treatment = Treatment.UNKNOWN
    #: For each column with blanks: the weight of the finished cases in which it is blank, normal,
    #: and anything else.
    tallies: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)
    #: Pairs of parent and child, in addition to the arcs from the target.
    arcs: Sequence[tuple[str, str]] = ()

    @property
    def target(self) -> str:
        """The name of the node to diagnose."""
        return next(iter(self.variables))

    def tallied(self, cases: Sequence[CaseEvent]) -> "NaiveBayesSpec":
        """Return a copy whose `tallies` are counted from these cases."""
        roots = [
            self._entry(name, blank=None, parents=[], abnormal=None) for name in self.variables
        ]
        encoded, _ = Encoder(network_of({"nodes": roots})).encode(only_nodes(cases, self.variables))
        weights = encoded.weights * encoded.finished
        tallies = {}
        columns = zip(self.variables.items(), encoded.findings.T, strict=True)
        for (name, variable), findings in columns:
            if name == self.target:
                continue
            is_normal = np.zeros(len(cases))
            if variable.normal:
                is_normal = findings == variable.states.index(variable.normal)
            blank = float(weights @ (findings == UNOBSERVED))
            normal = float(weights @ is_normal)
            if blank:
                tallies[name] = blank, normal, max(float(weights.sum()) - blank - normal, 0.0)
        return replace(self, tallies=tallies)

    def blanks(self) -> dict[str, Blank | None]:
        """Return the columns that become nodes, each with what its blank means, if anything."""
        found: dict[str, Blank | None] = {}
        for name, variable in self.variables.items():
            treatment = self.treatment if name in self.tallies else Treatment.UNKNOWN
            is_kept_tick = self.keeps_ticks and variable.only is not None and is_tick(variable.only)
            if variable.only and treatment == Treatment.UNKNOWN and not is_kept_tick:
                continue
            is_never_normal = variable.only not in (None, variable.normal)
            if is_never_normal or (treatment == Treatment.STATE and variable.normal):
                found[name] = Blank(variable.normal)
            elif treatment in (Treatment.UNKNOWN, Treatment.STATE):
                found[name] = None
            else:
                given = () if treatment == Treatment.INFORMATIVE else (self.target,)
                found[name] = Blank(informative=True, given=given)
        return found

    def document(self) -> dict[str, Any]:
        """Return the content of the network's file."""
        blanks = self.blanks()
        blank_is_normal = self.treatment in _BLANK_IS_NORMAL
        # The nodes whose blank is surely, or almost surely, the normal state. They start from rates
        # that are pooled over all of them.
        sparse = {
            name
            for name, meaning in blanks.items()
            if meaning and (meaning.state or (blank_is_normal and self.variables[name].normal))
        }
        tallies = [self.tallies.get(name, (0, 0, 0)) for name in sparse]
        blank, normal, other = (sum(tally[kind] for tally in tallies) for kind in range(3))

        entries = []
        for name, meaning in blanks.items():
            parents = [] if name == self.target else [self.target]
            parents += [parent for parent, child in self.arcs if child == name]
            abnormal = _starting_rate(other, blank + normal) if name in sparse else None
            entries.append(self._entry(name, meaning, parents, abnormal))
            if name in sparse and meaning and meaning.informative:
                entries[-1]["recorded"] = list(self._recorded(name, _starting_rate(normal, blank)))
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
        """Return one node's entry in the file.

        `abnormal` is the total probability of the states that are not normal, with its equivalent
        sample size. Without it, the rows are uniform.
        """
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
            probability, ess = abnormal
            share = probability / len(stated)
            entry["ess"] = ess
        rounded = float(f"{share:.6g}")
        # Each row has maps of its own, or YAML would write aliases.
        entry["rows"] = [
            OneLine({"given": given} if given else {}, p=dict.fromkeys(stated, rounded))
            for given in self._conditions(parents)
        ]
        return entry

    def _recorded(self, name: str, if_normal: tuple[float, float]) -> Iterator[OneLine]:
        """Yield the rows for whether a node is recorded, given its own state and the target's."""
        for given in self._conditions([name, self.target]):
            is_normal = given[name] == self.variables[name].normal
            chance, ess = if_normal if is_normal else (_NEARLY_ALWAYS, _NEARLY_ALWAYS_ESS)
            yield OneLine(given=given, p={"recorded": chance}, ess=ess)

    def _conditions(self, parents: list[str]) -> Iterator[dict[str, str]]:
        for states in itertools.product(*(self.variables[parent].states for parent in parents)):
            yield dict(zip(parents, states, strict=True))


def network_of(document: dict[str, Any]) -> Network:
    """Build the network that loading a file with this content would give."""
    return from_document(parse_json(dump_json(document)), "cases", None)


def only_nodes(cases: Iterable[CaseEvent], nodes: Collection[str]) -> CaseBatch:
    """Make a batch of the cases, without the findings of columns that are not in `nodes`."""
    reduced = []
    for case in cases:
        findings = {name: finding for name, finding in case.evidence.items() if name in nodes}
        reduced.append(CaseEvent(findings, partial=case.partial, weight=case.weight))
    return CaseBatch.of_events(reduced)


def _starting_rate(hits: float, misses: float) -> tuple[float, float]:
    """Return a starting rate, and the equivalent sample size to give it.

    The rarer outcome then counts as half a case, as in a uniform start. If the rate started at one
    half, each of many rare findings would count against the target's rare states by being absent.
    """
    smoothed = (hits + 1) / (hits + misses + 2)
    rate = min(max(float(f"{smoothed:.2g}"), 1e-4), 0.99)
    ess = STARTING_ESS / 2 / min(rate, 1 - rate)
    return rate, float(f"{ess:.2g}")
