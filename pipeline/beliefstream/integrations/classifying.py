"""What the classifiers for scikit-learn and River share: turning features and labels into cases."""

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
    """Open a classifier's network, and return it with the one node to diagnose."""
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
    """Draft a network as `init` does, with exactly these `labels` as the target's states."""
    if blank is not None and blank not in tuple(Treatment):
        known = [treatment.value for treatment in Treatment]
        raise BeliefstreamError(f"unknown blank {quoted(blank)}. {suggestion(blank, known)}")
    if bins not in range(2, 101) or arcs < 0:
        raise BeliefstreamError(
            f"bins and arcs are {quoted((bins, arcs))}. Give 2 to 100 bins, and 0 arcs or more"
        )
    treatment = None if blank is None else Treatment(blank)
    events = map(CaseEvent, cases)
    draft = drafted(
        events,
        declared={target: labels},
        name="classifier",
        target=target,
        bins=int(bins),
        blank=treatment,
        arcs=arcs,
    )
    return network_of(draft.document)


def state_of(node: Node, label: Any) -> str:
    """Return the state of `node` that a label names, or raise a `CaseError`."""
    state = FindingReader(node).read(label)
    if not isinstance(state, int):
        raise CaseError(
            f"the label {quoted(label)} is no state of {quoted(node.name)}. "
            f"Use {listing(node.states)}"
        )
    return node.states[state]


def without_new_values(learner: Learner, cases: list[Case]) -> list[Case]:
    """Drop the findings that a drafted network has no state for, with a warning.

    Such a network knows only the values that it was drafted from. `cases` is changed in place.
    """
    engine = engine_of(learner)
    affected = dict[str, None]()
    errors = engine.encode(CaseBatch.of(cases)).errors
    names = {name for index in errors for name in cases[index]}
    readers = {name: FindingReader(engine.structure[name]) for name in names}
    for index in errors:
        known = {}
        for name, value in cases[index].items():
            with suppress(CaseError):
                readers[name].read(value)
                known[name] = value
        affected |= dict.fromkeys(name for name in cases[index] if name not in known)
        cases[index] = known
    if affected:
        message = (
            f"taking values of {listing(affected)} as missing, "
            "as the network was drafted without them"
        )
        warnings.warn(message, BeliefstreamWarning, stacklevel=3)
    return cases
