"""Cuts a large network into blocks of neighbouring families, to bound the audit's memory."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from beliefstream.network.model import Integers, Network

#: The most free parameters in one block. Its matrix then takes 18 MB.
BLOCK_SIZE = 1500
_PASS_BYTES = 256 * 2**20


class Neighbourhood(NamedTuple):
    """A block of free parameters, in whole rows.

    `entries` are their flat positions. The first `core` of them are audited, and the rest are
    neighbours whose correlations with them are taken into account.
    """

    entries: Integers
    core: int


def neighbourhoods(network: Network, size: int) -> Iterator[Neighbourhood]:
    """Yield blocks of about `size` parameters, whose cores hold each free parameter once.

    A network that is small enough is one block.
    """
    rows = []
    start = 0
    for node in network.nodes:
        free = [
            start + index * len(node.states) + np.flatnonzero(row)
            for index, row in enumerate(node.sigma)
        ]
        rows.append([row for row in free if len(row)])
        start += node.sigma.size
    everything = [row for family in rows for row in family]
    if sum(map(len, everything)) <= size:
        if everything:
            yield _block(everything, [])
        return

    neighbours = _neighbours(network)
    waiting = [deque(family) for family in rows]
    for seed in range(len(rows)):
        while waiting[seed]:
            core, families = _take_core(seed, neighbours, waiting, size // 2)
            taken = {row[0] for row in core}
            room = size - sum(map(len, core))
            around = []
            for row in (row for family in _outward(families, neighbours) for row in rows[family]):
                if row[0] not in taken:
                    room -= len(row)
                    if room < 0:
                        break
                    around.append(row)
            yield _block(core, around)


def in_passes(blocks: Iterable[Neighbourhood]) -> Iterator[list[Neighbourhood]]:
    """Group the blocks, so that each group's matrices fit in memory for one pass over the cases."""
    group: list[Neighbourhood] = []
    used = 0
    for block in blocks:
        needed = 8 * len(block.entries) ** 2
        if group and used + needed > _PASS_BYTES:
            yield group
            group = []
            used = 0
        group.append(block)
        used += needed
    if group:
        yield group


def _take_core(
    seed: int, neighbours: list[list[int]], waiting: list[deque[Integers]], room: int
) -> tuple[list[Integers], list[int]]:
    """Take the waiting rows nearest to the family `seed`, and return them and their families.

    It takes as many as fit in `room` parameters, and at least one.
    """
    core: list[Integers] = []
    families = []
    for family in _outward([seed], neighbours):
        if waiting[family]:
            families.append(family)
        while waiting[family]:
            room -= len(waiting[family][0])
            if room < 0 and core:
                return core, families
            core.append(waiting[family].popleft())
    return core, families


def _block(core: list[Integers], around: list[Integers]) -> Neighbourhood:
    return Neighbourhood(np.concatenate(core + around), sum(map(len, core)))


def _neighbours(network: Network) -> list[list[int]]:
    """Return the positions of each node's parents and children."""
    neighbours: list[list[int]] = [
        [network.index[parent] for parent in node.parents] for node in network.nodes
    ]
    for child, node in enumerate(network.nodes):
        for parent in node.parents:
            neighbours[network.index[parent]].append(child)
    return neighbours


def _outward(first: list[int], neighbours: list[list[int]]) -> Iterator[int]:
    """Yield families in breadth-first order, starting with those in `first`."""
    queue = deque(first)
    seen = set(first)
    while queue:
        family = queue.popleft()
        yield family
        new = [other for other in neighbours[family] if other not in seen]
        seen.update(new)
        queue.extend(new)
