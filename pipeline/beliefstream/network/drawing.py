"""Draws a network's graph as SVG, with causes on the left.

The layout is Sugiyama's: nodes go into columns by depth, and each column is ordered so that few
arcs cross. The drawing needs no script, so a saved notebook shows it too.
"""

from collections import defaultdict
from html import escape
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple
from unicodedata import east_asian_width

from beliefstream.network.model import Network, Node

#: A larger graph shows nothing at a glance.
MOST_NODES = 300
MOST_ARCS = 1000

# Sizes are in pixels.
_LETTER_WIDTH = 7.3
_PADDING = 10
_BOX_HEIGHT = 36
_GAP_ACROSS = 56
_GAP_DOWN = 10
_LANE_HEIGHT = 4
_LONGEST_LABEL = 30
_SWEEPS = 4
_INK = "#1c2430"
_FAINT = "#566070"
_ARC = "#8a94a3"

_ARROW_LENGTH = 7

# A node's name, or a waypoint at which a long arc crosses a column: (arc's parent, column).
_Vertex = str | tuple[str, int]
_Link = tuple[_Vertex, _Vertex]


class _Place(NamedTuple):
    left: float
    right: float
    middle: float  # from the top


def as_text(text: str) -> str:
    """Escape text for HTML or XML. Control characters are replaced, since XML refuses them."""
    return escape("".join(char if char.isprintable() else "\ufffd" for char in text))


def svg_of(network: Network) -> str | None:
    """Draw the network's graph. The result is None if it is too large to draw."""
    arcs = sum(len(node.parents) for node in network.nodes)
    if len(network.nodes) > MOST_NODES or arcs > MOST_ARCS:
        return None
    columns, links = _layers(network)
    _reduce_crossings(columns, links)

    heights = [sum(map(_height_of, column)) for column in columns]
    places: dict[_Vertex, _Place] = {}
    left = float(_PADDING)
    for column, column_height in zip(columns, heights, strict=True):
        nodes = [network[vertex] for vertex in column if isinstance(vertex, str)]
        right = left + max(map(_width_in_letters, nodes)) * _LETTER_WIDTH + 2 * _PADDING
        top = _PADDING + (max(heights) - column_height) / 2
        for vertex in column:
            places[vertex] = _Place(left, right, middle=top + _height_of(vertex) / 2)
            top += _height_of(vertex)
        left = right + _GAP_ACROSS

    shapes = []
    for start, end in links:
        shapes.append(_arc(places[start], places[end], ends_at_node=isinstance(end, str)))
    for node in network.nodes:
        shapes.append(_box(node, places[node.name], is_target=node.name in network.targets))
    width = round(left - _GAP_ACROSS + _PADDING)
    height = max(heights) + 2 * _PADDING
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" role="img" font-family="monospace" font-size="12">'
        f"<title>{as_text(network.name)}</title>"
        f'<rect width="100%" height="100%" fill="white"/>{"".join(shapes)}</svg>'
    )


def _depths(network: Network) -> dict[str, int]:
    """The column of each node: just past its deepest parent, or for a root just before a child."""
    depth: dict[str, int] = {}
    for node in network.parents_first():
        depth[node.name] = max((depth[parent] + 1 for parent in node.parents), default=0)
    roots = [node.name for node in network.nodes if not node.parents]
    for root in roots:
        children = [node.name for node in network.nodes if root in node.parents]
        depth[root] = min((depth[child] - 1 for child in children), default=0)
    return depth


def _layers(network: Network) -> tuple[list[list[_Vertex]], list[_Link]]:
    """The columns, and the links between neighbouring ones. Arcs of one parent share waypoints."""
    depth = _depths(network)
    columns: list[list[_Vertex]] = [[] for _ in range(max(depth.values()) + 1)]
    links: list[_Link] = []
    for node in network.nodes:
        columns[depth[node.name]].append(node.name)
        for parent in node.parents:
            route: list[_Vertex] = [parent]
            for crossed in range(depth[parent] + 1, depth[node.name]):
                waypoint = (parent, crossed)
                route.append(waypoint)
                if waypoint not in columns[crossed]:
                    columns[crossed].append(waypoint)
            route.append(node.name)
            links.extend(pairwise(route))
    return columns, list(dict.fromkeys(links))


