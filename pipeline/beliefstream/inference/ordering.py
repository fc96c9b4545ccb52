"""Chooses orders for variable elimination, by greedy heuristics with random restarts.

The restarts have fixed seeds, so the same factors always get the same order.
"""

import heapq
import math
import random
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

#: The neighbours of each variable.
Graph = list[set[int]]
#: A heuristic: it scores a variable from the graph and the sizes, and the lowest goes first.
Score = Callable[[Graph, Sequence[int], int], float]

# A variable with more neighbours gives a clique that fits in no machine, so it is not scored.
_HOPELESS_DEGREE = 40
# Under this many products, looking for a better order would take longer than it saves.
_CHEAP = 20_000
# Above this cost, no other order would bring the network within reach.
_BEYOND_HELP = 2**48
# Spread over the first hundred cases, a restart costs about this many products for each variable.
_PRODUCTS_PER_RESTART = 400
_MOST_RESTARTS = 24
_MOST_VARIABLES_RESTARTED = 10_000
# Orders within this factor of the best cost are kept as candidates, up to this many.
_CLOSE = 1.2
_MOST_KEPT = 6


class Elimination(NamedTuple):
    """An elimination order, with its cliques and their total number of entries as its `cost`.

    `cliques[i]` is `order[i]` with its neighbours at the time that it is eliminated. A search that
    meets a hopeless clique stops there, and is not `complete`.
    """

    order: list[int]
    cliques: list[set[int]]
    cost: int
    complete: bool


def fill_in(graph: Graph, sizes: Sequence[int], variable: int) -> float:
    """The number of edges that eliminating the variable would add between its neighbours."""
    return sum(b not in graph[a] for a, b in combinations(graph[variable], 2))


def weighted_fill_in(graph: Graph, sizes: Sequence[int], variable: int) -> float:
    """As `fill_in`, but an edge counts as the product of the sizes of its ends."""
    return sum(
        sizes[a] * sizes[b] for a, b in combinations(graph[variable], 2) if b not in graph[a]
    )


def clique_size(graph: Graph, sizes: Sequence[int], variable: int) -> float:
    """The number of entries in the clique that eliminating the variable would make."""
    return sizes[variable] * math.prod(sizes[other] for other in graph[variable])


