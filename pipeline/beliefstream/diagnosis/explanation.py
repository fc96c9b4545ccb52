"""Everything that the diagnostician is told about one case, as data that JSON can hold."""

import math
from typing import TypedDict

import numpy as np

from beliefstream.cases.encoding import Evidence
from beliefstream.common.errors import ImpossibleCaseError
from beliefstream.diagnosis.causes import GateCauses, causes_of_gates
from beliefstream.diagnosis.conflict import Contradiction, conflict, contradiction
from beliefstream.diagnosis.error_bars import Contribution, largest_contributions, spreads
from beliefstream.diagnosis.findings import log_likelihoods, spelled_out, stated
from beliefstream.diagnosis.information import NextTest, by_value, entropy, next_tests
from beliefstream.diagnosis.weights import Weight, weights_of_evidence
from beliefstream.io.logs.frames import as_case
from beliefstream.model.learner import Learner, engine_of
from beliefstream.network.blanks import folded
from beliefstream.network.marks import marked, unmarked


class Explanation(TypedDict):
    """An impossible case has a `contradiction`, and all else but `target` is then null or empty."""

    target: str
    leading_state: str | None
    posterior: dict[str, float]
    sigma: dict[str, float]
    contributions: list[Contribution]
    weights: list[Weight]
    gates: list[GateCauses]
    log_likelihood: float | None
    conflict: float | None
    contradiction: Contradiction | None
    entropy_bits: float | None
    next_tests: list[NextTest]
    next_tests_by_cost: list[NextTest]


def explain(
    learner: Learner,
    evidence: Evidence,
    target: str,
    *,
    contributions: int = 5,
    partial: bool = False,
) -> Explanation:
    """Explain a case with the learner's parameters as they stand. Learns nothing.

    `contributions` is how many parameters to list for the error bar of the leading state. A finding that is
    not valid raises a CaseError, but an impossible case is explained. The next tests take each blank as not
    yet asked, and with `partial` all else does.
    """
    engine = engine_of(learner)
    given = marked(as_case(evidence, folded(engine.structure).states), partial)
    case = spelled_out(learner, given, engine.labels([target]))
    learner = case.learner
    evidence = case.evidence
    try:
        prediction = learner.query(evidence, [target])
    except ImpossibleCaseError:
        return _impossible(learner, evidence, target)
    network = learner.network
    posterior = prediction.posteriors[target]
    leading = max(posterior, key=posterior.__getitem__)
    spread = spreads(learner, network, evidence, target, posterior)
    of_gates = learner.query(
        evidence, [node.name for node in network.nodes if node.gate]
    ).posteriors
    tests = next_tests(learner, unmarked(given), target)
    return {
        "target": target,
        "leading_state": leading,
        "posterior": posterior,
        "sigma": {
            state: math.sqrt(spread[state].variance) if state in spread else 0.0
            for state in posterior
        },
        "contributions": largest_contributions(network, spread[leading], max(contributions, 0)),
        "weights": weights_of_evidence(case, network, target, leading),
        "gates": causes_of_gates(learner, network, evidence, of_gates),
        "log_likelihood": prediction.log_likelihood,
        "conflict": conflict(learner, case.findings),
        "contradiction": None,
        "entropy_bits": float(entropy(np.array(list(posterior.values())))),
        "next_tests": tests,
        "next_tests_by_cost": by_value(tests),
    }


def _impossible(learner: Learner, evidence: Evidence, target: str) -> Explanation:
    # A finding that allows no state ends the reading of a case, and may hide a mistake in a later one.
    log_likelihoods(learner, ({name: finding} for name, finding in stated(evidence).items()))
    return {
        "target": target,
        "leading_state": None,
        "posterior": {},
        "sigma": {},
        "contributions": [],
        "weights": [],
        "gates": [],
        "log_likelihood": None,
        "conflict": None,
        # The search ends by itself within 2n propagations, which is less than a possible case takes.
        "contradiction": contradiction(learner, evidence, 2 * len(evidence)),
        "entropy_bits": None,
        "next_tests": [],
        "next_tests_by_cost": [],
    }
