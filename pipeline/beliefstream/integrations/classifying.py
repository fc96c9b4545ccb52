"""What the classifiers for scikit-learn and River share: features and labels as cases."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from os import PathLike
from typing import Any

from beliefstream.cases.batch import CaseBatch
from beliefstream.cases.events import CaseEvent
from beliefstream.common.errors import (
    BeliefstreamError,
    BeliefstreamWarning,
    CaseError,
    listing,
    quoted,
    suggestion,
)
from beliefstream.drafting.choices import Treatment
from beliefstream.drafting.naive import network_of
from beliefstream.drafting.starter import drafted
from beliefstream.model.evaluating import chosen_targets
from beliefstream.model.learner import Learner, engine_of
from beliefstream.model.loading import as_network
from beliefstream.network.findings import FindingReader
from beliefstream.network.model import Network, Node

Case = dict[str, Any]
GivenNetwork = Network | str | PathLike[str]


def given_network(network: GivenNetwork, target: str | None) -> tuple[Network, str]:
    network = as_network(network)
    (target,) = chosen_targets(network, None if target is None else [target], single=True)
    return network, target


def drafted_network(
    cases: Iterable[Case],
    target: str,
    labels: Sequence[str],
    bins: int,
    blank: str | None,
    arcs: int = 0,
) -> Network:
    """The network that `init` makes of labelled cases, with exactly these labels."""
    if blank is not None and blank not in tuple(Treatment):
        raise BeliefstreamError(
            f"unknown blank {quoted(blank)}. {suggestion(blank, [it.value for it in Treatment])}"
        )
    if bins not in range(2, 101) or arcs < 0:
        raise BeliefstreamError(
            f"bins and arcs are {quoted((bins, arcs))}. Give 2 to 100 bins, and 0 arcs or more"
        )
    treatment = None if blank is None else Treatment(blank)
    events = map(CaseEvent, cases)
    draft = drafted(events, {target: labels}, "classifier", target, int(bins), treatment, arcs)
    return network_of(draft.document)


def state_of(node: Node, label: Any) -> str:
    state = FindingReader(node).read(label)
    if not isinstance(state, int):
        raise CaseError(
            f"the label {quoted(label)} is no state of {quoted(node.name)}. Use {listing(node.states)}"
        )
    return node.states[state]


def without_new_values(learner: Learner, cases: list[Case]) -> list[Case]:
    """A drafted network knows only the values that it was drafted from, so any other is taken as missing."""
    engine = engine_of(learner)
    affected = dict[str, None]()
    errors = engine.encode(CaseBatch.of(cases)).errors
    readers = {
        name: FindingReader(engine.structure[name])
        for name in {it for at in errors for it in cases[at]}
    }
    for index in errors:
        known = {}
        for name, value in cases[index].items():
            with suppress(CaseError):
                readers[name].read(value)
                known[name] = value
        affected |= dict.fromkeys(name for name in cases[index] if name not in known)
        cases[index] = known
    if affected:
        message = f"taking values of {listing(affected)} as missing, as the network was drafted without them"
        warnings.warn(message, BeliefstreamWarning, stacklevel=3)
    return cases
