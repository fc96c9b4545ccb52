"""Finds how probable it is that each cause of a gate produced its grade."""

from typing import TypedDict

import numpy as np

from beliefstream.cases.findings_column import Evidence
from beliefstream.diagnosis.findings import likelihoods
from beliefstream.model.diagnosing import Posteriors
from beliefstream.model.learner import Learner, engine_of
from beliefstream.network.model import Floats, Network, Node, neutral_grade


class Cause(TypedDict):
    """The probability that one cause by itself produced the grade. The leak's `cause` is None."""

    cause: str | None
    probability: float


class GateCauses(TypedDict):
    """A gate's causes, given that it has `grade`. `probability` is that grade's posterior."""

    node: str
    grade: str
    probability: float
    causes: list[Cause]


def causes_of_gates(
    learner: Learner, network: Network, evidence: Evidence, posteriors: Posteriors
) -> list[GateCauses]:
    """Return the causes of each gate that is more likely present than absent.

    They are given for its most probable grade other than the neutral one. Observed gates share one
    propagation, and each other gate takes one of its own.
    """
    gates: list[GateCauses] = []
    observed = {
        name
        for name, vector in likelihoods(network, evidence).items()
        if np.count_nonzero(vector) == 1
    }
    shared: Floats | None = None
    end = 0
    for node in network.nodes:
        end += node.mean.size
        if node.gate is None:
            continue
        present = dict(posteriors[node.name])
        absent = present.pop(node.states[neutral_grade(node.gate, len(node.states))])
        if absent >= sum(present.values()):
            continue
        grade = max(present, key=present.__getitem__)
        if node.name in observed:
            if shared is None:
                shared = engine_of(learner).gradients([evidence])[0]
            flat = shared
        else:
            flat = engine_of(learner).gradients([{**evidence, node.name: grade}])[0]
        own = flat[end - node.mean.size : end].reshape(node.mean.shape)
        causes = _causes(network, node, node.states.index(grade), own)
        gates.append(
            {"node": node.name, "grade": grade, "probability": present[grade], "causes": causes}
        )
    return gates


def _causes(network: Network, node: Node, grade: int, gradient: Floats) -> list[Cause]:
    """Return a gate's causes, the most probable first.

    A mean times its gradient is the posterior probability that the row's cause is in the row's
    state and produces that grade.
    """
    totals: dict[str | None, float] = dict.fromkeys([*node.parents, None], 0.0)
    for row, given in enumerate(network.conditions(node)):
        if node.mean[row, grade] > 0:
            totals[next(iter(given), None)] += float(node.mean[row, grade] * gradient[row, grade])
    causes = [Cause(cause=cause, probability=min(total, 1.0)) for cause, total in totals.items()]
    return sorted(causes, key=lambda cause: -round(cause["probability"], 12))
