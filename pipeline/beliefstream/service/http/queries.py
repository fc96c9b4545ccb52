"""What the routes ask a running model about one case. Nothing is learned. Call these on the learner's thread."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from beliefstream.cases.encoding import Evidence
from beliefstream.diagnosis.error_bars import spreads
from beliefstream.diagnosis.explanation import explain
from beliefstream.diagnosis.findings import spelled_out
from beliefstream.evaluation.calibration import FEWEST_LABELS
from beliefstream.model.learner import Posteriors
from beliefstream.network.marks import marked
from beliefstream.stream.processor import Processor

# Each state's error bar takes a pass through the network, while the model's cases wait.
_STATES_WITH_ERROR_BARS = 60


def query(
    processor: Processor, evidence: Evidence, targets: Sequence[str] | None
) -> dict[str, Any]:
    prediction = processor.learner.query(evidence, targets)
    adjusted = _calibrated(processor, prediction.posteriors)
    return prediction._asdict() | ({"calibrated": adjusted} if adjusted else {})


def explanation(processor: Processor, evidence: Evidence, target: str) -> dict[str, Any]:
    found = explain(processor.learner, evidence, target)
    adjusted = _calibrated(processor, {target: found["posterior"]}) if found["posterior"] else {}
    return {**found, **({"calibrated": adjusted[target]} if adjusted else {})}


def diagnosis(processor: Processor, findings: Evidence, focus: str | None) -> dict[str, Any]:
    """For the page: every target, ranked, and the explanation of `focus` or of the first. Blanks are not yet asked."""
    spec = processor.spec
    evidence = marked(findings, partial=True)
    names = list(dict.fromkeys([*spec.targets, *([focus] if focus else [])])) or [
        spec.prior.nodes[0].name
    ]
    (outcome,) = processor.learner.run([evidence], learn=False, targets=names)
    if isinstance(
        outcome, Exception
    ):  # `explain` raises it too, unless the case is only impossible
        return {"targets": [], "explanation": explain(processor.learner, evidence, names[0])}
    posteriors = outcome.posteriors
    before = processor.learner.query({}, names, partial=True).posteriors

    def rank(name: str) -> tuple[bool, float]:
        """The target that is least likely to be in its usual state comes first, and one that is given last."""
        usual = max(before[name], key=before[name].__getitem__)
        return findings.get(name) is not None, posteriors[name][usual]

    names.sort(key=rank)
    found = explain(processor.learner, evidence, focus := focus or names[0])
    others = {name: posteriors[name] for name in names if name != focus}
    sigmas = _sigmas(processor, evidence, others) | {focus: found["sigma"]}
    adjusted = _calibrated(processor, posteriors)

    def ranked_states(name: str) -> list[dict[str, Any]]:
        sigma = sigmas.get(name, {})
        other = adjusted.get(name, {})
        return [
            {"name": state, "p": p, "sigma": sigma.get(state), "calibrated": other.get(state)}
            for state, p in sorted(posteriors[name].items(), key=lambda it: -it[1])
        ]

    return {
        "targets": [{"name": name, "states": ranked_states(name)} for name in names],
        "explanation": found,
    }


def _sigmas(processor: Processor, evidence: Evidence, posteriors: Posteriors) -> Posteriors:
    """For the first targets, as many as fit."""
    case = spelled_out(processor.learner, evidence)
    room = _STATES_WITH_ERROR_BARS
    found = {}
    network = case.learner.network
    for name, posterior in posteriors.items():
        if len(posterior) <= room:
            room -= len(posterior)
            spread = spreads(case.learner, network, case.evidence, name, posterior)
            found[name] = dict.fromkeys(posterior, 0.0) | {
                state: math.sqrt(it.variance) for state, it in spread.items()
            }
    return found


def _calibrated(processor: Processor, posteriors: Posteriors) -> Posteriors:
    """For the targets that have had enough labels."""
    found = {}
    for name in (it for it in processor.scorer.scores if it in posteriors):
        stated = np.array([list(posteriors[name].values())])
        (line,), (labels,) = processor.scorer.calibrated(processor.engine, stated, [name])
        if labels >= FEWEST_LABELS:
            found[name] = dict(zip(posteriors[name], line.tolist(), strict=True))
    return found
