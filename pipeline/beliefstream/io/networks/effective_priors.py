"""Reads and writes the `prior` that a native file keeps beside each learned row.

It holds the node's `EffectivePrior`, so that trust can go on being learned from a saved file.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from beliefstream.common.errors import NetworkError
from beliefstream.io.networks.native_schema import HeldEntry, RowEntry
from beliefstream.network.assembly import NodeDraft
from beliefstream.network.model import EffectivePrior, Network, Node


def prior_entries(
    states: Sequence[str], prior: EffectivePrior, row: int
) -> dict[str, dict[str, Any]]:
    """One row's `prior` as the file has it: an entry for each state."""
    entries: dict[str, dict[str, Any]] = {}
    for state, mean, sigma, counts, ceiling in zip(
        states,
        prior.mean[row].tolist(),
        prior.sigma[row].tolist(),
        prior.counts[row].tolist(),
        prior.ceiling[row].tolist(),
        strict=True,
    ):
        entry = {"mean": mean}
        if sigma:
            entry["sigma"] = sigma
            entry["counts"] = counts
        if ceiling:
            entry["ceiling"] = ceiling
        entries[state] = entry
    return entries


def with_effective_priors(
    network: Network, drafts: Sequence[NodeDraft], rows: Sequence[Sequence[RowEntry]]
) -> Network:
    """Give each node of an unfolded network the effective prior that its rows in the file state.

    `drafts` and `rows` hold, for each node, what it was built from.
    """
    nodes = tuple(
        _with_effective_prior(network, node, draft, node_rows)
        for node, draft, node_rows in zip(network.nodes, drafts, rows, strict=True)
    )
    return replace(network, nodes=nodes)


def _with_effective_prior(
    network: Network, node: Node, draft: NodeDraft, rows: Sequence[RowEntry]
) -> Node:
    if not any(row.prior for row in rows):
        return node
    row_index = {
        frozenset(given.items()): index for index, given in enumerate(network.conditions(node))
    }
    shape = node.mean.shape
    prior = EffectivePrior(
        mean=node.mean.copy(),
        sigma=np.zeros(shape),
        counts=np.zeros((*shape, 2)),
        ceiling=np.zeros(shape),
    )
    for row, row_draft in zip(rows, draft.rows, strict=True):
        if not row.prior:
            continue
        if not _is_distribution(row.prior, node.states):
            raise NetworkError(
                f"{draft.place(row_draft)}: its `prior` is no distribution over the node's "
                "states. Edit the expert's file and use `revise`, or remove this `prior` to take "
                "the row as the expert's"
            )
        index = row_index[frozenset(row.given.items())]
        entries = [row.prior[state] for state in node.states]
        prior.mean[index] = [entry.mean for entry in entries]
        prior.sigma[index] = [entry.sigma for entry in entries]
        prior.counts[index] = [entry.counts for entry in entries]
        prior.ceiling[index] = [entry.ceiling for entry in entries]
    return replace(node, effective_prior=prior)


def _is_distribution(prior: dict[str, HeldEntry], states: Sequence[str]) -> bool:
    """Whether the means sum to 1, and the free states and some reference state can all move."""

    def can_move(entry: HeldEntry) -> bool:
        return entry.mean > 0 and entry.ceiling > 0

    entries = prior.values()
    return (
        prior.keys() == set(states)
        and math.isclose(sum(entry.mean for entry in entries), 1)
        and all(can_move(entry) for entry in entries if entry.sigma)
        and any(can_move(entry) for entry in entries if not entry.sigma)
    )
