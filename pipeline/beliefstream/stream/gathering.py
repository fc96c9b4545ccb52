"""Gathers events that come as JSON into blocks, where many in a row hold only findings, perhaps after an id."""

import re
from collections.abc import Iterator, Sequence
from operator import lt

from beliefstream.case_logs.blocks import Block, stretches
from beliefstream.case_logs.jsonl import syntax_of_events
from beliefstream.case_logs.pieces import LONGEST_LINE, coded
from beliefstream.inference.evidence import Encoder
from beliefstream.stream.events import MAX_ID_LENGTH, Event
from beliefstream.stream.retries import fingerprints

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
        encoder.encode(block := Block(range(1), *found[:2], ids=[0]))
        fingerprints(block)


def _gathered(events: Sequence[Event], nodes: int) -> Iterator[Event]:
    positions, texts, origins = zip(*events, strict=True)
    heads = [
        _HEAD.match(text) if type(text) is bytes and len(text) <= LONGEST_LINE and text[-2:] == b"}}" else None
        for text in texts
    ]
    lines = b"\n{".join([b"", *[head.string[head.end() :] if head else b"" for head in heads], b""])[1:-1]
    is_rising = all(map(lt, positions, positions[1:]))
    if not (is_rising and any(heads) and (found := coded(lines, len(heads), syntax_of_events(nodes)))):
        yield from events
        return
    items, codes, is_regular = found
    ids = [(int(it[1]) if it.lastindex == 1 else it[2].decode()) if it and it.lastindex else None for it in heads]
    has_ids, done = ids.count(None) < len(ids), 0
    whole = Block(positions, items, codes, texts, ids if has_ids else None, origins if any(origins) else None)
    for start, stop in stretches(is_regular, nodes).items():
        yield from events[done:start]
        yield Event(positions[start], whole.part(start, done := stop))
    yield from events[done:]
