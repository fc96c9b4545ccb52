"""Each finding's weight of evidence for a state of the target."""

import math
from collections.abc import Iterator
from typing import Literal, TypedDict

import numpy as np

from beliefstream.cases.findings_column import Evidence
from beliefstream.diagnosis.findings import SpelledOut, likelihoods, log_likelihoods, plain_finding
from beliefstream.network.model import Network

# JSON has no infinity. A weight is "infinite" if the finding rules out every other state, and
# "undefined" if they were ruled out without it. Its number is then null.
Kind = Literal["finite", "infinite", "undefined"]


class Weight(TypedDict):
    """One finding's weight of evidence for a state h.

    `nats` is ln(P(eᵢ | h, rest) / P(eᵢ | not h, rest)), where rest is the other findings.
    `nats_alone` is the same without them.
    """

    node: str
    finding: str | dict[str, float] | None  # None for a blank that is informative
    nats: float | None
    kind: Kind
    nats_alone: float | None
    kind_alone: Kind


def weights_of_evidence(
    case: SpelledOut, network: Network, target: str, state: str
) -> list[Weight]:
    """Return each finding's weight for a state that the case allows, the strongest first.

    A finding and its recorder count as one.
    """
    learner = case.learner
    evidence = case.evidence
    vectors = likelihoods(network, case.findings)
    # For each finding, the nodes that are taken out or left in together.
    groups = {name: [name] for name in vectors}
    for name, recorder in case.recorders.items():
        groups.setdefault(name, []).extend(recorder)
    states = network[target].states
    is_state = np.array([other == state for other in states])

    def variations() -> Iterator[Evidence]:
        """Yield the whole case and the empty one, and then each finding left out and alone."""
        yield evidence
        yield {}
        for names in groups.values():
            yield evidence | dict.fromkeys(names)
            yield {name: evidence[name] for name in names}

    def with_and_without_state(case: Evidence) -> Iterator[Evidence]:
        own = vectors[target] if case.get(target) is not None else 1.0
        for allowed in (is_state, ~is_state):
            yield {**case, target: dict(zip(states, (allowed * own).tolist(), strict=True))}

    # Odds come from two likelihoods, since a posterior would round to 1 long before the odds are
    # infinite.
    hypotheses = (varied for case in variations() for varied in with_and_without_state(case))
    values = log_likelihoods(learner, hypotheses)
    log_odds = (one - other for one, other in zip(values[::2], values[1::2], strict=True))
    posterior, prior, *odds = log_odds
    weights = []
    for name, without, alone in zip(groups, odds[::2], odds[1::2], strict=True):
        nats, kind = _rise(without, posterior)
        nats_alone, kind_alone = _rise(prior, alone)
        finding = plain_finding(network[name].states, vectors[name]) if name in vectors else None
        weights.append(
            Weight(
                node=name,
                finding=finding,
                nats=nats,
                kind=kind,
                nats_alone=nats_alone,
                kind_alone=kind_alone,
            )
        )
    return sorted(weights, key=_strongest_first)


def _strongest_first(weight: Weight) -> tuple[bool, float]:
    return weight["kind"] != "infinite", -round(abs(weight["nats"] or 0.0), 10)


def _rise(before: float, after: float) -> tuple[float | None, Kind]:
    """Return by how much the log-odds rose, and whether that is a finite number."""
    if before == math.inf:
        return None, "undefined"
    return (None, "infinite") if after == math.inf else (after - before, "finite")
