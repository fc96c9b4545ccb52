"""A network's graph as SVG, with causes on the left. It needs no script, so a saved notebook shows it too."""

from collections import defaultdict
from html import escape
from itertools import pairwise
from statistics import fmean
from unicodedata import east_asian_width

from beliefstream.network.model import Network, Node

#: A larger graph shows nothing at a glance.
MOST_NODES = 300
MOST_ARCS = 1000

_LETTER = 7.3
_PADDING = 10
_HEIGHT = 36
_GAP_ACROSS = 56
_GAP_DOWN = 10
_LANE = 4
_LONGEST_LABEL = 30
_SWEEPS = 4
_INK = "#1c2430"
_FAINT = "#566070"
_ARC = "#8a94a3"

# A node, or the place at which an arc passes through a column: its parent, and the column.
_Stop = str | tuple[str, int]


def as_text(text: str) -> str:
    """Safe in HTML and in XML, which refuses control characters."""
    return escape("".join(it if it.isprintable() else "\ufffd" for it in text))


def svg_of(network: Network) -> str | None:
    """None for a network that is too large to draw."""
    if (
        len(network.nodes) > MOST_NODES
        or sum(len(node.parents) for node in network.nodes) > MOST_ARCS
    ):
        return None
    columns, links = _layers(network)
    heights = [sum(map(_room, column)) for column in columns]
    boxes: dict[_Stop, tuple[float, float, float]] = {}  # left, right, middle
    left = float(_PADDING)
    for column, height in zip(columns, heights, strict=True):
        letters = max(_letters(network[stop]) for stop in column if isinstance(stop, str))
        right = left + letters * _LETTER + 2 * _PADDING
        top = _PADDING + (max(heights) - height) / 2
        for stop in column:
            boxes[stop] = left, right, top + _room(stop) / 2
            top += _room(stop)
        left = right + _GAP_ACROSS
    shapes = [_arc(boxes[start], boxes[end], isinstance(end, str)) for start, end in links]
    shapes += [
        _box(node, *boxes[node.name], node.name in network.targets) for node in network.nodes
    ]
    width = round(left - _GAP_ACROSS + _PADDING)
    height = max(heights) + 2 * _PADDING
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" '
        f'role="img" font-family="monospace" font-size="12"><title>{as_text(network.name)}</title>'
        f'<rect width="100%" height="100%" fill="white"/>{"".join(shapes)}</svg>'
    )


def _layers(network: Network) -> tuple[list[list[_Stop]], list[tuple[_Stop, _Stop]]]:
    """The columns, each ordered so that few arcs cross, and the links between neighbouring ones."""
    depth: dict[str, int] = {}
    for node in network.parents_first():
        depth[node.name] = max((depth[parent] + 1 for parent in node.parents), default=0)
    for root in (node.name for node in network.nodes if not node.parents):
        depth[root] = min(
            (depth[it.name] - 1 for it in network.nodes if root in it.parents), default=0
        )
    columns: list[list[_Stop]] = [[] for _ in range(max(depth.values()) + 1)]
    links: dict[tuple[_Stop, _Stop], None] = {}
    for node in network.nodes:
        columns[depth[node.name]].append(node.name)
        for parent in node.parents:
            lane = [(parent, column) for column in range(depth[parent] + 1, depth[node.name])]
            for stop in lane:
                columns[stop[1]] += [stop] * (stop not in columns[stop[1]])
            links |= dict.fromkeys(pairwise([parent, *lane, node.name]))
    neighbours = defaultdict[_Stop, list[_Stop]](list)
    for start, end in links:
        neighbours[start].append(end)
        neighbours[end].append(start)
    for sweep in range(2 * _SWEEPS):
        for settled, column in pairwise(columns[:: -1 if sweep % 2 else 1]):
            share = {stop: (at + 0.5) / len(settled) for at, stop in enumerate(settled)}
            pulls = [[share[it] for it in neighbours[stop] if it in share] for stop in column]
            place = {
                stop: fmean(pulls[at] or [(at + 0.5) / len(column)])
                for at, stop in enumerate(column)
            }
            column.sort(key=place.__getitem__)
    return columns, list(links)


def _room(stop: _Stop) -> int:
    return _GAP_DOWN + (_HEIGHT if isinstance(stop, str) else _LANE)


def _labels(node: Node) -> list[str]:
    lines = node.name, (f"{node.gate.upper()}: " if node.gate else "") + ", ".join(node.states)
    return [
        line if len(line) <= _LONGEST_LABEL else f"{line[: _LONGEST_LABEL - 1]}…" for line in lines
    ]


def _letters(node: Node) -> float:
    name, states = (
        sum(1 + (east_asian_width(it) in "WF") for it in line) for line in _labels(node)
    )
    return max(name, states * 10 / 12)


def _arc(start: tuple[float, float, float], end: tuple[float, float, float], arrives: bool) -> str:
    (_, x, y) = start
    (left, right, to) = end
    tip = left - 7 * arrives
    curve = f"M{x:.0f} {y:.0f}C{(x + tip) / 2:.0f} {y:.0f} {(x + tip) / 2:.0f} {to:.0f} {tip:.0f} {to:.0f}"
    head = f'<path d="M{tip:.0f} {to - 4:.0f}l7 4l-7 4z" fill="{_ARC}"/>' * arrives
    return (
        f'<path d="{curve}{"" if arrives else f"H{right:.0f}"}" fill="none" stroke="{_ARC}"/>{head}'
    )


def _box(node: Node, left: float, right: float, middle: float, is_target: bool) -> str:
    name, states = map(as_text, _labels(node))
    fill = "#fdebc8" if is_target else "#eaf1fb"
    x = f"{left + _PADDING:.0f}"
    return (
        f"<g><title>{as_text(node.name)}: {as_text(', '.join(node.states))}</title>"
        f'<rect x="{left:.0f}" y="{middle - _HEIGHT / 2:.0f}" width="{right - left:.0f}" height="{_HEIGHT}" rx="6" '
        f'fill="{fill}" stroke="{_FAINT}"/>'
        f'<text x="{x}" y="{middle - 2:.0f}" fill="{_INK}" font-weight="bold">{name}</text>'
        f'<text x="{x}" y="{middle + 11:.0f}" fill="{_FAINT}" font-size="10">{states}</text></g>'
    )
