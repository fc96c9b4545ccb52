"""The `prior` that a native file keeps beside each learned row, so that trust can go on being learned."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from beliefstream.common.errors import NetworkError
from beliefstream.io.networks.native_schema import HeldEntry, RowEntry
from beliefstream.network.assembly import NodeDraft
from beliefstream.network.model import EffectivePrior, Network, Node


def held_entries(
    states: Sequence[str], held: EffectivePrior, row: int
) -> dict[str, dict[str, Any]]:
    entries: dict[str, dict[str, Any]] = {}
    for state, mean, sigma, counts, ceiling in zip(
        states, *(it[row].tolist() for it in held), strict=True
    ):
        entries[state] = {"mean": mean} | ({"sigma": sigma, "counts": counts} if sigma else {})
        if ceiling:
            entries[state]["ceiling"] = ceiling
    return entries


def with_held_entries(
    network: Network, drafts: Sequence[NodeDraft], rows: Sequence[Sequence[RowEntry]]
) -> Network:
    """`drafts` and `rows` are those from which each node of the unfolded network was built."""
    parts = zip(network.nodes, drafts, rows, strict=True)
    return replace(network, nodes=tuple(_with_held_prior(network, *part) for part in parts))


def _with_held_prior(
    network: Network, node: Node, draft: NodeDraft, rows: Sequence[RowEntry]
) -> Node:
    if not any(row.prior for row in rows):
        return node
    places = {
        frozenset(given.items()): index for index, given in enumerate(network.conditions(node))
    }
    shape = node.mean.shape
    held = EffectivePrior(node.mean.copy(), np.zeros(shape), np.zeros((*shape, 2)), np.zeros(shape))
    for row, drafted in zip(rows, draft.rows, strict=True):
        if row.prior:
            if not _fits(row.prior, node.states):
                raise NetworkError(
                    f"{draft.place(drafted)}: its `prior` is no distribution over the node's states. Edit the "
                    "expert's file and use `revise`, or remove this `prior` to take the row as the expert's"
                )
            for array, key in zip(held, EffectivePrior._fields, strict=True):
                array[places[frozenset(row.given.items())]] = [
                    getattr(row.prior[state], key) for state in node.states
                ]
    return replace(node, held_prior=held)


def _fits(prior: dict[str, HeldEntry], states: Sequence[str]) -> bool:
    entries = prior.values()
    return (
        prior.keys() == set(states)
        and math.isclose(sum(it.mean for it in entries), 1)
        and all(it.mean > 0 and it.ceiling > 0 for it in entries if it.sigma)
        and any(it.mean > 0 and it.ceiling > 0 and not it.sigma for it in entries)
    )
