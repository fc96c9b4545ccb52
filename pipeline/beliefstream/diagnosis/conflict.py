"""Checks whether a case's findings fit together. Their order changes no answer."""

import math
from collections import deque
from typing import TypedDict

from beliefstream.cases.findings_column import Evidence
from beliefstream.common.errors import ImpossibleCaseError
from beliefstream.diagnosis.findings import log_likelihoods, stated
from beliefstream.model.learner import Learner

DEFAULT_MAX_PROPAGATIONS = 200


class Contradiction(TypedDict):
    """The findings on `nodes` are impossible together.

    `minimal` is false if the search was cut short by its limit on `propagations`.
    """

    nodes: list[str]
    minimal: bool
    propagations: int


def conflict(learner: Learner, evidence: Evidence) -> float:
    """Return the conflict measure ln(Π P(eᵢ) / P(e)), in nats.

    Above 0, the findings are rarer together than if they were independent. It takes one propagation
    for the case and one for each finding, and raises a `CaseError` as `query` does.
    """
    together = learner.query(evidence, ()).log_likelihood
    apart = log_likelihoods(
        learner, ({name: finding} for name, finding in stated(evidence).items())
    )
    return math.fsum([*apart, -together])


def contradiction(
    learner: Learner, evidence: Evidence, max_propagations: int = DEFAULT_MAX_PROPAGATIONS
) -> Contradiction | None:
    """Find findings that are impossible together, but possible without any one of them.

    Returns None for a possible case. It drops half of the findings at a time, and halves again what
    cannot be dropped. So k findings out of n take at most 1 + 2k⌈log₂ n⌉ propagations. Wherever the
    search stops, the findings that are left are impossible together.
    """
    if log_likelihoods(learner, [evidence]) != [-math.inf]:
        return None
    suspects = stated(evidence)
    blocks = deque(_halves(sorted(suspects, key=str)))
    propagations = 1
    while blocks and len(suspects) > 1 and propagations < max_propagations:
        block = blocks.popleft()
        dropped = set(block)
        rest = {name: finding for name, finding in suspects.items() if name not in dropped}
        propagations += 1
        if isinstance(learner.run([rest], learn=False)[0], ImpossibleCaseError):
            suspects = rest
        else:
            blocks += _halves(block)
    return {
        "nodes": sorted(suspects),
        "minimal": not blocks or len(suspects) == 1,
        "propagations": propagations,
    }


def _halves(names: list[str]) -> list[list[str]]:
    return [names[: len(names) // 2], names[len(names) // 2 :]] if len(names) > 1 else []
