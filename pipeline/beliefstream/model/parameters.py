"""Lists a network's parameters by name, and compares them with the prior's."""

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
    """One probability, P(node = state | given), as a mean and a standard deviation.

    `reference` is true of the one state in each row that takes what the others leave.
    """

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
    """Yield the items of `parameters`, each after its position among the flat parameters."""
    network = unfolded(network)
    sigmas = sigma_of_every_state(network).tolist()
    start = 0
    for node in network.nodes:
        for row, given in enumerate(network.conditions(node)):
            if node.has_effect(row):
                for state, mean in enumerate(node.mean[row].tolist()):
                    entry = start + state
                    parameter = Parameter(
                        node=node.name,
                        given=given,
                        state=node.states[state],
                        mean=mean,
                        sigma=sigmas[entry],
                        reference=bool(state == node.reference[row]),
                    )
                    yield entry, parameter
            start += len(node.states)


def largest_moves(before: Network, after: Network, count: int) -> list[tuple[Parameter, Parameter]]:
    """The free parameters whose means moved most, each as it was and as it is."""
    pairs = zip(parameters(before), parameters(after), strict=True)
    moved = ((old, new) for old, new in pairs if not old.reference and old.mean != new.mean)
    return heapq.nlargest(count, moved, key=lambda pair: abs(pair[1].mean - pair[0].mean))


class Contradiction(NamedTuple):
    """A row in which the cases contradict the prior, shown by the state that differs most."""

    node: str
    given: dict[str, str]
    state: str
    prior_mean: float
    prior_sigma: float
    mean: float
    sigma: float
    z: float


def prior_z(prior_mean: Floats, prior_sigma: Floats, mean: Floats, sigma: Floats) -> Floats:
    """Return how far each mean is from the prior's, in units of both σs combined. 0 if fixed."""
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
            state = int(z[row].argmax())
            if z[row, state] >= CONTRADICTION:
                contradiction = Contradiction(
                    node=old.name,
                    given=given,
                    state=old.states[state],
                    prior_mean=float(old.mean[row, state]),
                    prior_sigma=float(old.sigma[row, state]),
                    mean=float(new.mean[row, state]),
                    sigma=float(new.sigma[row, state]),
                    z=float(z[row, state]),
                )
                found.append(contradiction)
    return sorted(found, key=lambda contradiction: -contradiction.z)
