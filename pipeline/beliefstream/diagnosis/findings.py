"""A case's findings, and the probability of variations on it."""

import math
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.findings_column import Evidence
from beliefstream.common.errors import CaseError, ImpossibleCaseError
from beliefstream.model.learner import Learner, engine_of, literal
from beliefstream.network.findings import FindingReader
from beliefstream.network.model import Floats, Network

# Each variation is a copy of the case, so few are held at once.
_VARIATIONS_PER_BATCH = 64


def log_likelihoods(learner: Learner, cases: Iterable[Evidence]) -> list[float]:
    """ln P(e) of each case, which is −∞ for an impossible one. Any other fault of a case is raised."""
    values: list[float] = []
    remaining = iter(cases)
    while batch := list(islice(remaining, _VARIATIONS_PER_BATCH)):
        for outcome in learner.run(batch, learn=False):
            if isinstance(outcome, ImpossibleCaseError):
                values.append(-math.inf)
            elif isinstance(outcome, CaseError):
                raise outcome
            else:
                values.append(outcome.log_likelihood)
    return values


class SpelledOut(NamedTuple):
    """A case in which what the blanks say is written out as findings."""

    #: A view of the learner that reads no blanks, as they would else be read twice.
    learner: Learner
    #: The case's own findings, and the blanks that mean a state.
    findings: dict[str, Any]
    #: For each node whose blank is informative, the finding of its recorder.
    recorders: dict[str, dict[str, str]]

    @property
    def evidence(self) -> dict[str, Any]:
        """The `findings` and the recorders' together."""
        evidence = dict(self.findings)
        for finding in self.recorders.values():
            evidence |= finding
        return evidence


def spelled_out(learner: Learner, case: CaseBatch, unread: Collection[str] = ()) -> SpelledOut:
    """For a batch of one. The blanks of the nodes in `unread` say nothing."""
    if case.error[0]:
        raise case.error[0]
    engine = engine_of(learner)
    spelled = SpelledOut(literal(learner), case.findings[0], {})
    if engine.blanks:
        before, _ = engine.encode(case)
        after = engine.blanks.filled(before, unread).findings[0]
        for position in np.flatnonzero(after != before.findings[0]).tolist():
            node = engine.structure.nodes[position]
            finding = {node.name: node.states[after[position]]}
            if node.traits.records:
                spelled.recorders[node.traits.records] = finding
            else:
                spelled.findings.update(finding)
    return spelled


def stated(evidence: Evidence) -> dict[str, Any]:
    """The findings that are not null."""
    return {name: finding for name, finding in evidence.items() if finding is not None}


def likelihoods(network: Network, evidence: Evidence) -> dict[str, Floats]:
    """Each finding of a case that the learner has accepted, as a vector over states, in the declared order."""
    vectors = {}
    for node in network.nodes:
        meaning = FindingReader(node).read(evidence.get(node.name))
        if meaning is not None:
            vectors[node.name] = (
                np.array(meaning)
                if isinstance(meaning, list)
                else np.eye(len(node.states))[meaning]
            )
    return vectors


def plain_finding(states: Sequence[str], vector: Floats) -> str | dict[str, float]:
    """A finding as JSON can hold it: the one state that it allows, or else its likelihoods."""
    allowed = {
        state: weight for state, weight in zip(states, vector.tolist(), strict=True) if weight
    }
    return next(iter(allowed)) if len(allowed) == 1 else allowed