def good_eliminations(
    sizes: Sequence[int],
    scopes: Sequence[Sequence[int]],
    hint: list[int] | None = None,
    restarts: bool = True,
) -> list[Elimination]:
    """The few best orders that can be found, cheapest first.

    It tries the order `hint`, three heuristics, and as many perturbed restarts as the cost is
    worth.
    """
    found = [eliminate_in_order(sizes, scopes, hint)] if hint else []

    def best() -> Elimination:
        return min(found, key=lambda elimination: (not elimination.complete, elimination.cost))

    for score in (weighted_fill_in, fill_in, clique_size):
        found.append(eliminate_greedily(sizes, scopes, score))
        if best().cost < _CHEAP or best().cost > _BEYOND_HELP:
            return [best()]
    if restarts and best().complete:
        budget = min(best().cost // _PRODUCTS_PER_RESTART, _MOST_VARIABLES_RESTARTED)
        worthwhile = budget // len(sizes)
        for seed in range(min(worthwhile, _MOST_RESTARTS)):
            found.append(eliminate_greedily(sizes, scopes, _perturbed(seed, len(sizes))))
    close = (
        candidate
        for candidate in found
        if candidate.complete and candidate.cost <= _CLOSE * best().cost
    )
    return sorted(close, key=lambda elimination: elimination.cost)[:_MOST_KEPT] or [best()]


def _perturbed(seed: int, count: int) -> Score:
    """One of the heuristics, with each variable's score scaled by a random factor from 1 to 2."""
    generator = random.Random(seed)
    score = (weighted_fill_in, fill_in, clique_size)[seed % 3]
    factors = [1 + generator.random() for _ in range(count)]
    return lambda graph, sizes, variable: factors[variable] * score(graph, sizes, variable)


def eliminate_greedily(
    sizes: Sequence[int], scopes: Iterable[Sequence[int]], score: Score
) -> Elimination:
    """Always eliminate the variable of lowest score. Ties go to the smallest clique."""
    graph = _connect(len(sizes), scopes)

    def entry(variable: int) -> tuple[float, float, int]:
        if len(graph[variable]) > _HOPELESS_DEGREE:
            return math.inf, len(graph[variable]), variable
        return score(graph, sizes, variable), clique_size(graph, sizes, variable), variable

    current = {variable: entry(variable) for variable in range(len(sizes))}
    heap = sorted(current.values())

    def next_variables() -> Iterable[int]:
        while heap:
            candidate = heapq.heappop(heap)
            variable = candidate[2]
            if current.get(variable) != candidate:
                continue  # its score has changed since this entry was pushed
            del current[variable]
            # Scores change for the neighbours, and for whatever touches both ends of a new edge.
            affected = set(graph[variable])
            if len(affected) <= _HOPELESS_DEGREE:
                for a, b in combinations(graph[variable], 2):
                    if b not in graph[a]:
                        affected |= graph[a] & graph[b]
            yield variable  # `_eliminate` changes the graph before this resumes
            for other in affected - {variable}:
                current[other] = entry(other)
                heapq.heappush(heap, current[other])

    return _eliminate(graph, sizes, next_variables())


def eliminate_in_order(
    sizes: Sequence[int], scopes: Iterable[Sequence[int]], order: list[int]
) -> Elimination:
    """The cliques and the cost of a given order."""
    return _eliminate(_connect(len(sizes), scopes), sizes, order)


def largest_clique(elimination: Elimination, sizes: Sequence[int]) -> set[int]:
    """The clique with the most entries."""

    def entries(clique: set[int]) -> int:
        return math.prod(sizes[variable] for variable in clique)

    return max(elimination.cliques, key=entries, default=set())


def depth_first(elimination: Elimination, count: int) -> list[int]:
    """An equivalent order, which finishes each branch of the elimination tree before the next."""
    position = {variable: index for index, variable in enumerate(elimination.order)}
    if not elimination.complete:
        rest = [variable for variable in range(count) if variable not in position]
        return elimination.order + rest
    branches: dict[int | None, list[int]] = {}
    for variable, clique in zip(elimination.order, elimination.cliques, strict=True):
        parent = min(clique - {variable}, key=position.__getitem__, default=None)
        branches.setdefault(parent, []).append(variable)
    backwards: list[int] = []
    stack = branches[None]
    while stack:
        backwards.append(stack.pop())
        stack += branches.get(backwards[-1], [])
    return backwards[::-1]


def _connect(count: int, scopes: Iterable[Sequence[int]]) -> Graph:
    """The graph in which two variables are neighbours if they share a factor."""
    graph: Graph = [set() for _ in range(count)]
    for scope in scopes:
        for a, b in combinations(scope, 2):
            graph[a].add(b)
            graph[b].add(a)
    return graph


def _eliminate(graph: Graph, sizes: Sequence[int], variables: Iterable[int]) -> Elimination:
    """Remove the variables from `graph` in turn, and join the neighbours of each."""
    order: list[int] = []
    cliques: list[set[int]] = []
    cost = 0
    for variable in variables:
        neighbours = graph[variable]
        order.append(variable)
        cliques.append(neighbours | {variable})
        cost += math.prod(sizes[member] for member in cliques[-1])
        if len(neighbours) > _HOPELESS_DEGREE:
            return Elimination(order, cliques, cost, complete=False)
        for neighbour in neighbours:
            graph[neighbour] |= neighbours
            graph[neighbour] -= {neighbour, variable}
    return Elimination(order, cliques, cost, complete=True)
