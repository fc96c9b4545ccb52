"""Chooses the parameters that `--watch` names, each of which gets metrics of its own."""

from collections.abc import Sequence
from typing import NamedTuple

from beliefstream.common.errors import BeliefstreamError, quoted, suggestion
from beliefstream.network.model import Network

MOST_WATCHED = 50


class Watched(NamedTuple):
    """A watched parameter: its position in the flat arrays, and the labels of its series."""

    entry: int
    node: str
    given: str
    state: str


def choose_watched(networks: Sequence[Network], asked: Sequence[str]) -> list[list[Watched]]:
    """For each network, list its free parameters that were asked for, without repeats.

    Each of `asked` is `NODE` or `NODE|PARENT=STATE,...`, and must match in some network.
    """
    # The dicts serve as sets that keep their order.
    node_names = {name: None for network in networks for name in network.index}
    chosen: list[dict[Watched, None]] = [{} for _ in networks]
    for text in asked:
        if text in node_names:  # a node's name may itself hold a bar
            name = text
            conditions = ""
        else:
            name, _, conditions = text.partition("|")
        if name not in node_names:
            raise BeliefstreamError(
                f"--watch: no network has a node {quoted(name)}. {suggestion(name, node_names)}"
            )
        wanted = {part.strip() for part in conditions.split(",") if part.strip()}
        found = [_matching(network, name, wanted) for network in networks]
        if not any(found):
            raise BeliefstreamError(
                f"--watch: {quoted(text)} matches no parameter that can learn. "
                "Write it as NODE, or as NODE|PARENT=STATE with more conditions after commas"
            )
        for watched, more in zip(chosen, found, strict=True):
            watched.update(dict.fromkeys(more))
    for network, watched in zip(networks, chosen, strict=True):
        if len(watched) > MOST_WATCHED:
            raise BeliefstreamError(
                f"--watch: {len(watched):,} parameters of {quoted(network.name)} are named, and "
                f"the limit is {MOST_WATCHED}. Choose rows, as in NODE|PARENT=STATE"
            )
    return [list(watched) for watched in chosen]


def _matching(network: Network, name: str, wanted: set[str]) -> list[Watched]:
    """A node's free parameters, in the rows that meet all the `wanted` conditions."""
    if name not in network.index:
        return []
    node = network[name]
    node_start = int(network.starts[network.index[name]])
    found = []
    for row, given in enumerate(network.conditions(node)):
        conditions = [f"{parent}={state}" for parent, state in given.items()]
        if not wanted.issubset(conditions):
            continue
        row_start = node_start + row * len(node.states)
        for column, state in enumerate(node.states):
            if node.sigma[row, column] > 0:
                found.append(Watched(row_start + column, name, ",".join(conditions), state))
    return found
