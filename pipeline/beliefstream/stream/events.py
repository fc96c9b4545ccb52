"""The entries of a model's log, as a shell hands them to the processor."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice
from typing import NamedTuple

import orjson

from beliefstream.cases.batch import CaseBatch, Origin
from beliefstream.cases.decoding import decode
from beliefstream.cases.payloads import Payload


class Command(NamedTuple):
    """An entry of the log that is no case, such as a rollback. See commands.py."""

    body: bytes


class Event(NamedTuple):
    """One entry of a model's log. `origin` is set if it was copied from another partition."""

    position: int
    payload: Payload | Command
    origin: Origin | None = None


def batches_and_commands(events: Iterable[Event], most: int) -> Iterator[CaseBatch | Event]:
    """The cases, decoded in batches of at most `most`, and between them the commands."""
    for payload_type, run in groupby(events, lambda event: type(event.payload)):
        if payload_type is Command:
            yield from run
            continue
        while cases := list(islice(run, most)):
            yield decode_events(cases)


def decode_events(events: Sequence[Event]) -> CaseBatch:
    """A batch of events of which none is a command."""
    positions, payloads, origins = zip(*events, strict=True)
    return decode(payloads, positions, origins)


def payload_bytes(payload: Payload | Command) -> bytes:
    """The payload as it is stored: JSON, or the text that could not be read."""
    if isinstance(payload, bytes):
        return payload
    return orjson.dumps(payload) if isinstance(payload, dict) else payload[0]
