"""Rewrites a network's structure as small tables, with each gate as a chain of pairwise maxima.

Each cause U gets a helper variable for the grade that it alone produces (eq. 29), and so does the
leak. Further helpers hold the running maximum of these, and the last maximum is the gate's own node
(eq. 36). The cost is linear in the number of causes. Nothing is subtracted, so rare findings lose
no digits.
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
    """The shape of one node: its number of states, its parents' positions, and its kind of gate."""

    size: int
    parents: tuple[int, ...]
    gate: Gate | None


#: A network without its names and parameters. It is hashable, so compiled plans are cached by it.
Structure = tuple[Family, ...]


class Factor(NamedTuple):
    """The table of one variable.

    It holds the rows of `node` from `first_row` on. If that is None, it is a gate's fixed table for
    the maximum, or minimum, of its two parents.
    """

    node: int
    parents: tuple[int, ...]
    first_row: int | None


@dataclass
class Factorization:
    """A network as factors. Factor i is the table of variable i: first the nodes, then the helpers.

    `sweep` is an elimination order that follows the gates' chains. It is empty if there are no
    gates.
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
    """The part of a network that decides its plan."""
    return tuple(
        Family(len(node.states), tuple(network.index[parent] for parent in node.parents), node.gate)
        for node in network.nodes
    )


def count_rows(structure: Structure, family: Family) -> int:
    """The number of a node's rows. A gate has one for each state of each cause, and the leak."""
    sizes = [structure[parent].size for parent in family.parents]
    return sum(sizes) + 1 if family.gate else math.prod(sizes)


def factorize(structure: Structure) -> Factorization:
    """Replace each gate by a chain, and find an elimination order that follows the chains."""
    factors = [Factor(node, family.parents, 0) for node, family in enumerate(structure)]
    gates = [node for node, family in enumerate(structure) if family.gate and family.parents]
    if not gates:
        return Factorization(factors, [family.size for family in structure], sweep=[])

    with_hubs = _eliminate_with_hubs(structure, gates)
    order = depth_first(with_hubs, len(structure) + len(gates))
    visit = {variable: time for time, variable in enumerate(order)}
    # The sweep sorts the variables by these keys. At one time, a cause's effect goes first, then
    # the running maximum before it, and then the node.
    times = [(visit[node], 2) for node in range(len(structure))]

    def add_helper(factor: Factor) -> int:
        factors.append(factor)
        times.append((0, 0))
        return len(factors) - 1

    for number, node in enumerate(gates):
        causes = structure[node].parents
        *first_rows, leak_row = accumulate((structure[cause].size for cause in causes), initial=0)
        hub_time = visit[len(structure) + number]
        links = sorted(zip(causes, first_rows, strict=True), key=lambda link: visit[link[0]])
        running = add_helper(Factor(node, (), leak_row))
        for cause, first_row in links:
            effect = add_helper(Factor(node, (cause,), first_row))
            time = min(visit[cause], hub_time)
            times[effect] = (time, 0)
            times[running] = (time, 1)
            running = add_helper(Factor(node, (running, effect), None))
        # The last running maximum is the gate's own node.
        factors[node] = factors.pop()
        times.pop()
    sizes = [structure[factor.node].size for factor in factors]
    sweep = sorted(range(len(factors)), key=times.__getitem__)
    return Factorization(factors, sizes, sweep, least_cost=with_hubs.cost)


def _eliminate_with_hubs(structure: Structure, gates: list[int]) -> Elimination:
    """Eliminate a simpler graph, in which each gate is a hub joined to its node and each cause.

    The hubs are numbered after the nodes. Chains that take their causes in the resulting order run
    side by side. In their declared orders, two gates with the same causes could cross so often that
    the cost would be exponential.
    """
    hubs = {node: len(structure) + number for number, node in enumerate(gates)}
    sizes = [family.size for family in structure] + [structure[node].size for node in gates]
    scopes: list[tuple[int, ...]] = []
    for node, family in enumerate(structure):
        members = (*family.parents, node)
        if node in hubs:
            scopes += [(member, hubs[node]) for member in members]
        else:
            scopes.append(members)
    return eliminate_greedily(sizes, scopes, weighted_fill_in)
