"""Pearl's propagation over the forest that local conditioning leaves: to each root, and back."""

import math
from collections.abc import Mapping

import numpy as np

from beliefstream.common.errors import ImpossibleCaseError
from beliefstream.inference.pearl import DEFAULT_MAX_ENTRIES
from beliefstream.inference.pearl.cutset import Link, cut_loops
from beliefstream.inference.pearl.families import GateFamily, TableFamily
from beliefstream.inference.pearl.tables import ONE, Potential, all_but_each, product
from beliefstream.network.model import Floats, Network


class Propagation:
    """All messages of one case, which the constructor computes.

    `likelihoods` has a vector over the states of each node that has a finding. An impossible case
    raises ImpossibleCaseError.
    """

    def __init__(
        self,
        network: Network,
        likelihoods: Mapping[str, Floats],
        max_entries: int = DEFAULT_MAX_ENTRIES,
    ) -> None:
        self.network = network
        vectors = [likelihoods.get(node.name, np.ones(len(node.states))) for node in network.nodes]
        self.findings = [
            Potential.of([position], vector) for position, vector in enumerate(vectors)
        ]
        self.observed = {
            position for position, vector in enumerate(vectors) if np.count_nonzero(vector) <= 1
        }
        self.forest = cut_loops(network, self.observed, max_entries)
        self._lambdas: dict[Link, Potential] = {}
        # A phantom parent sends 1 for each state that it may have. On a kept link, the real π
        # replaces this when it is sent.
        self._pis = {
            (parent, child): Potential.of([parent], np.sign(vectors[parent]))
            for child in range(len(vectors))
            for parent in self.parents(child)
        }

        self.log_likelihood = 0.0
        for node in reversed(self.forest.order):
            if node in self.forest.toward_root:
                self._send(node, [self.forest.toward_root[node]])
            else:
                pi = self.family(node, self.from_parents(node)).pi()
                self.log_likelihood += (pi * self.lam(node)).log_total()  # eq. 15
        if self.log_likelihood == -math.inf:
            raise ImpossibleCaseError
        for node in self.forest.order:
            toward_root = self.forest.toward_root.get(node)
            self._send(node, [link for link in self.forest.links[node] if link != toward_root])

    def parents(self, node: int) -> list[int]:
        """The positions of a node's parents."""
        return [self.network.index[name] for name in self.network.nodes[node].parents]

    def from_parents(self, node: int) -> list[Potential]:
        """π_X(u) of eq. 22, for each parent."""
        return [self._pis[parent, node] for parent in self.parents(node)]

    def from_children(self, node: int) -> dict[int, Potential]:
        """λ_Y(x), for each child whose link is kept."""
        return {
            link[1]: self._lambdas.get(link, ONE)
            for link in self.forest.links[node]
            if link[0] == node
        }

    def lam(self, node: int) -> Potential:
        """λ(x) of eq. 21: the node's own finding times what its children send."""
        return self.findings[node] * product(self.from_children(node).values())

    def family(self, node: int, from_parents: list[Potential]) -> TableFamily | GateFamily:
        """The equations of a node, with these π messages from its parents."""
        if self.network.nodes[node].gate:
            return GateFamily(self.network, node, from_parents, self.forest.at_node[node])
        return TableFamily(self.network, node, from_parents)

    def pi(self, node: int, family: TableFamily | GateFamily) -> Potential:
        """π(x), still conditioned on the variables whose loops go on to a child."""
        below = (self.forest.on_link[link] for link in self.forest.links[node] if link[0] == node)
        return family.pi().sum_to({node}.union(*below))

    def _send(self, node: int, links: list[Link]) -> None:
        """Send along these links. A variable is summed out of a message where its loops end."""
        family = self.family(node, self.from_parents(node))
        upward = [link for link in links if link[1] == node]
        if upward:
            lam = self.lam(node)
            places = {parent: index for index, parent in enumerate(self.parents(node))}
            for link in upward:
                terms = family.to_parent(places[link[0]], lam)
                self._lambdas[link] = terms.sum_to(self._scope(link))
        downward = {link for link in links if link[0] == node}
        if downward:
            pi = self.pi(node, family) * self.findings[node]
            received = self.from_children(node)
            for child, others in zip(received, all_but_each(list(received.values())), strict=True):
                if (node, child) in downward:
                    self._pis[node, child] = (pi * others).sum_to(self._scope((node, child)))

    def _scope(self, link: Link) -> set[int]:
        """The variables of a link's messages: its parent, and those that it is conditioned on."""
        return self.forest.on_link[link] | {link[0]}
