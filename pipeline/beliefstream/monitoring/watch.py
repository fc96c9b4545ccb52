"""The watch list: the few parameters that get series of their own."""

from collections.abc import Sequence
from typing import NamedTuple

from beliefstream.common.errors import BeliefstreamError, quoted, suggestion
from beliefstream.network.model import Network, Node

MOST_WATCHED = 50


class Watched(NamedTuple):
    """`entry` is the position among the flat parameters. The rest are its labels."""

    entry: int
    node: str
    given: str
    state: str


def choose_watched(networks: Sequence[Network], asked: Sequence[str]) -> list[list[Watched]]:
    """For each network, the free parameters named as `NODE` or `NODE|PARENT=STATE,...` that it has."""
    known = {name: None for network in networks for name in network.index}
    chosen: list[dict[Watched, None]] = [{} for _ in networks]
    for text in asked:
        name, _, conditions = (text, "", "") if text in known else text.partition("|")
        if name not in known:
            raise BeliefstreamError(
                f"--watch: no network has a node {quoted(name)}. {suggestion(name, known)}"
            )
        wanted = {part.strip() for part in conditions.split(",") if part.strip()}
        found = [_matching(it, it[name], wanted) if name in it.index else [] for it in networks]
        if not any(found):
            raise BeliefstreamError(
                f"--watch: {quoted(text)} matches no parameter that can learn. Write it as NODE, or as "
                "NODE|PARENT=STATE with more conditions after commas"
            )
        for watched, more in zip(chosen, found, strict=True):
            watched.update(dict.fromkeys(more))
    for network, watched in zip(networks, chosen, strict=True):
        if len(watched) > MOST_WATCHED:
            raise BeliefstreamError(
                f"--watch: {len(watched):,} parameters of {quoted(network.name)} are named, and the limit is "
                f"{MOST_WATCHED}. Choose rows, as in NODE|PARENT=STATE"
            )
    return [list(watched) for watched in chosen]


def _matching(network: Network, node: Node, wanted: set[str]) -> list[Watched]:
    start = int(network.starts[network.index[node.name]])
    found = []
    for row, given in enumerate(network.conditions(node)):
        conditions = [f"{parent}={state}" for parent, state in given.items()]
        if wanted.issubset(conditions):
            found += [
                Watched(
                    start + row * len(node.states) + column, node.name, ",".join(conditions), state
                )
                for column, state in enumerate(node.states)
                if node.sigma[row, column] > 0
            ]
    return found
