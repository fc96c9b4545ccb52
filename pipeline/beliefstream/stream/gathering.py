"""Gathers events that come as JSON into blocks, where many in a row hold only findings, perhaps after an id."""

import re
from collections.abc import Iterator, Sequence
from itertools import repeat
from operator import lt

import numpy as np
import orjson

from beliefstream.cases.blocks import Block, stretches
from beliefstream.cases.encoding import Encoder
from beliefstream.io.logs.jsonl import syntax_of_events
from beliefstream.io.logs.pieces import LONGEST_LINE, coded
from beliefstream.stream.dedup import fingerprints
from beliefstream.stream.events import MAX_ID_LENGTH, Event

# For fewer events, judging each distinct finding takes as long as decoding them all.
_FEWEST_EVENTS = 200
_KEY = b'"evidence"'
# For each line, what stands before that key if it is at most an id: a number, or text with no escapes.
_HEAD = re.compile(
    rb'(?:(\{)(?:"id": ?(0|[1-9]\d{0,17}|"[ !#-\[\]-~]{1,%d}"), ?)?|.*)\n' % MAX_ID_LENGTH
)


def gathered(events: Sequence[Event], nodes: int) -> Sequence[Event]:
    are_many = len(events) >= _FEWEST_EVENTS and any(
        type(event.payload) is bytes for event in events
    )
    return list(_gathered(events, nodes)) if are_many else events


def warm_up(encoder: Encoder) -> None:
    """Load or compile the kernels of blocks now, so that no backlog has to wait for them."""
    found = coded(b'{"evidence":{}}\n', 1, syntax_of_events(1))
    if found:
        encoder.encode(block := Block(range(1), *found[:2], ids=[0]))
        fingerprints(block)


def _gathered(events: Sequence[Event], nodes: int) -> Iterator[Event]:
    positions, payloads, origins = zip(*events, strict=True)
    texts: Sequence[bytes] = payloads
    if set(map(type, texts)) != {bytes} or max(map(len, texts)) > LONGEST_LINE:
        texts = [it if type(it) is bytes and len(it) <= LONGEST_LINE else b"" for it in texts]
    heads, _, tails = zip(*map(bytes.partition, texts, repeat(_KEY)), strict=True)
    openings, labels = zip(*_HEAD.findall(b"\n".join((*heads, b""))), strict=True)
    lines = (b"\n{" + _KEY).join((b"", *tails, b""))[1 : -1 - len(_KEY)]
    is_fit = (
        any(openings) and len(openings) == len(texts) and all(map(lt, positions, positions[1:]))
    )
    if not (is_fit and (found := coded(lines, len(texts), syntax_of_events(nodes)))):
        yield from events
        return
    items, codes, is_regular = found
    is_regular &= np.fromiter(map(bool, openings), np.bool_, len(openings))
    ids = orjson.loads(b"[%b]" % b",".join([it or b"null" for it in labels]))
    has_ids = ids.count(None) < len(ids)
    done = 0
    whole = Block(
        positions, items, codes, texts, ids if has_ids else None, origins if any(origins) else None
    )
    for start, stop in stretches(is_regular, nodes).items():
        yield from events[done:start]
        yield Event(positions[start], whole.part(start, done := stop))
    yield from events[done:]
