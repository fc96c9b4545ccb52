"""A network's parameters by name, for people and for programs."""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

from beliefstream.learning.feasibility import sigma_of_every_state
from beliefstream.network.model import Network


class Parameter(NamedTuple):
    node: str
    given: dict[str, str]
    state: str
    mean: float
    sigma: float
    reference: bool


def parameters(network: Network) -> Iterator[Parameter]:
    """Every state of every row, less the rows of a gate that have no effect."""
    sigmas = iter(sigma_of_every_state(network).tolist())
    for node in network.nodes:
        for row, given in enumerate(network.conditions(node)):
            listed = node.has_effect(row)
            for state, (mean, sigma) in enumerate(zip(node.mean[row].tolist(), sigmas, strict=False)):
                if listed:
                    is_reference = bool(state == node.reference[row])
                    yield Parameter(node.name, given, node.states[state], mean, sigma, is_reference)


def largest_moves(before: Network, after: Network, count: int) -> list[tuple[Parameter, Parameter]]:
    """The free parameters whose means moved most, each as it was and as it is."""
    pairs = zip(parameters(before), parameters(after), strict=True)
    moved = ((old, new) for old, new in pairs if not old.reference and old.mean != new.mean)
    return heapq.nlargest(count, moved, key=lambda pair: abs(pair[1].mean - pair[0].mean))
