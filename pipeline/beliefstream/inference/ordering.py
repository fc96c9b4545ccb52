"""Elimination orders for a set of factors. The same factors always get the same order."""

import heapq
import math
import random
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

Graph = list[set[int]]
Score = Callable[[Graph, Sequence[int], int], float]

# A variable with more neighbours gives a clique that no machine holds, so the search need not look closer.
_HOPELESS_DEGREE = 40
# Under this many products a case is quick, and a search for a better order would take longer than it saves.
_CHEAP = 20_000
# No other order brings a cost above this within reach.
_BEYOND_HELP = 2**48
# A restart takes about as long as this many products for each variable, over the first hundred cases.
_PRODUCTS_PER_RESTART = 400
_MOST_RESTARTS = 24
_CLOSE = 1.2
_MOST_KEPT = 6
_MOST_VARIABLES_RESTARTED = 10_000


class Elimination(NamedTuple):
    """`cliques[i]` is `order[i]` with its neighbours when it goes. A hopeless search stops early."""

    order: list[int]
    cliques: list[set[int]]
    cost: int
    complete: bool


def fill_in(graph: Graph, sizes: Sequence[int], variable: int) -> float:
    return sum(b not in graph[a] for a, b in combinations(graph[variable], 2))


def weighted_fill_in(graph: Graph, sizes: Sequence[int], variable: int) -> float:
    return sum(
        sizes[a] * sizes[b] for a, b in combinations(graph[variable], 2) if b not in graph[a]
    )


def clique_size(graph: Graph, sizes: Sequence[int], variable: int) -> float:
    return sizes[variable] * math.prod(sizes[other] for other in graph[variable])


def good_eliminations(
    sizes: Sequence[int],
    scopes: Sequence[Sequence[int]],
    hint: list[int] | None = None,
    restarts: bool = True,
) -> list[Elimination]:
    """The best few, cheapest first, of `hint`, three heuristics and as many perturbed restarts as are worthwhile."""
    found = [eliminate_in_order(sizes, scopes, hint)] if hint else []

    def best() -> Elimination:
        return min(found, key=lambda elimination: (not elimination.complete, elimination.cost))

    for score in (weighted_fill_in, fill_in, clique_size):
        found.append(eliminate_greedily(sizes, scopes, score))
        if best().cost < _CHEAP or best().cost > _BEYOND_HELP:
            return [best()]
    if restarts and best().complete:
        worthwhile = min(best().cost // _PRODUCTS_PER_RESTART, _MOST_VARIABLES_RESTARTED) // len(
            sizes
        )
        for seed in range(min(worthwhile, _MOST_RESTARTS)):
            found.append(eliminate_greedily(sizes, scopes, _perturbed(seed, len(sizes))))
    close = (it for it in found if it.complete and it.cost <= _CLOSE * best().cost)
    return sorted(close, key=lambda elimination: elimination.cost)[:_MOST_KEPT] or [best()]


def _perturbed(seed: int, count: int) -> Score:
    chance = random.Random(seed)
    score = (weighted_fill_in, fill_in, clique_size)[seed % 3]
    factors = [1 + chance.random() for _ in range(count)]
    return lambda graph, sizes, variable: factors[variable] * score(graph, sizes, variable)


def eliminate_greedily(
    sizes: Sequence[int], scopes: Iterable[Sequence[int]], score: Score
) -> Elimination:
    """Always take the variable of lowest score, and among those the one with the smallest clique."""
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
                continue
            del current[variable]
            affected = set(graph[variable])
            if len(affected) <= _HOPELESS_DEGREE:
                for a, b in combinations(graph[variable], 2):
                    if b not in graph[a]:
                        affected |= graph[a] & graph[b]
            yield variable
            for other in affected - {variable}:
                current[other] = entry(other)
                heapq.heappush(heap, current[other])

    return _eliminate(graph, sizes, next_variables())


def eliminate_in_order(
    sizes: Sequence[int], scopes: Iterable[Sequence[int]], order: list[int]
) -> Elimination:
    return _eliminate(_connect(len(sizes), scopes), sizes, order)


def depth_first(elimination: Elimination, count: int) -> list[int]:
    """An equivalent order in which each branch of the elimination tree is finished before the next."""
    position = {variable: index for index, variable in enumerate(elimination.order)}
    if not elimination.complete:
        return elimination.order + [
            variable for variable in range(count) if variable not in position
        ]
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
    graph: Graph = [set() for _ in range(count)]
    for scope in scopes:
        for a, b in combinations(scope, 2):
            graph[a].add(b)
            graph[b].add(a)
    return graph


def _eliminate(graph: Graph, sizes: Sequence[int], variables: Iterable[int]) -> Elimination:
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
