"""Matches scikit-learn's labels to the states of a given network's target.

A label usually names its state. But `VotingClassifier`, `StackingClassifier` and
`cross_val_predict` sort the labels and pass on only their positions, so a classifier inside them
sees 0, 1, 2 and so on.
"""

import warnings
from collections.abc import Sequence
from typing import Any

from beliefstream.common.errors import BeliefstreamWarning, CaseError, listing, quoted
from beliefstream.integrations.classifying import state_of
from beliefstream.network.model import Node
from beliefstream.network.spelling import number_with


def states_of_labels(
    target: Node, labels: Sequence[Any], stated: Sequence[Any] | None
) -> dict[Any, str]:
    """Return the state that each label stands for.

    `stated` lists the states that the labels 0, 1, 2… stand for, if the user has given them.
    """
    if any(type(label) is not int for label in labels):
        return named_states(target, labels)
    if stated is not None:
        return _by_position(labels, list(named_states(target, stated).values()))
    try:
        return named_states(target, labels)
    except CaseError as error:
        if not _are_positions_among_all_states(target, labels):
            raise CaseError(
                f"{error}. If the labels were numbered, as by VotingClassifier, "
                "list what they stand for in `states`",
                error.code,
            ) from None
    states = sorted(target.states)
    warnings.warn(
        f"taking the labels 0 to {len(states) - 1} for {listing(states)}, "
        f"as scikit-learn numbers the states of {quoted(target.name)}. "
        "List them in `states` to confirm this order, or to give another",
        BeliefstreamWarning,
        stacklevel=2,
    )
    return _by_position(labels, states)


def named_states(target: Node, labels: Sequence[Any]) -> dict[Any, str]:
    """Return the state that each label names. Two labels for one state are an error."""
    states = {label: state_of(target, label) for label in labels}
    if len(set(states.values())) < len(labels):
        raise CaseError(
            f"two of the labels {quoted(list(labels))} are one state. Spell each one way"
        )
    return states


def _are_positions_among_all_states(target: Node, labels: Sequence[int]) -> bool:
    """Whether the labels can safely be read as positions among the target's sorted states.

    They must reach the last state, or it is unknown which states were left out.
    """
    if min(labels) < 0 or max(labels) != len(target.states) - 1:
        return False
    # States like 2 and 10 may have been sorted as numbers or as text, and then the two orders must
    # agree.
    numbers = [number_with(".", state) for state in sorted(target.states)]
    known = [number for number in numbers if number is not None]
    return len(known) < len(numbers) or known == sorted(known)


def _by_position(labels: Sequence[int], states: Sequence[str]) -> dict[Any, str]:
    for label in labels:
        if label not in range(len(states)):
            raise CaseError(
                f"y has the label {label}, and `states` lists {len(states)}. "
                "List one for each from 0 on"
            )
    return {label: states[label] for label in labels}
