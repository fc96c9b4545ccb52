"""Plans the search of a question: an elimination order, and the walk back through the variables.

The asked variables are maximized out, and the others summed out. In any order, this gives an upper
bound on every combination. The bound is exact if the asked variables go last, but that can need a
gate's whole table. So they are postponed only while the cliques stay small.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from beliefstream.inference.ordering import Elimination, eliminate_in_order
from beliefstream.inference.questions.tensors import Product

# How large a clique may grow while asked variables are postponed, from tightest bound to loosest.
_CLIQUE_CAPS = (2**14, 2**8)
# A tighter bound may cost this many entries, or this many times as much as the cheapest plan.
_CHEAP = 2**21
_DEARER = 4


class Step(NamedTuple):
    """One variable of the walk.

    The search gives each asked variable a state, but carries a summed variable along as an axis.
    `carried` are those axes at this step, and `done` are the ones that no later step needs.
    """

    variable: int
    carried: tuple[int, ...]
    done: tuple[int, ...]


class SearchPlan(NamedTuple):
    """An elimination and its walk. `entries` is the size of each step, for one combination."""

    elimination: Elimination
    walk: list[Step]
    entries: list[int]


def plan(product: Product, base: Elimination, asked: Collection[int], width: int) -> SearchPlan:
    """The affordable plan with the tightest bound, for a beam of `width` combinations.

    `base` is a good order that takes no account of which variables are `asked`.
    """
    # From the tightest bound to the loosest: the asked variables last, postponed, and not moved.
    orders = [sorted(base.order, key=asked.__contains__)]
    orders += [list(_postponed(product, base.order, asked, cap)) for cap in _CLIQUE_CAPS]
    eliminations = [eliminate_in_order(product.sizes, product.scopes, order) for order in orders]
    plans = [
        _plan_walk(product.sizes, elimination, asked)
        for elimination in [*eliminations, base]
        if elimination.complete
    ]
    costs = [option.elimination.cost + width * sum(option.entries) for option in plans]
    affordable = max(_CHEAP, _DEARER * min(costs))
    return next(option for option, cost in zip(plans, costs, strict=True) if cost <= affordable)


def _postponed(
    product: Product, order: list[int], asked: Collection[int], cap: int
) -> Iterator[int]:
    """Yield `order` with each asked variable put off until a clique would pass `cap` entries."""
    graph: list[set[int]] = [set() for _ in product.sizes]
    waiting: dict[int, int] = {}  # each postponed variable, with its place in `order`

    def join(variables: Collection[int], without: int | None = None) -> None:
        for variable in variables:
            graph[variable].update(variables)
            graph[variable] -= {variable, without}

    def oldest_waiting_near(variable: int, now: int) -> int:
        """Follow ever older waiting neighbours, so that at worst the given order is kept."""
        while True:
            since = waiting.get(variable, now)
            older = [other for other in graph[variable] if waiting.get(other, now) < since]
            if not older:
                return variable
            variable = min(older, key=waiting.__getitem__)

    for scope in product.scopes:
        join(scope)
    for time, variable in enumerate(order):
        if variable in asked:
            waiting[variable] = time
            continue
        while (
            math.prod(product.sizes[other] for other in graph[variable]) > cap
            and graph[variable] & waiting.keys()
        ):
            oldest = oldest_waiting_near(variable, time)
            del waiting[oldest]
            join(graph[oldest], without=oldest)
            yield oldest
        join(graph[variable], without=variable)
        yield variable
    yield from waiting


def _plan_walk(
    sizes: Sequence[int], elimination: Elimination, asked: Collection[int]
) -> SearchPlan:
    """Plan the walk down the elimination tree to each asked variable.

    Small branches go first, so that few axes are carried for long.
    """
    position = {variable: index for index, variable in enumerate(elimination.order)}
    cliques = dict(zip(elimination.order, elimination.cliques, strict=True))
    branches: dict[int | None, list[int]] = {}
    branch_size: dict[int, int] = {}
    for variable, clique in cliques.items():
        if variable in asked or variable in branches:
            branch_size[variable] = 1 + sum(
                branch_size[other] for other in branches.get(variable, ())
            )
            parent = min(clique - {variable}, key=position.__getitem__, default=None)
            branches.setdefault(parent, []).append(variable)
    visits = []
    stack = branches.get(None, [])
    while stack:
        visits.append(stack.pop())
        stack += sorted(branches.get(visits[-1], ()), key=branch_size.__getitem__, reverse=True)

    last_needed = {member: variable for variable in visits for member in cliques[variable]}
    walk = []
    entries = []
    carried = tuple[int, ...]()
    for variable in visits:
        entries.append(math.prod(sizes[other] for other in (variable, *carried)))
        if variable not in asked:
            carried = (variable, *carried)
        done = tuple(other for other in carried if last_needed[other] == variable)
        walk.append(Step(variable, carried, done))
        carried = tuple(other for other in carried if other not in done)
    return SearchPlan(elimination, walk, entries)
