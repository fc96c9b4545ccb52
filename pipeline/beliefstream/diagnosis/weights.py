"""Each finding's weight of evidence for a state of the target."""

import math
from collections.abc import Iterator
from typing import Literal, TypedDict

import numpy as np

from beliefstream.cases.findings_column import Evidence
from beliefstream.diagnosis.findings import SpelledOut, likelihoods, log_likelihoods, plain_finding
from beliefstream.network.model import Network

# JSON has no infinity. A weight is "infinite" if the finding rules out every other state, and "undefined"
# if they were ruled out without it. Its number is then null.
Kind = Literal["finite", "infinite", "undefined"]


class Weight(TypedDict):
    """ln P(eᵢ | h, rest) / P(eᵢ | not h, rest) in `nats`, and the same without the other findings in `nats_alone`."""

    node: str
    finding: str | dict[str, float] | None  # None for a blank that is informative
    nats: float | None
    kind: Kind
    nats_alone: float | None
    kind_alone: Kind


def weights_of_evidence(
    case: SpelledOut, network: Network, target: str, state: str
) -> list[Weight]:
    """The weights for a state that the case allows, the strongest first. A finding and its recorder count as one."""
    learner = case.learner
    evidence = case.evidence
    vectors = likelihoods(network, case.findings)
    groups = {
        name: [name] * (name in vectors) + list(case.recorders.get(name, ()))
        for name in vectors | case.recorders
    }
    states = network[target].states
    is_state = np.array([it == state for it in states])

    def variations() -> Iterator[Evidence]:
        yield from (evidence, {})
        for names in groups.values():
            yield evidence | dict.fromkeys(names)
            yield {name: evidence[name] for name in names}

    def with_and_without_state(case: Evidence) -> Iterator[Evidence]:
        own = vectors[target] if case.get(target) is not None else 1.0
        for allowed in (is_state, ~is_state):
            yield {**case, target: dict(zip(states, (allowed * own).tolist(), strict=True))}

    # Odds come from two likelihoods, since a posterior would round to 1 long before the odds are infinite.
    values = log_likelihoods(
        learner, (it for case in variations() for it in with_and_without_state(case))
    )
    posterior, prior, *odds = (
        one - other for one, other in zip(values[::2], values[1::2], strict=True)
    )
    weights = []
    for name, without, alone in zip(groups, odds[::2], odds[1::2], strict=True):
        (nats, kind) = _rise(without, posterior)
        (nats_alone, kind_alone) = _rise(prior, alone)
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
    return sorted(
        weights, key=lambda it: (it["kind"] != "infinite", -round(abs(it["nats"] or 0.0), 10))
    )


def _rise(before: float, after: float) -> tuple[float | None, Kind]:
    if before == math.inf:
        return None, "undefined"
    return (None, "infinite") if after == math.inf else (after - before, "finite")
