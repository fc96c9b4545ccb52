"""Priors that are a Dirichlet on each row, and the true networks that go with them.

An honest prior is 0.9 of the published row plus 0.1 of a uniform one, and the truth is drawn from it. A wrong prior
is 0.6 of the published row plus 0.4 of a random one, and the truth is the published network.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from beliefstream.network.model import Floats, Network, Node


class Prior(NamedTuple):
    """`counts` holds the Dirichlet's pseudo-counts, laid out like `Network.flat_parameters`."""

    network: Network
    counts: Floats


#: From a published network and an experience count to a prior and a truth.
Maker = Callable[[Network, float, np.random.Generator], tuple[Prior, Network]]


def row_totals(network: Network) -> Callable[[Floats], Floats]:
    """A function that puts its row's sum in place of each flat parameter."""
    sizes = np.concatenate([np.full(len(node.mean), len(node.states)) for node in network.nodes])
    starts = np.cumsum(sizes) - sizes
    return lambda flat: np.repeat(np.add.reduceat(flat, starts), sizes)


def from_counts(structure: Network, counts: Floats) -> Network:
    """The structure with the means and σs of these Dirichlets. Reference states stay as they are."""
    experience = row_totals(structure)(counts)
    mean = counts / experience
    network = structure.with_parameters(mean, np.sqrt(mean * (1 - mean) / (experience + 1)))
    for node in network.nodes:
        node.sigma[np.arange(len(node.mean)), node.reference] = 0
    return network


def worth(network: Network, experience: float | Floats) -> Prior:
    """The network's means, with `experience` cases behind each row."""
    counts = experience * network.flat_parameters()[0]
    nodes = tuple(replace(node, reference=node.mean.argmax(axis=1)) for node in network.nodes)
    return Prior(from_counts(replace(network, nodes=nodes), counts), counts)


def honest(published: Network, experience: float, random: np.random.Generator) -> tuple[Prior, Network]:
    """A prior near the published rows, and a truth drawn from that prior."""
    prior = worth(_mapped(published, lambda row: 0.9 * row + 0.1 / len(row)), experience)
    return prior, _mapped(prior.network, lambda row: random.dirichlet(experience * row))


def wrong(published: Network, experience: float, random: np.random.Generator) -> tuple[Prior, Network]:
    """A prior that is 40% noise, and the published network as the truth."""
    noisy = _mapped(published, lambda row: 0.6 * row + 0.4 * random.dirichlet(np.ones(len(row))))
    return worth(noisy, experience), published


def _mapped(network: Network, change: Callable[[Floats], Floats]) -> Network:
    def means(node: Node) -> Floats:
        return np.array([change(row) if node.has_effect(index) else row for index, row in enumerate(node.mean)])

    return replace(network, nodes=tuple(replace(node, mean=means(node)) for node in network.nodes))
