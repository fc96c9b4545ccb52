"""A network's parameters by name, for people and for programs."""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beliefstream.learning.rules.feasibility import sigma_of_every_state
from beliefstream.network.blanks import unfolded
from beliefstream.network.model import Floats, Network

#: A row contradicts the prior when one of its states is this many σ away from it.
CONTRADICTION = 3.0


class Parameter(NamedTuple):
    """P(node = state | given). The `reference` state of a row is the one that takes the remainder."""

    node: str
    given: dict[str, str]
    state: str
    mean: float
    sigma: float
    reference: bool


def parameters(network: Network) -> Iterator[Parameter]:
    """List the mean and σ of every state of every row.

    The rows of a gate that have no effect are left out, and recorders come last.

    Parameters
    ----------
    network
        A network as it was loaded, or that of a `Learner`.

    Examples
    --------
    >>> import beliefstream
    >>> absent, present, *_ = beliefstream.parameters(beliefstream.load("examples/clinic.yaml"))
    >>> present
    Parameter(node='flu', given={}, state='present', mean=0.1, sigma=0.02, reference=False)
    """
    return (parameter for _, parameter in numbered_parameters(network))


def numbered_parameters(network: Network) -> Iterator[tuple[int, Parameter]]:
    """`parameters`, each with its position among the flat parameters."""
    network = unfolded(network)
    sigmas = enumerate(sigma_of_every_state(network).tolist())
    for node in network.nodes:
        for row, given in enumerate(network.conditions(node)):
            listed = node.has_effect(row)
            for state, (mean, (entry, sigma)) in enumerate(
                zip(node.mean[row].tolist(), sigmas, strict=False)
            ):
                if listed:
                    is_reference = bool(state == node.reference[row])
                    yield (
                        entry,
                        Parameter(node.name, given, node.states[state], mean, sigma, is_reference),
                    )


def largest_moves(before: Network, after: Network, count: int) -> list[tuple[Parameter, Parameter]]:
    """The free parameters whose means moved most, each as it was and as it is."""
    pairs = zip(parameters(before), parameters(after), strict=True)
    moved = ((old, new) for old, new in pairs if not old.reference and old.mean != new.mean)
    return heapq.nlargest(count, moved, key=lambda pair: abs(pair[1].mean - pair[0].mean))


class Contradiction(NamedTuple):
    """A row where the cases contradict the prior, by the state in which they differ most."""

    node: str
    given: dict[str, str]
    state: str
    prior_mean: float
    prior_sigma: float
    mean: float
    sigma: float
    z: float


def prior_z(prior_mean: Floats, prior_sigma: Floats, mean: Floats, sigma: Floats) -> Floats:
    """How far each free parameter has moved, in units of both σs together, and 0 for the others."""
    spread = np.hypot(prior_sigma, sigma)
    return np.divide(np.abs(mean - prior_mean), spread, out=np.zeros_like(spread), where=spread > 0)


def contradictions(prior: Network, learned: Network) -> list[Contradiction]:
    """The rows where the cases contradict the prior, the strongest first."""
    found = []
    prior = unfolded(prior)
    learned = unfolded(learned)
    for old, new in zip(prior.nodes, learned.nodes, strict=True):
        z = prior_z(old.mean, old.sigma, new.mean, new.sigma)
        if z.max() < CONTRADICTION:
            continue
        for row, given in enumerate(prior.conditions(old)):
            at = row, int(z[row].argmax())
            if z[at] >= CONTRADICTION:
                figures = (
                    float(values[at]) for values in (old.mean, old.sigma, new.mean, new.sigma, z)
                )
                found.append(Contradiction(old.name, given, old.states[at[1]], *figures))
    return sorted(found, key=lambda it: -it.z)