def _reduce_crossings(columns: list[list[_Vertex]], links: list[_Link]) -> None:
    """Sort each column by where its vertices' neighbours are: the barycentre heuristic."""
    neighbours = defaultdict[_Vertex, list[_Vertex]](list)
    for start, end in links:
        neighbours[start].append(end)
        neighbours[end].append(start)
    for sweep in [columns, columns[::-1]] * _SWEEPS:
        for settled, column in pairwise(sweep):
            settled_at = _relative_positions(settled)
            barycentre = _relative_positions(column)  # a vertex without neighbours stays put
            for vertex in column:
                pulls = [settled_at[other] for other in neighbours[vertex] if other in settled_at]
                if pulls:
                    barycentre[vertex] = fmean(pulls)
            column.sort(key=barycentre.__getitem__)


def _relative_positions(column: list[_Vertex]) -> dict[_Vertex, float]:
    return {vertex: (index + 0.5) / len(column) for index, vertex in enumerate(column)}


def _height_of(vertex: _Vertex) -> int:
    return _GAP_DOWN + (_BOX_HEIGHT if isinstance(vertex, str) else _LANE_HEIGHT)


def _labels(node: Node) -> tuple[str, str]:
    """The two lines in a node's box: its name, and its states."""
    states = ", ".join(node.states)
    if node.gate:
        states = f"{node.gate.upper()}: {states}"
    return _shortened(node.name), _shortened(states)


def _shortened(line: str) -> str:
    return line if len(line) <= _LONGEST_LABEL else f"{line[: _LONGEST_LABEL - 1]}…"


def _display_width(line: str) -> int:
    return sum(2 if east_asian_width(char) in "WF" else 1 for char in line)


def _width_in_letters(node: Node) -> float:
    name, states = _labels(node)
    return max(_display_width(name), _display_width(states) * 10 / 12)  # their font is smaller


def _arc(start: _Place, end: _Place, ends_at_node: bool) -> str:
    """A curve from one column to the next. It gets an arrowhead, or runs on through a waypoint."""
    from_x = start.right
    from_y = start.middle
    to_x = end.left - _ARROW_LENGTH if ends_at_node else end.left
    to_y = end.middle
    bend_x = (from_x + to_x) / 2
    curve = (
        f"M{from_x:.0f} {from_y:.0f}"
        f"C{bend_x:.0f} {from_y:.0f} {bend_x:.0f} {to_y:.0f} {to_x:.0f} {to_y:.0f}"
    )
    if ends_at_node:
        head = f'<path d="M{to_x:.0f} {to_y - 4:.0f}l7 4l-7 4z" fill="{_ARC}"/>'
    else:
        head = ""
        curve += f"H{end.right:.0f}"
    return f'<path d="{curve}" fill="none" stroke="{_ARC}"/>{head}'


def _box(node: Node, place: _Place, is_target: bool) -> str:
    left, right, middle = place
    name, states = map(as_text, _labels(node))
    fill = "#fdebc8" if is_target else "#eaf1fb"
    x = f"{left + _PADDING:.0f}"
    return (
        f"<g><title>{as_text(node.name)}: {as_text(', '.join(node.states))}</title>"
        f'<rect x="{left:.0f}" y="{middle - _BOX_HEIGHT / 2:.0f}" '
        f'width="{right - left:.0f}" height="{_BOX_HEIGHT}" rx="6" '
        f'fill="{fill}" stroke="{_FAINT}"/>'
        f'<text x="{x}" y="{middle - 2:.0f}" fill="{_INK}" font-weight="bold">{name}</text>'
        f'<text x="{x}" y="{middle + 11:.0f}" fill="{_FAINT}" font-size="10">{states}</text></g>'
    )
