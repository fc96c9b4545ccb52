"""Rewrites a network's structure as small tables, with each gate as a chain of pairwise maxima.

Each cause U gets a variable Z for the grade that it alone produces (eq. 29), and the leak gets one too.
Running maxima then join the Zs, and the last is the gate's node (eq. 36). Nothing is subtracted, so
rare findings lose no digits.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

from beliefstream.inference.ordering import (
    Elimination,
    depth_first,
    eliminate_greedily,
    weighted_fill_in,
)
from beliefstream.network.model import Gate, Network


class Family(NamedTuple):
    size: int
    parents: tuple[int, ...]
    gate: Gate | None


Structure = tuple[Family, ...]


class Factor(NamedTuple):
    """One variable's table: `node`'s own rows from `first_row` on, or the gate's fixed table if None."""

    node: int
    parents: tuple[int, ...]
    first_row: int | None


@dataclass
class Factorization:
    """Factor i is the table of variable i. The nodes come first, then the gates' helper variables.

    `sweep` is an elimination order that follows the chains. It is empty where there are no gates.
    """

    factors: list[Factor]
    sizes: list[int]
    sweep: list[int]
    #: A lower estimate of the products that a case with no findings takes, where there are gates.
    least_cost: int = 0

    @cached_property
    def scopes(self) -> list[tuple[int, ...]]:
        """The variables of each factor, less those with a single state, which connect nothing."""
        return [
            tuple(member for member in (*factor.parents, variable) if self.sizes[member] > 1)
            for variable, factor in enumerate(self.factors)
        ]


def structure_of(network: Network) -> Structure:
    return tuple(
        Family(len(node.states), tuple(network.index[parent] for parent in node.parents), node.gate)
        for node in network.nodes
    )


def count_rows(structure: Structure, family: Family) -> int:
    sizes = [structure[parent].size for parent in family.parents]
    return sum(sizes) + 1 if family.gate else math.prod(sizes)


def factorize(structure: Structure) -> Factorization:
    factors = [Factor(node, family.parents, 0) for node, family in enumerate(structure)]
    gates = [node for node, family in enumerate(structure) if family.gate and family.parents]
    if not gates:
        return Factorization(factors, [family.size for family in structure], [])

    star = _eliminate_with_hubs(structure, gates)
    visit = {
        variable: time
        for time, variable in enumerate(depth_first(star, len(structure) + len(gates)))
    }
    times = [(visit[node], 2) for node in range(len(structure))]

    def add(factor: Factor) -> int:
        factors.append(factor)
        times.append((0, 0))
        return len(factors) - 1

    for number, node in enumerate(gates):
        causes = structure[node].parents
        *first_rows, leak_row = accumulate((structure[cause].size for cause in causes), initial=0)
        hub = visit[len(structure) + number]
        links = sorted(zip(causes, first_rows, strict=True), key=lambda link: visit[link[0]])
        running = add(Factor(node, (), leak_row))
        for cause, first_row in links:
            effect = add(Factor(node, (cause,), first_row))
            times[effect], times[running] = (min(visit[cause], hub), 0), (min(visit[cause], hub), 1)
            running = add(Factor(node, (running, effect), None))
        factors[node] = factors.pop()
        times.pop()
    sizes = [structure[factor.node].size for factor in factors]
    return Factorization(
        factors, sizes, sorted(range(len(factors)), key=times.__getitem__), star.cost
    )


def _eliminate_with_hubs(structure: Structure, gates: list[int]) -> Elimination:
    """An elimination in which each gate is a hub with a spoke per cause. The hubs follow the nodes.

    Chains that take their causes in this order run side by side. In their declared orders, two gates
    with the same causes could cross so often that the cost would be exponential.
    """
    hubs = {node: len(structure) + number for number, node in enumerate(gates)}
    sizes = [family.size for family in structure] + [structure[node].size for node in gates]
    scopes: list[tuple[int, ...]] = []
    for node, family in enumerate(structure):
        members = (*family.parents, node)
        scopes += [(member, hubs[node]) for member in members] if node in hubs else [members]
    return eliminate_greedily(sizes, scopes, weighted_fill_in)
