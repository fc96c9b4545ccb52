"""Gathers events that come as JSON into blocks, where many in a row hold only findings, perhaps after an id."""

import re
from collections.abc import Iterator, Sequence

from beliefstream.case_logs.blocks import Block, stretches
from beliefstream.case_logs.jsonl import syntax_of_events
from beliefstream.case_logs.pieces import LONGEST_LINE, coded
from beliefstream.inference.evidence import Encoder
from beliefstream.stream.events import MAX_ID_LENGTH, Event

# For fewer events, judging each distinct finding takes as long as decoding them all.
_FEWEST_EVENTS = 200
# An id that is a number, or text with no escapes.
_HEAD = re.compile(rb'\{(?:"id": ?(?:(0|[1-9]\d{0,17})|"([ !#-\[\]-~]{1,%d})"), ?)?(?="evidence")' % MAX_ID_LENGTH)


def gathered(events: Sequence[Event], nodes: int) -> Sequence[Event]:
    are_many = len(events) >= _FEWEST_EVENTS and any(type(event.payload) is bytes for event in events)
    return list(_gathered(events, nodes)) if are_many else events


def warm_up(encoder: Encoder) -> None:
    """Load or compile the kernels of blocks now, so that no backlog has to wait for them."""
    if found := coded(b'{"evidence":{}}\n', 1, syntax_of_events(1)):
        encoder.encode(Block(range(1), *found[:2]))


def _gathered(events: Sequence[Event], nodes: int) -> Iterator[Event]:
    lines, ids, last = list[bytes](), list[str | int | None](), -1
    for position, text, origin in events:
        head = None
        if type(text) is bytes and origin is None and position > last and len(text) <= LONGEST_LINE:
            head = _HEAD.match(text) if text.endswith(b"}}") else None
        lines.append(head.string[head.end() :] if head else b"")
        ids.append((int(head[1]) if head[1] else head[2].decode()) if head and head.lastindex else None)
        last = position if position > last else last
    if not (any(lines) and (found := coded(b"{" + b"\n{".join(lines) + b"\n", len(lines), syntax_of_events(nodes)))):
        yield from events
        return
    items, codes, is_regular = found
    positions, texts, _ = zip(*events, strict=True)
    whole, done = Block(positions, items, codes, texts, ids if ids.count(None) < len(ids) else None), 0
    for start, stop in stretches(is_regular, nodes).items():
        yield from events[done:start]
        yield Event(positions[start], whole.part(start, done := stop))
    yield from events[done:]
