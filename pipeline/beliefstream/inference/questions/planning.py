"""Chooses the order in which a question's variables are eliminated, and the walk back through them.

Maximizing the asked variables in any order bounds every combination from above, and the bound is exact where they
go after all that are summed. That may need a gate's whole table, so they wait only as long as cliques stay small.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from beliefstream.inference.ordering import Elimination, eliminate_in_order
from beliefstream.inference.questions.tensors import Product

# How large a clique may grow while asked variables wait in it, from the tightest bound to the loosest.
_CLIQUE_CAPS = (2**14, 2**8)
# A tighter bound is worth this many entries, or this many times the cheapest plan's.
_CHEAP = 2**21
_DEARER = 4


class Step(NamedTuple):
    """`held` are the summed variables that the walk carries here, and `done` those that no later step needs."""

    variable: int
    held: tuple[int, ...]
    done: tuple[int, ...]


class SearchPlan(NamedTuple):
    """`entries` is the size of each step of the walk, for one combination."""

    elimination: Elimination
    walk: list[Step]
    entries: list[int]


def plan(product: Product, base: Elimination, asked: Collection[int], width: int) -> SearchPlan:
    """The plan with the tightest bound that is not much dearer than the others, for `width` combinations."""
    orders = [sorted(base.order, key=asked.__contains__)]
    orders += [list(_postponed(product, base.order, asked, cap)) for cap in _CLIQUE_CAPS]
    eliminations = [
        eliminate_in_order(product.sizes, product.scopes, order) for order in orders
    ] + [base]
    plans = [_walked(product.sizes, it, asked) for it in eliminations if it.complete]
    costs = [it.elimination.cost + width * sum(it.entries) for it in plans]
    return next(
        it
        for it, cost in zip(plans, costs, strict=True)
        if cost <= max(_CHEAP, _DEARER * min(costs))
    )


def _postponed(
    product: Product, order: list[int], asked: Collection[int], cap: int
) -> Iterator[int]:
    graph: list[set[int]] = [set() for _ in product.sizes]
    waiting: dict[int, int] = {}

    def join(variables: Collection[int], without: int | None = None) -> None:
        for variable in variables:
            graph[variable].update(variables)
            graph[variable] -= {variable, without}

    for scope in product.scopes:
        join(scope)
    for time, variable in enumerate(order):
        if variable in asked:
            waiting[variable] = time
            continue
        while (
            math.prod(product.sizes[it] for it in graph[variable]) > cap
            and graph[variable] & waiting.keys()
        ):
            # One that waits beside none older, so that at worst this is the order that was given.
            oldest = variable
            while older := [
                it for it in graph[oldest] if waiting.get(it, time) < waiting.get(oldest, time)
            ]:
                oldest = min(older, key=waiting.__getitem__)
            del waiting[oldest]
            join(graph[oldest], without=oldest)
            yield oldest
        join(graph[variable], without=variable)
        yield variable
    yield from waiting


def _walked(sizes: Sequence[int], elimination: Elimination, asked: Collection[int]) -> SearchPlan:
    """Down the elimination tree to each asked variable. Small branches go first, so that little is held for long."""
    position = {variable: index for index, variable in enumerate(elimination.order)}
    cliques = dict(zip(elimination.order, elimination.cliques, strict=True))
    branches: dict[int | None, list[int]] = {}
    weight: dict[int, int] = {}
    for variable, clique in cliques.items():
        if variable in asked or variable in branches:
            weight[variable] = 1 + sum(weight[it] for it in branches.get(variable, ()))
            parent = min(clique - {variable}, key=position.__getitem__, default=None)
            branches.setdefault(parent, []).append(variable)
    visits = []
    stack = branches.get(None, [])
    while stack:
        visits.append(stack.pop())
        stack += sorted(branches.get(visits[-1], ()), key=weight.__getitem__, reverse=True)

    last_needed = {member: variable for variable in visits for member in cliques[variable]}
    walk = []
    entries = []
    held = tuple[int, ...]()
    for variable in visits:
        entries.append(math.prod(sizes[it] for it in (variable, *held)))
        held = held if variable in asked else (variable, *held)
        walk.append(Step(variable, held, tuple(it for it in held if last_needed[it] == variable)))
        held = tuple(it for it in held if it not in walk[-1].done)
    return SearchPlan(elimination, walk, entries)
