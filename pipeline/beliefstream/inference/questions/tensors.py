"""A network and a case as small tables of logarithms, and the elimination of their variables."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from beliefstream.inference.factors import factorize, structure_of
from beliefstream.network.model import Floats, Network, neutral_grade


class Tensor(NamedTuple):
    variables: tuple[int, ...]
    logs: Floats

    def spread(self, variables: Sequence[int]) -> Floats:
        """The logs, shaped to broadcast along `variables`, which include its own."""
        sizes = dict(zip(self.variables, self.logs.shape, strict=True))
        axes = [self.variables.index(it) for it in variables if it in sizes]
        return self.logs.transpose(axes).reshape([sizes.get(it, 1) for it in variables])


class Product:
    """P(x, e) as a product of tables, with each gate as a chain. The network's nodes are the first variables.

    Nodes with nothing asked or found at or below them are left out. A variable whose state is certain is `pinned`.
    """

    def __init__(
        self, network: Network, findings: Mapping[str, Floats], asked: Iterable[str]
    ) -> None:
        self.network = network = _ancestors(network, [*findings, *asked])
        self._findings = {
            network.index[name]: likelihoods for name, likelihoods in findings.items()
        }
        self._chains = chains = factorize(structure_of(network))
        self.pinned = {
            at: int(it.argmax()) for at, it in self._findings.items() if np.count_nonzero(it) == 1
        }
        for variable, factor in enumerate(chains.factors):
            node = network.nodes[factor.node]
            if chains.sizes[variable] == 1:
                self.pinned[variable] = 0
            # A gate seen at its neutral grade has every link there too, and falls apart.
            elif node.gate and self.pinned.get(factor.node) == neutral_grade(
                node.gate, len(node.states)
            ):
                self.pinned[variable] = self.pinned[factor.node]
        self.sizes = [
            1 if variable in self.pinned else size for variable, size in enumerate(chains.sizes)
        ]
        self.scopes = [
            tuple(it for it in scope if it not in self.pinned) for scope in chains.scopes
        ]
        self.sweep = chains.sweep

    def names(self, variables: Iterable[int]) -> list[str]:
        """The nodes that these variables are, or serve."""
        return [
            self.network.nodes[at].name
            for at in sorted({self._chains.factors[it].node for it in variables})
        ]

    def tensors(self) -> list[Tensor]:
        tables = [
            (scope, self._table(variable)) for variable, scope in enumerate(self._chains.scopes)
        ]
        tables += [((variable,), likelihoods) for variable, likelihoods in self._findings.items()]
        tensors = []
        for scope, table in tables:
            table = table.reshape([self._chains.sizes[it] for it in scope])
            with np.errstate(divide="ignore"):
                logs = np.log(table[tuple(self.pinned.get(it, slice(None)) for it in scope)])
            tensors.append(Tensor(tuple(it for it in scope if it not in self.pinned), logs))
        return tensors

    def _table(self, variable: int) -> Floats:
        factor = self._chains.factors[variable]
        node = self.network.nodes[factor.node]
        if factor.first_row is not None:
            rows = math.prod(self._chains.sizes[parent] for parent in factor.parents)
            return node.mean[factor.first_row : factor.first_row + rows]
        grades = np.arange(len(node.states))
        return np.eye(len(grades))[
            (np.maximum if node.gate == "max" else np.minimum).outer(grades, grades)
        ]


def eliminate(
    tensors: Iterable[Tensor],
    order: Sequence[int],
    maximized: Collection[int] = (),
    kept: Collection[int] = (),
) -> tuple[float, dict[int, Tensor]]:
    """Sum each variable out, or maximize it. Return the log of what is left, and the shares of those in `kept`.

    A variable's share is the product of its tensors over what replaced them, with its own axis first.
    So the product of all tensors is what is left, times every variable's share.
    """
    position = {variable: index for index, variable in enumerate(order)}
    buckets: dict[int | None, list[Tensor]] = {}

    def put(tensor: Tensor) -> None:
        buckets.setdefault(
            min(tensor.variables, key=position.__getitem__, default=None), []
        ).append(tensor)

    for tensor in tensors:
        put(tensor)
    shares = {}
    for variable in order:
        bucket = sorted(buckets.pop(variable), key=lambda it: it.logs.size)
        clique = tuple(
            sorted({it for tensor in bucket for it in tensor.variables}, key=position.__getitem__)
        )
        logs = sum((tensor.spread(clique) for tensor in bucket), np.zeros(()))
        message = (np.maximum if variable in maximized else np.logaddexp).reduce(logs, axis=0)
        put(Tensor(clique[1:], message))
        if variable in kept:
            shares[variable] = Tensor(clique, logs - np.where(message > -math.inf, message, 0.0))
    return sum(float(it.logs) for it in buckets.get(None, ())), shares


def _ancestors(network: Network, names: list[str]) -> Network:
    found = set(names)
    while names:
        new = set(network[names.pop()].parents) - found
        found |= new
        names += new
    return replace(network, nodes=tuple(node for node in network.nodes if node.name in found))
