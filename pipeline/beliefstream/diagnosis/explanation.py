"""The library's `explain`, which gathers all that can be said of one case as JSON-ready data."""

import math
from typing import NotRequired, TypedDict, cast

import numpy as np

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.findings_column import Evidence
from beliefstream.common.errors import ImpossibleCaseError
from beliefstream.diagnosis.causes import GateCauses, causes_of_gates
from beliefstream.diagnosis.conflict import Contradiction, conflict, contradiction
from beliefstream.diagnosis.error_bars import Contribution, largest_contributions, spreads
from beliefstream.diagnosis.findings import log_likelihoods, spelled_out, stated
from beliefstream.diagnosis.information import NextTest, by_bits_per_cost, entropy, next_tests
from beliefstream.diagnosis.weights import Weight, weights_of_evidence
from beliefstream.evaluation.scorer import Scorer
from beliefstream.io.logs.in_memory import one_case
from beliefstream.model.learner import Learner, engine_of, reported
from beliefstream.network.blanks import folded


class Explanation(TypedDict):
    """What `explain` returns.

    For an impossible case, only `target` and `contradiction` are set, and the rest is None or
    empty.

    Attributes
    ----------
    target, leading_state
        The node that is diagnosed, and its most probable state.
    posterior, sigma
        The probability of each of the target's states, and the standard deviation of that.
    contributions
        The parameters that add most to the variance of the leading state's posterior.
    weights
        Each finding's weight of evidence for the leading state, the strongest first.
    gates
        The probable causes of each gate that is more likely present than absent.
    log_likelihood
        ln P(e), the logarithm of the probability of the findings.
    conflict
        In nats. Above 0, the findings are rarer together than if they were independent.
    contradiction
        The findings that cannot go together, if the case is impossible.
    entropy_bits
        The entropy of the posterior.
    next_tests, next_tests_by_cost
        The nodes that could still be observed, ranked by their information about the target. The
        second list has only those with a cost, ranked by information per cost.
    """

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


class ReportedExplanation(Explanation):
    """An explanation with the target's `calibrated` posterior, once it has had enough labels."""

    calibrated: NotRequired[dict[str, float]]


def explain(
    learner: Learner,
    evidence: Evidence,
    target: str,
    *,
    contributions: int = 5,
    partial: bool = False,
) -> Explanation:
    """Diagnose one case, and say how sure the diagnosis is, why, and what to test next.

    It uses the learner's parameters as they stand, and learns nothing.

    Parameters
    ----------
    learner
        The model.
    evidence
        The case's findings. One that is not valid raises a `CaseError`, but an impossible case is
        explained: `contradiction` names the findings that cannot go together.
    target
        The node to diagnose.
    contributions
        How many of the parameters behind the leading state's error bar to list.
    partial
        The blanks are not yet asked, and say nothing. The next tests always take them so.

    Returns
    -------
    dict
        What `explain --json` prints.

    Examples
    --------
    >>> from beliefstream import Learner, explain
    >>> found = explain(Learner("examples/clinic.yaml"), {"fever": "high"}, "flu")
    >>> found["leading_state"], round(found["posterior"]["present"], 2)
    ('present', 0.85)
    >>> found["next_tests"][0]["node"]
    'test'
    """
    given = one_case(evidence, folded(engine_of(learner).structure).states, partial)
    return explanation_of(learner, given, target, contributions)


def reported_explanation(
    learner: Learner, case: CaseBatch, target: str, scorer: Scorer | None, contributions: int = 5
) -> ReportedExplanation:
    """Explain a batch of one case, adding the `calibrated` posterior if the scorer has one."""
    found = cast(ReportedExplanation, explanation_of(learner, case, target, contributions))
    if scorer and found["posterior"]:
        _, calibrated = reported(learner, case, [target], scorer)
        if calibrated:
            found["calibrated"] = calibrated[target]
    return found


def explanation_of(
    learner: Learner, given: CaseBatch, target: str, contributions: int = 5
) -> Explanation:
    """Do what `explain` does, for a batch of one case."""
    engine = engine_of(learner)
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
    gates = [node.name for node in network.nodes if node.gate]
    of_gates = learner.query(evidence, gates).posteriors
    tests = next_tests(learner, given.findings[0], target)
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
        "next_tests_by_cost": by_bits_per_cost(tests),
    }


def _impossible(learner: Learner, evidence: Evidence, target: str) -> Explanation:
    # A finding that allows no state ends the reading of a case, and may hide a mistake in a later
    # one. So each finding is read alone, which raises for such a mistake.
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
        # The search ends by itself within 2n propagations, which is less than a possible case
        # takes.
        "contradiction": contradiction(learner, evidence, 2 * len(evidence)),
        "entropy_bits": None,
        "next_tests": [],
        "next_tests_by_cost": [],
    }
