"""A network and a case as small tables of logarithms, and variable elimination on those."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from beliefstream.inference.factors import factorize, structure_of
from beliefstream.network.model import Floats, Network, neutral_grade


class Tensor(NamedTuple):
    """A table of logarithms, with an axis for each of its variables."""

    variables: tuple[int, ...]
    logs: Floats

    def spread(self, variables: Sequence[int]) -> Floats:
        """The logs, shaped to broadcast along `variables`, which include its own."""
        sizes = dict(zip(self.variables, self.logs.shape, strict=True))
        axes = [self.variables.index(variable) for variable in variables if variable in sizes]
        return self.logs.transpose(axes).reshape([sizes.get(variable, 1) for variable in variables])


class Product:
    """P(x, e) as a product of tables, with each gate as a chain (see inference/factors.py).

    The network's nodes are the first variables. Nodes with nothing asked or found at or below them
    are left out. A variable whose state is certain is in `pinned`, and is an axis of no tensor.
    """

    def __init__(
        self, network: Network, findings: Mapping[str, Floats], asked: Iterable[str]
    ) -> None:
        network = _ancestors(network, [*findings, *asked])
        chains = factorize(structure_of(network))
        self.network = network
        self._chains = chains
        self._findings = {
            network.index[name]: likelihoods for name, likelihoods in findings.items()
        }
        self.pinned = {
            variable: int(likelihoods.argmax())
            for variable, likelihoods in self._findings.items()
            if np.count_nonzero(likelihoods) == 1
        }
        for variable, factor in enumerate(chains.factors):
            node = network.nodes[factor.node]
            if chains.sizes[variable] == 1:
                self.pinned[variable] = 0
            elif node.gate:
                # A gate seen at its neutral grade has its whole chain there, and falls apart.
                neutral = neutral_grade(node.gate, len(node.states))
                if self.pinned.get(factor.node) == neutral:
                    self.pinned[variable] = neutral
        self.sizes = [
            1 if variable in self.pinned else size for variable, size in enumerate(chains.sizes)
        ]
        self.scopes = [
            tuple(member for member in scope if member not in self.pinned)
            for scope in chains.scopes
        ]
        self.sweep = chains.sweep

    def names(self, variables: Iterable[int]) -> list[str]:
        """The names of the nodes that these variables are, or are helpers of."""
        positions = {self._chains.factors[variable].node for variable in variables}
        return [self.network.nodes[position].name for position in sorted(positions)]

    def tensors(self) -> list[Tensor]:
        """A tensor for each table and each finding, sliced at the pinned variables' states."""
        tables = [
            (scope, self._table(variable)) for variable, scope in enumerate(self._chains.scopes)
        ]
        tables += [((variable,), likelihoods) for variable, likelihoods in self._findings.items()]
        tensors = []
        for scope, table in tables:
            table = table.reshape([self._chains.sizes[member] for member in scope])
            with np.errstate(divide="ignore"):
                logs = np.log(
                    table[tuple(self.pinned.get(member, slice(None)) for member in scope)]
                )
            tensors.append(
                Tensor(tuple(member for member in scope if member not in self.pinned), logs)
            )
        return tensors

    def _table(self, variable: int) -> Floats:
        factor = self._chains.factors[variable]
        node = self.network.nodes[factor.node]
        if factor.first_row is not None:
            rows = math.prod(self._chains.sizes[parent] for parent in factor.parents)
            return node.mean[factor.first_row : factor.first_row + rows]
        grades = np.arange(len(node.states))
        combine = np.maximum if node.gate == "max" else np.minimum
        return np.eye(len(grades))[combine.outer(grades, grades)]


def eliminate(
    tensors: Iterable[Tensor],
    order: Sequence[int],
    maximized: Collection[int] = (),
    kept: Collection[int] = (),
) -> tuple[float, dict[int, Tensor]]:
    """Eliminate the variables in `order`, by maximizing those in `maximized` and summing the rest.

    Return the logarithm of the number that is left, and the conditional of each variable in `kept`.
    A variable's conditional is the product of its tensors divided by the message that replaced
    them, with its own axis first. So the product of all tensors is the number that is left, times
    every variable's conditional.
    """
    position = {variable: index for index, variable in enumerate(order)}
    buckets: dict[int | None, list[Tensor]] = {}

    def put(tensor: Tensor) -> None:
        first_eliminated = min(tensor.variables, key=position.__getitem__, default=None)
        buckets.setdefault(first_eliminated, []).append(tensor)

    for tensor in tensors:
        put(tensor)
    conditionals = {}
    for variable in order:
        bucket = sorted(buckets.pop(variable), key=lambda tensor: tensor.logs.size)
        members = {member for tensor in bucket for member in tensor.variables}
        clique = tuple(sorted(members, key=position.__getitem__))
        logs = sum((tensor.spread(clique) for tensor in bucket), np.zeros(()))
        message = (np.maximum if variable in maximized else np.logaddexp).reduce(logs, axis=0)
        put(Tensor(clique[1:], message))
        if variable in kept:
            divisor = np.where(message > -math.inf, message, 0.0)
            conditionals[variable] = Tensor(clique, logs - divisor)
    return sum(float(scalar.logs) for scalar in buckets.get(None, ())), conditionals


def _ancestors(network: Network, names: list[str]) -> Network:
    """The part of the network that holds these nodes and their ancestors. It empties `names`."""
    found = set(names)
    while names:
        new = set(network[names.pop()].parents) - found
        found |= new
        names += new
    return replace(network, nodes=tuple(node for node in network.nodes if node.name in found))
