"""Local conditioning: cuts links until a forest is left, and finds what each is conditioned on.

Cutting U → X gives X a phantom copy of U, which must agree with U. So the messages on the forest's
path from U to X are computed once for each state of U, and no others are. Cutting the links out of
an observed node costs nothing.
"""

import math
from collections.abc import Collection, Iterator

from beliefstream.common.errors import BeliefstreamError, listing, quoted
from beliefstream.network.model import Network

Link = tuple[int, int]  # a parent and its child, by position

# The most nodes and links that the search for a cheaper forest visits. That takes about a second.
_SEARCH_BUDGET = 400_000


class CutsetTooLargeError(BeliefstreamError):
    """Local conditioning would need more table entries than the limit allows."""


class Forest:
    """The `kept` links as rooted trees, with the conditioning that the `cut` links call for."""

    def __init__(self, count: int, kept: list[Link], cut: list[Link]) -> None:
        self.kept = kept
        self.cut = cut
        self.links: list[list[Link]] = [[] for _ in range(count)]
        for link in kept:
            for end in link:
                self.links[end].append(link)
        #: Every node, after the neighbour that is nearer its root.
        self.order: list[int] = []
        self.toward_root: dict[int, Link] = {}
        self._depth: dict[int, int] = {}
        for root in range(count):
            if root not in self._depth:
                self._grow(root)
        #: For each kept link, the variables that its messages are conditioned on.
        self.on_link: dict[Link, set[int]] = {link: set() for link in kept}
        for link in cut:
            for step in self.loop(link):
                self.on_link[step].add(link[0])
        #: For each node, the variables that any of its links is conditioned on.
        self.at_node = [
            {variable for link in links for variable in self.on_link[link]} for links in self.links
        ]

    def loop(self, cut: Link) -> Iterator[Link]:
        """The kept links that join the ends of a cut one."""
        one, other = cut
        while one != other:
            if self._depth[one] < self._depth[other]:
                one, other = other, one
            step = self.toward_root[one]
            yield step
            one = _far_end(step, one)

    def _grow(self, root: int) -> None:
        """Add the tree of `root`, breadth first."""
        self._depth[root] = 0
        reached = [root]
        for node in reached:
            for link in self.links[node]:
                neighbour = _far_end(link, node)
                if neighbour not in self._depth:
                    self._depth[neighbour] = self._depth[node] + 1
                    self.toward_root[neighbour] = link
                    reached.append(neighbour)
        self.order += reached


def cut_loops(network: Network, observed: Collection[int], max_entries: int) -> Forest:
    """Find a cheap forest for a case in which these nodes are `observed`.

    Raise CutsetTooLargeError if its tables would hold more than `max_entries` in all.
    """
    sizes = [len(node.states) for node in network.nodes]
    parents = [[network.index[name] for name in node.parents] for node in network.nodes]
    links = [
        (parent, child)
        for child, own_parents in enumerate(parents)
        for parent in own_parents
        if parent not in observed
    ]

    def entries_at(forest: Forest, node: int) -> int:
        is_gate = network.nodes[node].gate is not None
        variables = forest.at_node[node] | {node, *([] if is_gate else parents[node])}
        tables = 1 + len(forest.links[node]) + len(parents[node]) * (sizes[node] if is_gate else 0)
        return tables * math.prod(sizes[variable] for variable in variables)

    def entries(forest: Forest) -> int:
        return sum(entries_at(forest, node) for node in forest.order)

    best = _spanning_forest(len(sizes), _cutset_links_last(links, sizes))
    cost = entries(best)
    trials = _SEARCH_BUDGET // (len(sizes) + len(links))
    # Take the cut links in turn, and cut each one's loop at its best place instead. Stop when a
    # whole round gains nothing.
    turn = turns_since_gain = 0
    while turns_since_gain < len(best.cut) and trials > 0:
        start = best
        restored = best.cut[turn]
        turns_since_gain += 1
        for step in list(start.loop(restored))[:trials]:
            trials -= 1
            kept = [restored if link == step else link for link in start.kept]
            cut = [step if link == restored else link for link in start.cut]
            trial = Forest(len(sizes), kept, cut)
            trial_cost = entries(trial)
            if trial_cost < cost:
                best = trial
                cost = trial_cost
                turns_since_gain = 0
        turn = (turn + 1) % len(best.cut)

    if cost > max_entries:
        worst = max(best.order, key=lambda node: entries_at(best, node))
        names = [network.nodes[variable].name for variable in sorted(best.at_node[worst])]
        cause = "the loop cutset is too large" if names else "the tables are too large"
        where = f", where messages are conditioned on {listing(names)}" if names else ""
        needed = f"{cost:,}" if cost < 10**12 else f"about 10^{math.log10(cost):.0f}"
        raise CutsetTooLargeError(
            f"{cause}: messages would need {needed} table entries, and the limit is "
            f"{max_entries:,}. Most are at node {quoted(network.nodes[worst].name)}{where}. "
            "Observe more of the nodes on the loops, or raise --max-entries. "
            "`query` and `explain` need no cutset"
        )
    return best


def _far_end(link: Link, node: int) -> int:
    return link[0] if link[1] == node else link[1]


def _cutset_links_last(links: list[Link], sizes: list[int]) -> list[Link]:
    """Order the links so that those of a greedy loop cutset come last.

    Links that are on no loop are peeled off first. When there is none, the links out of one node
    are cut: the node that breaks the most loops for the logarithm of its number of states.
    """
    remaining: dict[int, set[Link]] = {}
    for link in links:
        for end in link:
            remaining.setdefault(end, set()).add(link)
    loose = list(remaining)
    peeled: list[Link] = []
    cut: list[Link] = []

    def remove(link: Link, into: list[Link]) -> None:
        into.append(link)
        for end in link:
            remaining[end].remove(link)
            loose.append(end)

    def gain(node: int) -> float:
        below = sum(parent == node for parent, _ in remaining[node])
        return min(below, len(remaining[node]) - 1) / math.log(sizes[node])

    while True:
        while loose:
            node_links = remaining[loose.pop()]
            if len(node_links) == 1:
                remove(min(node_links), peeled)
        candidates = sorted(
            {parent for node_links in remaining.values() for parent, _ in node_links}
        )
        if not candidates:
            return peeled + cut[::-1]
        chosen = max(candidates, key=gain)
        for link in sorted(link for link in remaining[chosen] if link[0] == chosen):
            remove(link, cut)


def _spanning_forest(count: int, links: list[Link]) -> Forest:
    """Keep each link in turn, unless it would close a loop. `leader` is a union-find structure."""
    leader = list(range(count))

    def find(node: int) -> int:
        while leader[node] != node:
            leader[node] = leader[leader[node]]
            node = leader[node]
        return node

    kept: list[Link] = []
    cut: list[Link] = []
    for link in links:
        one, other = map(find, link)
        (cut if one == other else kept).append(link)
        leader[one] = other
    return Forest(count, kept, cut)
