"""Compiles a network's structure into a plan for variable elimination.

A network that would pass the memory limit is refused before anything large is allocated. Costs are
counted in products, which are the multiplications of one forward pass.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beliefstream.common.errors import MemoryLimitError, listing
from beliefstream.common.options import format_size
from beliefstream.inference.factors import Factorization, Structure, factorize, structure_of
from beliefstream.inference.ordering import Elimination, good_eliminations, largest_clique
from beliefstream.inference.packing import pack_steps, pack_tables
from beliefstream.inference.plan import BLOCK, Plan
from beliefstream.inference.schedule import Schedule, schedule
from beliefstream.network.model import Network

# A value and its derivative, each with room for a second exponent.
_BYTES_PER_ENTRY = 32
# Each entry of a table is also listed, with where it comes from and where it goes.
_BYTES_PER_LISTING = 8
#: What it costs to clear an entry and to fetch it from memory.
PRODUCTS_PER_ENTRY = 6
# Past this many products, planning each case in Python is quicker than running one plan for all.
_PLAN_EACH_CASE = 2**26


class Compiled(NamedTuple):
    """A plan with its costs, which are those of the dearest case: one with no findings.

    With `each_case`, the plan has tables but no steps, and the costs count the tables alone. Each
    case then gets its own steps from `per_case.plan_case`. That needs the `scopes` of the tables,
    and the `rank` of each variable: in a tensor, one of lower rank varies faster.
    """

    plan: Plan
    products: int
    entries: int
    memory: int
    scopes: Sequence[tuple[int, ...]]
    rank: Sequence[int]
    each_case: bool = False

    @property
    def cost(self) -> int:
        """The time of one case, in products, with the traffic to memory included."""
        return self.products + PRODUCTS_PER_ENTRY * self.entries


class TooLarge(Exception):
    """A plan would need more `memory` than the limit.

    `clique` is its largest clique, as variables, or as nodes once it leaves the compiler. Unless
    `exact`, the memory is an estimate.
    """

    def __init__(self, memory: int, clique: set[int], exact: bool) -> None:
        self.memory = memory
        self.clique = clique
        self.exact = exact

    def of_nodes(self, nodes: Sequence[int]) -> "TooLarge":
        """The same, with each variable replaced by its entry in `nodes`."""
        return TooLarge(self.memory, {nodes[variable] for variable in self.clique}, self.exact)

    def describe(self, network: Network, limit: int) -> str:
        """The end of an error message, to follow a subject such as "the case"."""
        nodes = [network.nodes[node].name for node in sorted(self.clique)]
        about = "" if self.exact else "about "
        return (
            f"needs {about}{format_size(self.memory)} of memory, past the limit of "
            f"{format_size(limit)}. Its largest clique joins the nodes {listing(nodes, most=20)}"
        )


def compile_network(network: Network, memory_limit: int) -> Compiled:
    """Compile a network, or raise a MemoryLimitError.

    Networks of the same structure share the result. The limit never changes which plan is chosen.
    """
    try:
        return _compile(structure_of(network), memory_limit)
    except TooLarge as excess:
        raise MemoryLimitError(
            f"exact inference on {network.name!r} {excess.describe(network, memory_limit)}. "
            "Remove arcs among them, or raise the limit with --memory-limit "
            "(memory_limit= in Python)"
        ) from None


def schedule_within(
    sizes: Sequence[int],
    scopes: Sequence[Sequence[int]],
    candidates: Sequence[Elimination],
    used: int,
    limit: int,
) -> tuple[list[int], Schedule, int]:
    """Schedule the best of the candidate orders, or raise TooLarge if it passes the `limit`.

    Return its order, its steps, and the bytes that they need on top of those already `used`.
    """

    if not candidates[0].complete:
        estimate = min(candidates[0].cost, 2**200) * _BYTES_PER_ENTRY
        raise TooLarge(estimate, largest_clique(candidates[0], sizes), exact=False)

    def cost(scheduled: tuple[Schedule, Elimination]) -> int:
        steps, _ = scheduled
        return steps.products + PRODUCTS_PER_ENTRY * steps.entries

    # Orders with similar cliques can differ widely in the tensors between their steps.
    scheduled = ((schedule(sizes, scopes, candidate.order), candidate) for candidate in candidates)
    steps, elimination = min(scheduled, key=cost)
    memory = used + steps.entries * _BYTES_PER_ENTRY + len(steps.steps) * BLOCK * 24
    if memory > limit:
        raise TooLarge(memory, largest_clique(elimination, sizes), exact=True)
    return elimination.order, steps, memory


@lru_cache(maxsize=32)
def _compile(structure: Structure, memory_limit: int) -> Compiled:
    factorization = factorize(structure)
    try:
        return _compile_factors(structure, factorization, memory_limit)
    except TooLarge as excess:
        raise excess.of_nodes([factor.node for factor in factorization.factors]) from None


def _compile_factors(
    structure: Structure, factorization: Factorization, memory_limit: int
) -> Compiled:
    sizes = factorization.sizes
    scopes = factorization.scopes
    entries = sum(math.prod(sizes[variable] for variable in scope) for scope in scopes)
    if factorization.least_cost > _PLAN_EACH_CASE and _is_cheap_without_leaf_gates(structure):
        return _tables_only(structure, factorization, entries + 1, memory_limit)

    candidates = good_eliminations(sizes, scopes, factorization.sweep)
    order, steps, memory = schedule_within(
        sizes, scopes, candidates, used=_BYTES_PER_LISTING * entries, limit=memory_limit
    )
    # The variables eliminated last vary fastest, so neighbouring axes tend to merge into long runs.
    rank = np.argsort(order[::-1]).tolist()
    plan = Plan(pack_tables(structure, factorization, rank), pack_steps(steps, rank))
    return Compiled(plan, steps.products, steps.entries, memory, scopes, rank)


def _is_cheap_without_leaf_gates(structure: Structure) -> bool:
    """Whether the network is cheap once the gates that have no children lose their causes.

    Such a gate puts its causes into one clique only in a case that sees it present, and few are.
    """
    parents = {parent for family in structure for parent in family.parents}
    without_leaf_gates = tuple(
        family._replace(parents=()) if family.gate and node not in parents else family
        for node, family in enumerate(structure)
    )
    core = factorize(without_leaf_gates)
    if core.least_cost > _PLAN_EACH_CASE:
        return False
    best = good_eliminations(core.sizes, core.scopes, core.sweep, restarts=False)[0]
    return best.cost <= _PLAN_EACH_CASE


def _tables_only(
    structure: Structure, factorization: Factorization, entries: int, limit: int
) -> Compiled:
    """A plan with no steps, for a network in which each case is planned by itself."""
    sizes = factorization.sizes
    scopes = factorization.scopes
    memory = entries * (_BYTES_PER_ENTRY + _BYTES_PER_LISTING)
    if memory > limit:
        widest = max(scopes, key=len)
        raise TooLarge(memory, set(widest), exact=True)
    rank = range(len(sizes))
    no_steps = Schedule(scopes=[], steps=[], products=0, entries=0)
    plan = Plan(pack_tables(structure, factorization, rank), pack_steps(no_steps, rank))
    return Compiled(plan, entries, entries, memory, scopes, rank, each_case=True)
