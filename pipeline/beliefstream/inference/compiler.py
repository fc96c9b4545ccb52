"""Compiles a network's structure into a plan, or refuses it before any large allocation."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beliefstream.common.errors import MemoryLimitError, listing
from beliefstream.common.options import format_size
from beliefstream.inference.factors import Factorization, Structure, factorize, structure_of
from beliefstream.inference.ordering import Elimination, good_eliminations
from beliefstream.inference.packing import pack_steps, pack_tables
from beliefstream.inference.plan import BLOCK, Plan
from beliefstream.inference.schedule import Schedule, schedule
from beliefstream.network.model import Network

# A value and its derivative, each with room for a second exponent.
_BYTES_PER_ENTRY = 32
# Where a table's entry comes from and where it goes.
_BYTES_PER_LISTING = 8
#: What an entry costs to clear and to fetch from memory.
PRODUCTS_PER_ENTRY = 6
# Past this many products, planning each case afresh in Python is quicker than running one plan for all.
_PLAN_EACH_CASE = 2**26


class Compiled(NamedTuple):
    """`products`, `entries` and `memory` are the most that a case can need, which is with no findings.

    With `each_case`, the plan has tables but no steps, and these three count the tables alone. Each case
    then gets steps of its own from `per_case.plan_case`, which needs the `scopes` of the tables and the
    `rank` of each variable in their layout.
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
        return self.products + PRODUCTS_PER_ENTRY * self.entries


class TooLarge(Exception):
    """`clique` holds the variables that are most to blame. Outside the compiler they are nodes."""

    def __init__(self, memory: int, clique: set[int], exact: bool) -> None:
        self.memory = memory
        self.clique = clique
        self.exact = exact

    def of_nodes(self, nodes: Sequence[int]) -> "TooLarge":
        """The same, with each variable replaced by its entry in `nodes`."""
        return TooLarge(self.memory, {nodes[variable] for variable in self.clique}, self.exact)

    def describe(self, network: Network, limit: int) -> str:
        nodes = [network.nodes[node].name for node in sorted(self.clique)]
        return (
            f"needs {'' if self.exact else 'about '}{format_size(self.memory)} of memory, past the limit of "
            f"{format_size(limit)}. Its largest clique joins the nodes {listing(nodes, most=20)}"
        )


def compile_network(network: Network, memory_limit: int) -> Compiled:
    """Networks of one structure share the result. The limit never changes which plan is chosen."""
    try:
        return _compile(structure_of(network), memory_limit)
    except TooLarge as excess:
        raise MemoryLimitError(
            f"exact inference on {network.name!r} {excess.describe(network, memory_limit)}. "
            "Remove arcs among them, or raise the limit with --memory-limit (memory_limit= in Python)"
        ) from None


def schedule_within(
    sizes: Sequence[int],
    scopes: Sequence[Sequence[int]],
    candidates: Sequence[Elimination],
    used: int,
    limit: int,
) -> tuple[list[int], Schedule, int]:
    """The best candidate's order, its steps, and their memory with the `used` bytes added. Raises TooLarge."""

    def worst(elimination: Elimination) -> set[int]:
        return max(
            elimination.cliques,
            key=lambda clique: math.prod(sizes[it] for it in clique),
            default=set(),
        )

    if not candidates[0].complete:
        raise TooLarge(
            min(candidates[0].cost, 2**200) * _BYTES_PER_ENTRY, worst(candidates[0]), exact=False
        )
    # Orders with cliques alike can differ widely in the tensors between their steps.
    scheduled = (
        (schedule(sizes, scopes, elimination.order), elimination) for elimination in candidates
    )
    steps, elimination = min(
        scheduled, key=lambda it: it[0].products + PRODUCTS_PER_ENTRY * it[0].entries
    )
    memory = used + steps.entries * _BYTES_PER_ENTRY + len(steps.steps) * BLOCK * 24
    if memory > limit:
        raise TooLarge(memory, worst(elimination), exact=True)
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
        sizes, scopes, candidates, _BYTES_PER_LISTING * entries, memory_limit
    )
    # Variables that go last vary fastest. Neighbouring axes then tend to merge into long runs.
    rank = np.argsort(order[::-1]).tolist()
    plan = Plan(pack_tables(structure, factorization, rank), pack_steps(steps, rank))
    return Compiled(plan, steps.products, steps.entries, memory, scopes, rank)


def _is_cheap_without_leaf_gates(structure: Structure) -> bool:
    """A gate with no children joins its causes only in a case that sees it present, and few are."""
    parents = {parent for family in structure for parent in family.parents}
    cut = (
        it._replace(parents=()) if it.gate and node not in parents else it
        for node, it in enumerate(structure)
    )
    core = factorize(tuple(cut))
    if core.least_cost > _PLAN_EACH_CASE:
        return False
    return (
        good_eliminations(core.sizes, core.scopes, core.sweep, restarts=False)[0].cost
        <= _PLAN_EACH_CASE
    )


def _tables_only(
    structure: Structure, factorization: Factorization, entries: int, limit: int
) -> Compiled:
    sizes = factorization.sizes
    scopes = factorization.scopes
    memory = entries * (_BYTES_PER_ENTRY + _BYTES_PER_LISTING)
    if memory > limit:
        widest = max(scopes, key=len)
        raise TooLarge(memory, set(widest), exact=True)
    rank = range(len(sizes))
    plan = Plan(
        pack_tables(structure, factorization, rank), pack_steps(Schedule([], [], 0, 0), rank)
    )
    return Compiled(plan, entries, entries, memory, scopes, rank, each_case=True)
