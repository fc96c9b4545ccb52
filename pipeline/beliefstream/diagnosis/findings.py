"""Helpers that read one case's findings, and compute the likelihood of variations on it."""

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
    """Return ln P(e) for each case, or −∞ for an impossible one. Any other bad case raises."""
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

    #: A view of the learner that ignores blanks, so that they do not count twice.
    learner: Learner
    #: The case's own findings, and the blanks that mean a state.
    findings: dict[str, Any]
    #: For each node whose blank is informative, the finding of its recorder.
    recorders: dict[str, dict[str, str]]

    @property
    def evidence(self) -> dict[str, Any]:
        """The `findings`, together with those of the recorders."""
        evidence = dict(self.findings)
        for finding in self.recorders.values():
            evidence |= finding
        return evidence


def spelled_out(learner: Learner, case: CaseBatch, unread: Collection[str] = ()) -> SpelledOut:
    """Write out the blanks of a batch of one case, except those of the nodes in `unread`."""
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
    """Return the findings that are not None."""
    return {name: finding for name, finding in evidence.items() if finding is not None}


def likelihoods(network: Network, evidence: Evidence) -> dict[str, Floats]:
    """Return each finding as a vector over its node's states, in the network's order.

    The case must be one that the learner has accepted.
    """
    vectors = {}
    for node in network.nodes:
        meaning = FindingReader(node).read(evidence.get(node.name))
        if isinstance(meaning, list):
            vectors[node.name] = np.array(meaning)
        elif meaning is not None:
            vectors[node.name] = np.eye(len(node.states))[meaning]
    return vectors


def plain_finding(states: Sequence[str], vector: Floats) -> str | dict[str, float]:
    """Return a finding as JSON can hold it: the one state that it allows, or its likelihoods."""
    allowed = {
        state: weight for state, weight in zip(states, vector.tolist(), strict=True) if weight
    }
    return next(iter(allowed)) if len(allowed) == 1 else allowed
