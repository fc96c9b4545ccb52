"""What to test next: the mutual information of each unobserved node with the target."""

import sys
from typing import TypedDict

import numpy as np

from beliefstream.cases.findings_column import Evidence
from beliefstream.model.learner import Learner
from beliefstream.network.model import Floats

# Less information than this is what rounding leaves of none.
_ROUNDING = 1e-14


class NextTest(TypedDict):
    """A node that could be observed, with its mutual information with the target in `bits`."""

    node: str
    bits: float
    cost: float | None
    bits_per_cost: float | None


def next_tests(learner: Learner, evidence: Evidence, target: str) -> list[NextTest]:
    """Rank the observable nodes that have no finding, the most informative of the target first.

    I(T; X | e) = H(X | e) − Σ P(t | e) H(X | e, t), and one propagation gives P(X | e, t) for every
    X at once. So it takes one propagation for the case, and one for each state of the target.
    """
    posterior = learner.query(evidence, [target]).posteriors[target]
    possible = {state: p for state, p in posterior.items() if p > 0}
    candidates = [
        node
        for node in learner.network.nodes
        if node.traits.observable and node.name != target and evidence.get(node.name) is None
    ]
    names = [node.name for node in candidates]
    given_state = [
        learner.query({**evidence, target: state}, names).posteriors for state in possible
    ]
    shares = np.array(list(possible.values()))
    tests: list[NextTest] = []
    for node in candidates:
        rows = np.array([list(posteriors[node.name].values()) for posteriors in given_state])
        bits = float(entropy(shares @ rows) - shares @ entropy(rows))
        bits = bits if bits > _ROUNDING else 0.0
        cost = node.traits.cost
        per_cost = None if cost is None else min(bits / cost, sys.float_info.max)
        tests.append({"node": node.name, "bits": bits, "cost": cost, "bits_per_cost": per_cost})
    return sorted(tests, key=lambda test: -round(test["bits"], 12))


def by_bits_per_cost(tests: list[NextTest]) -> list[NextTest]:
    """Return the tests that state a cost, with the most bits per cost first."""
    return sorted(
        (test.copy() for test in tests if test["cost"] is not None),
        key=lambda test: -(test["bits_per_cost"] or 0.0),
    )


def entropy(distributions: Floats) -> Floats:
    """Return the entropy in bits, along the last axis."""
    logs = np.log2(np.where(distributions > 0, distributions, 1.0))
    return np.asarray(np.abs((distributions * logs).sum(axis=-1)))
