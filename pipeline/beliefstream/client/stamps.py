"""The `sent_as` stamp, by which a model drops what an interrupted `send` already delivered."""

import codecs
import re

import orjson

from beliefstream.cases.payloads import Payload
from beliefstream.stream.events import payload_bytes

_STAMP = re.compile(rb',?"sent_as":\["(?:[^"\\]|\\.)*",\d+\]\}\s*')


def stamped(payload: Payload, run: str, number: int) -> bytes:
    """Serialize an event with `"sent_as": [run, number]` added.

    The stamp is the last key, so that it overrules any other. A payload that is not a JSON object
    is returned without one.
    """
    event = payload_bytes(payload)
    try:
        fields = (
            payload
            if isinstance(payload, dict)
            else orjson.loads(event.removeprefix(codecs.BOM_UTF8))
        )
    except orjson.JSONDecodeError:
        return event
    if not isinstance(fields, dict):
        return event
    without_closing_brace = (unstamped(event) if "sent_as" in fields else event).rstrip()[:-1]
    comma = b"" if without_closing_brace.rstrip().endswith(b"{") else b","
    return b'%b%b"sent_as":%b}' % (without_closing_brace, comma, orjson.dumps((run, number)))


def unstamped(event: bytes) -> bytes:
    """Remove the stamp that `stamped` added, so that the event is not dropped if it is resent."""
    start = event.rfind(b'"sent_as":["')
    if start <= 0:
        return event
    if event[start - 1] == ord(","):
        start -= 1
    if _STAMP.fullmatch(event, start):
        return event[:start] + b"}"
    return event
