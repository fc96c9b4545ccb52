"""What the routes ask a running model about one case, which is a batch of one.

Nothing is learned. Call these on the model's own thread.
"""

import math
from collections.abc import Sequence
from typing import Any

from beliefstream.cases.batch import CaseBatch
from beliefstream.common.errors import CaseError
from beliefstream.diagnosis.error_bars import spreads
from beliefstream.diagnosis.explanation import (
    ReportedExplanation,
    explanation_of,
    reported_explanation,
)
from beliefstream.diagnosis.findings import spelled_out
from beliefstream.model.diagnosing import Posteriors
from beliefstream.model.learner import reported
from beliefstream.stream.processor import Processor

# Each state's error bar takes a pass through the network, while the model's cases wait.
_STATES_WITH_ERROR_BARS = 60


def query(processor: Processor, case: CaseBatch, targets: Sequence[str] | None) -> dict[str, Any]:
    """The answer of the route `query`."""
    prediction, calibrated = reported(processor.learner, case, targets, processor.scorer)
    return prediction._asdict() | ({"calibrated": calibrated} if calibrated else {})


def explanation(processor: Processor, case: CaseBatch, target: str) -> ReportedExplanation:
    """The answer of the route `explain`."""
    return reported_explanation(processor.learner, case, target, processor.scorer)


def diagnosis(processor: Processor, case: CaseBatch, focus: str | None) -> dict[str, Any]:
    """For the page: every target, ranked, and the explanation of `focus` or else of the first.

    The case's blanks are not yet asked.
    """
    learner = processor.learner
    findings = case.findings[0]
    case = CaseBatch.of([findings], partial=True)
    names = list(dict.fromkeys(processor.spec.targets))
    if focus and focus not in names:
        names.append(focus)
    names = names or [processor.spec.prior.nodes[0].name]
    try:
        (_, posteriors), calibrated = reported(learner, case, names, processor.scorer)
    except CaseError:  # the explanation raises it too, unless the case is only impossible
        return {"targets": [], "explanation": explanation_of(learner, case, names[0])}
    before = learner.query({}, names, partial=True).posteriors

    def rank(name: str) -> tuple[bool, float]:
        """The target least likely to be in its usual state comes first, and a given one last."""
        usual = max(before[name], key=before[name].__getitem__)
        return findings.get(name) is not None, posteriors[name][usual]

    names.sort(key=rank)
    focus = focus or names[0]
    found = explanation_of(learner, case, focus)
    others = {name: posteriors[name] for name in names if name != focus}
    sigmas = _sigmas(processor, case, others) | {focus: found["sigma"]}

    def ranked_states(name: str) -> list[dict[str, Any]]:
        return [
            {
                "name": state,
                "p": p,
                "sigma": sigmas.get(name, {}).get(state),
                "calibrated": calibrated.get(name, {}).get(state),
            }
            for state, p in sorted(posteriors[name].items(), key=lambda pair: -pair[1])
        ]

    targets = [{"name": name, "states": ranked_states(name)} for name in names]
    return {"targets": targets, "explanation": found}


def _sigmas(processor: Processor, case: CaseBatch, posteriors: Posteriors) -> Posteriors:
    """The error bars of the first targets, as many as there is time for."""
    spelled = spelled_out(processor.learner, case)
    network = spelled.learner.network
    room = _STATES_WITH_ERROR_BARS
    found = {}
    for name, posterior in posteriors.items():
        if len(posterior) <= room:
            room -= len(posterior)
            spread = spreads(spelled.learner, network, spelled.evidence, name, posterior)
            found[name] = {
                state: math.sqrt(spread[state].variance) if state in spread else 0.0
                for state in posterior
            }
    return found
